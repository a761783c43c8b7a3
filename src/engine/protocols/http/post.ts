import { origin, type Site } from '../site.js';
import type { Caller } from '../session.js';
import type { Trust } from '../trust.js';
import { header, HttpClient, statusError } from './client.js';
import { TowlineError } from '../../../errors/error.js';

export interface Post {
  readonly site: Site;
  /** The path and query. It may be a secret, and is never shown. */
  readonly target: string;
  readonly method: 'POST' | 'PUT';
  readonly headers: Readonly<Record<string, string>>;
  readonly body: string;
}

const QUOTED = 200;

/** Sends a message once. A redirect is not followed: most turn it into a GET, which would seem to succeed. */
export async function post({ site, target, ...request }: Post, trust: Trust, caller: Caller): Promise<void> {
  const client = new HttpClient(site, { trust });
  const doing = `notify ${origin(site)}`;
  try {
    caller.trace(`> ${request.method} ${origin(site)}`);
    const response = await client.once({ ...request, target }, caller);
    response.body.on('error', () => undefined);
    caller.trace(`< ${response.statusCode}`);
    if (response.statusCode < 300) return;
    if (header(response, 'location') !== undefined)
      throw new TowlineError('refused', `Cannot ${doing}: it redirects (HTTP ${response.statusCode})`, {
        cure: 'Give `url` the address that it redirects to.',
      });
    const error = statusError(response, doing);
    const start: IteratorResult<unknown> = await response.body[Symbol.asyncIterator]().next();
    const said =
      start.done || header(response, 'content-type')?.includes('html') ? '' : String(start.value).trim();
    throw said === '' || said.includes(target)
      ? error
      : error.reworded(`${error.message}. It said "${said.slice(0, QUOTED)}"`);
  } catch (error) {
    throw client.explain(error, doing);
  } finally {
    await client.agent.destroy();
  }
}
