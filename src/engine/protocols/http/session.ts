import { TowlineError } from '../../../errors/error.js';
import { awaitedLater } from '../../../time/turns.js';
import { baseName } from '../paths.js';
import type { Caller, Entry, Quirks, ReadRequest, Session, Surroundings } from '../session.js';
import { describeSite, type Site } from '../site.js';
import { impostor, SNIFFED } from './media.js';
import { header, HttpClient, statusError, type Response } from './client.js';

function entryOf(path: string, response: Response): Entry {
  const total =
    response.statusCode === 200
      ? header(response, 'content-length')
      : header(response, 'content-range')?.split('/')[1];
  const modified = Date.parse(header(response, 'last-modified') ?? '');
  const tag = header(response, 'etag');
  return {
    name: baseName(path),
    type: 'file',
    size: /^\d+$/.test(total ?? '') ? Number(total) : undefined,
    modified: Number.isNaN(modified) ? undefined : modified,
    precision: 1000,
    // A weak tag does not promise the same bytes (RFC 9110, 8.8.1).
    version: tag?.startsWith('"') ? tag : undefined,
  };
}

function differs(now: Entry, expected: Entry | undefined): boolean {
  return (['size', 'modified', 'version'] as const).some(
    (fact) => now[fact] !== undefined && expected?.[fact] !== undefined && now[fact] !== expected[fact],
  );
}

function discard(response: Response): void {
  response.body.on('error', () => undefined).destroy();
}

/** Files on a web server, for reading. */
export class HttpSession implements Session {
  private readonly client: HttpClient;
  private readonly quirks: Quirks;
  closed = false;

  constructor(
    private readonly site: Site,
    { trust, quirks }: Surroundings,
  ) {
    this.client = new HttpClient(site, trust);
    this.quirks = quirks;
  }

  async stat(path: string, caller: Caller): Promise<Entry | undefined> {
    if (this.site.media && this.quirks.has('no-fixed-content'))
      return { name: baseName(path), type: 'file', precision: 1000 };
    let response = await this.client.request('HEAD', path, {}, caller);
    await response.body.dump();
    if (baseName(path) === '' && !this.site.media && response.statusCode !== 401)
      return { name: '', type: 'directory', precision: 1000 };
    // Signed links are often good for GET only.
    if ([400, 403, 404, 405, 501].includes(response.statusCode)) {
      response = await this.client.request('GET', path, { range: 'bytes=0-0' }, caller);
      if (response.statusCode === 200) discard(response);
      else await response.body.dump();
    }
    if ([200, 206, 416].includes(response.statusCode)) return entryOf(path, response);
    if ([404, 410].includes(response.statusCode)) return undefined;
    throw statusError(response, `fetch ${path}`);
  }

  async *read(path: string, { start, end, expected }: ReadRequest, caller: Caller): AsyncIterable<Buffer> {
    const doing = `fetch ${path}`;
    const ranged = start > 0 || end !== undefined;
    const validator =
      expected?.version ??
      (expected?.modified === undefined ? undefined : new Date(expected.modified).toUTCString());
    const range = {
      range: `bytes=${start}-${end === undefined ? '' : end - 1}`,
      ...(validator && { 'if-range': validator }),
    };
    const response = await this.client.request('GET', path, ranged ? range : {}, caller);
    try {
      if (![200, 206, 416].includes(response.statusCode)) throw statusError(response, doing);
      if (ranged) this.checkRange(path, response, { start, end, expected });
      else if (response.statusCode !== 200) throw statusError(response, doing);
      if (this.site.media && !ranged) yield* this.checkedMedia(path, response, expected);
      else for await (const chunk of response.body) yield chunk as Buffer;
    } catch (error) {
      throw this.client.explain(error, doing);
    } finally {
      discard(response);
    }
  }

  private async *checkedMedia(
    path: string,
    response: Response,
    expected: Entry | undefined,
  ): AsyncIterable<Buffer> {
    const check = (start: Buffer): void => {
      const what = impostor(start, header(response, 'content-type'));
      if (what)
        throw new TowlineError(
          'not-media',
          `Cannot fetch ${path}: the server sends ${what} in place of the episode`,
        );
      if (!differs(entryOf(path, response), expected)) return;
      // Hosts that insert adverts give each request another file, so one request must fetch all of it.
      this.quirks.add('no-fixed-content');
      throw new TowlineError('fallback', `${path} differs from request to request; fetching it in one piece`);
    };
    let start: Buffer | undefined = Buffer.alloc(0);
    for await (const chunk of response.body as AsyncIterable<Buffer>) {
      if (!start) yield chunk;
      else if ((start = Buffer.concat([start, chunk])).length >= SNIFFED) {
        check(start);
        yield start;
        start = undefined;
      }
    }
    if (!start) return;
    check(start);
    yield start;
  }

  /** Bytes of another version, or from another place in the file, would splice it. */
  private checkRange(path: string, response: Response, { start, end, expected }: ReadRequest): void {
    const now = entryOf(path, response);
    if (differs(now, expected) || response.statusCode === 416)
      throw new TowlineError('source-changed', `${path} changed on the server`);
    const [, first, last] = /^bytes (\d+)-(\d+)\//.exec(header(response, 'content-range') ?? '') ?? [];
    const wantedEnd = end ?? now.size ?? Number(last) + 1;
    if (response.statusCode === 206 && Number(first) === start && Number(last) + 1 === wantedEnd) return;
    this.quirks.add('no-read-offset');
    throw new TowlineError(
      'fallback',
      `${describeSite(this.site)} ignores ranges; fetching the file in one piece`,
    );
  }

  private readOnly(): Promise<never> {
    const cure = 'Name one file by its URL as the source; use FTP or SFTP for anything else.';
    return Promise.reject(
      new TowlineError('unsupported', `${describeSite(this.site)} can only be asked for single files`, {
        cure,
      }),
    );
  }

  list = (): Promise<never> => this.readOnly();
  write = this.list;
  rename = this.list;
  remove = this.list;
  mkdir = this.list;
  rmdir = this.list;
  realPath = this.list;

  close(): Promise<void> {
    this.destroy();
    return Promise.resolve();
  }

  destroy(): void {
    this.closed = true;
    void awaitedLater(this.client.agent.destroy());
  }
}
