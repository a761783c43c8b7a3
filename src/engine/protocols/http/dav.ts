import { Readable } from 'node:stream';
import { TowlineError } from '../../../errors/error.js';
import type { Caller, Chunks, Entry, Quirks, WriteRequest } from '../session.js';
import { hostAndPort, type Site } from '../site.js';
import { encodePath, header, statusError, type HttpClient, type Response } from './client.js';
import { bodyOf } from './document.js';

const LARGEST_LISTING = 64 * 1024 * 1024;

const asFolder = (path: string): string => path.replace(/\/?$/, '/');

/** Lists and changes the folders of a web server. */
export class Dav {
  constructor(
    private readonly client: HttpClient,
    private readonly site: Site,
    private readonly quirks: Quirks,
  ) {}

  /** `isWhole` is false for an index page, which hides dot files and whatever else it was told to. */
  async list(path: string, caller: Caller): Promise<{ entries: Entry[]; isWhole: boolean }> {
    const { parseIndexPage, parseMultiStatus } = await import('./index-page.js');
    const [folder, doing] = [asFolder(path), `list ${path}`];
    const textOf = (response: Response): Promise<string> =>
      bodyOf(response, { path, limit: LARGEST_LISTING }).then(String, (error: unknown) =>
        Promise.reject(this.client.explain(error, doing)),
      );
    if (!this.quirks.has('no-propfind')) {
      const response = await this.send('PROPFIND', folder, doing, caller, { depth: '1' });
      if (response.statusCode === 207)
        return {
          entries: await parseMultiStatus(await textOf(response), new URL(response.url)),
          isWhole: true,
        };
      await response.body.dump();
      if (
        response.statusCode === 501 ||
        (response.statusCode === 405 && header(response, 'server')?.startsWith('nginx'))
      )
        this.quirks.add('no-propfind');
    }
    const response = await this.client.request('GET', folder, { accept: 'text/html' }, caller);
    const text = await textOf(response);
    if (response.statusCode !== 200) throw statusError(response, doing);
    const entries = /<\/(html|body|pre|table|ul)>\s*$/i.test(text)
      ? parseIndexPage(text, new URL(response.url))
      : undefined;
    if (entries) return { entries, isWhole: this.site.trustIndex === true };
    throw new TowlineError(
      'listing-incomplete',
      `Cannot ${doing}: the server sends a page that is not a whole index`,
      { cure: 'Name single files, or have the server list that folder.' },
    );
  }

  async put(path: string, chunks: Chunks, { modified }: WriteRequest, caller: Caller): Promise<void> {
    let fault: unknown;
    const body = Readable.from(
      (async function* () {
        try {
          for await (const chunk of chunks) yield Buffer.from(chunk);
        } catch (error) {
          throw (fault = error);
        }
      })(),
      { objectMode: false },
    );
    // WebDAV has no way to set the time. nginx takes it from the first of these, and Nextcloud from the second.
    const time =
      modified === undefined
        ? undefined
        : { date: new Date(modified).toUTCString(), 'x-oc-mtime': String(Math.floor(modified / 1000)) };
    await this.demand('PUT', path, `write ${path}`, caller, time, body).catch((error: unknown) =>
      Promise.reject((fault ?? error) as Error),
    );
  }

  async move(from: string, to: string, isFolder: boolean, caller: Caller): Promise<void> {
    const spelt = isFolder ? asFolder : String;
    const destination =
      `${this.site.scheme}://${hostAndPort(this.site)}`.replace(/^(http:.*):80$|^(https:.*):443$/, '$1$2') +
      encodePath(spelt(to));
    await this.demand('MOVE', spelt(from), `rename ${from} to ${to}`, caller, {
      destination,
      overwrite: isFolder ? 'F' : 'T',
    });
  }

  remove(path: string, caller: Caller): Promise<void> {
    return this.demand('DELETE', path, `delete ${path}`, caller);
  }

  mkdir(path: string, caller: Caller): Promise<void> {
    return this.demand('MKCOL', asFolder(path), `make the folder ${path}`, caller);
  }

  /** DELETE takes all that is in a folder with it. */
  async rmdir(path: string, caller: Caller): Promise<void> {
    const doing = `delete the folder ${path}`;
    const { entries, isWhole } = await this.list(path, caller);
    if (entries.length > 0) throw new TowlineError('in-the-way', `Cannot ${doing}: it is not empty`);
    if (!isWhole)
      throw new TowlineError(
        'unsupported',
        `Cannot ${doing}: its index page may hide files, which would go too`,
        { cure: 'If none are hidden there, set `trust_index: true` on the site.' },
      );
    await this.demand('DELETE', asFolder(path), doing, caller);
  }

  private async send(
    method: string,
    path: string,
    doing: string,
    caller: Caller,
    headers: Record<string, string> = {},
    body?: Readable,
  ): Promise<Response> {
    caller.trace(`> ${method} ${encodePath(path)}`);
    const response = await this.client
      .once({ method, target: encodePath(path), headers, body }, caller)
      .catch((error: unknown) => Promise.reject(this.client.explain(error, doing)));
    caller.trace(`< ${response.statusCode}`);
    return response;
  }

  private async demand(
    method: string,
    path: string,
    doing: string,
    caller: Caller,
    headers?: Record<string, string>,
    body?: Readable,
  ): Promise<void> {
    const response = await this.send(method, path, doing, caller, headers, body);
    const { statusCode } = response;
    await response.body.dump();
    if ([200, 201, 204].includes(statusCode)) return;
    if (statusCode !== 405 && statusCode !== 501) throw statusError(response, doing);
    throw new TowlineError(
      'unsupported',
      `Cannot ${doing}: the server does not allow ${method} there (HTTP ${statusCode})`,
      { cure: 'Turn WebDAV on for that folder, or use another protocol.' },
    );
  }
}
