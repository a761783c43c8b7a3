import { TowlineError, unlessRefused } from '../../../errors/error.js';
import { DEFAULT_CAPABILITIES, type Capabilities } from '../capabilities.js';
import type {
  CallContext,
  Chunks,
  Digest,
  Entry,
  FileAttributes,
  HashAlgorithm,
  Listing,
  ReadRequest,
  Session,
  StoredSource,
  UploadOrigin,
  WriteRequest,
} from '../session.js';
import type { S3Api } from './api.js';
import { markFolder, removeFolder, removeObject, rename } from './changes.js';
import { download } from './download.js';
import { EtagCheck, md5Of } from './etag.js';
import { keyOf, quoteEtag } from './keys.js';
import { listFolder, listTree } from './listing.js';
import { headObject, statMany, statPath } from './lookup.js';
import { S3Multipart } from './multipart.js';
import { readOrigin, readSha256 } from './object-headers.js';
import { ServerCopy } from './server-copy.js';
import { upload } from './upload.js';

const MIB = 1024 * 1024;

const CAPABILITIES: Capabilities = {
  ...DEFAULT_CAPABILITIES,
  writeOffset: false,
  ranges: true,
  readsAgain: true,
  versionedReads: true,
  manyOpenFiles: true,
  rename: 'yes',
  folders: false,
  atomicWrites: true,
  needsSize: true,
  needsHashes: true,
  keepsTimes: false,
  // S3 allows parts of 5 MiB to 5 GiB. Small ones lose less to an interruption, and each costs a round trip.
  parts: { smallest: 5 * MIB, largest: 16 * MIB, maxCount: 10_000, resumable: true },
};

/** The `Session` for a bucket on AWS S3, or on any store with the same API. */
export class S3Session implements Session {
  readonly capabilities = CAPABILITIES;
  readonly multipart: S3Multipart;

  constructor(private readonly api: S3Api) {
    this.multipart = new S3Multipart(api);
  }

  get closed(): boolean {
    return this.api.connection.closed;
  }

  get advertisedFeatures(): string[] {
    return [`region ${this.api.region}`];
  }

  list(path: string, caller: CallContext): Promise<Listing> {
    return listFolder(this.api, path, caller);
  }

  listTree(
    path: string,
    enters: (relative: string) => boolean,
    caller: CallContext,
  ): Promise<Map<string, Listing>> {
    return listTree(this.api, path, enters, caller);
  }

  stat(path: string, caller: CallContext): Promise<Entry | undefined> {
    return statPath(this.api, path, caller);
  }

  statMany(paths: readonly string[], caller: CallContext): Promise<Map<string, Entry | undefined>> {
    return statMany(this.api, paths, caller);
  }

  async origin(path: string, caller: CallContext): Promise<UploadOrigin | undefined> {
    const head = await headObject(this.api, path, caller);
    return head && readOrigin(head);
  }

  read(path: string, request: ReadRequest, caller: CallContext): AsyncIterable<Buffer> {
    return download(this.api, path, request, caller);
  }

  async startCheck(
    path: string,
    { size, version }: Entry,
    caller: CallContext,
  ): Promise<EtagCheck | undefined> {
    const etag = quoteEtag(version);
    return size === undefined || etag === undefined
      ? undefined
      : EtagCheck.prepare(this.api, { path, size, etag }, caller);
  }

  finishCheck(check: EtagCheck, caller: CallContext): Promise<void> {
    return check.finish(this.api, caller);
  }

  write(path: string, chunks: Chunks, request: WriteRequest, caller: CallContext): Promise<number> {
    if (request.offset === 0) return upload(this.api, path, chunks, request, caller);
    return Promise.reject(
      new TowlineError('unsupported', `Cannot write ${path}: an object cannot be appended to`),
    );
  }

  async copyWithin(
    source: StoredSource,
    path: string,
    attributes: FileAttributes,
    caller: CallContext,
  ): Promise<number | undefined> {
    return (await new ServerCopy(this.api, source, path, caller).run(attributes)).ContentLength;
  }

  async hash(
    path: string,
    algorithms: readonly HashAlgorithm[],
    caller: CallContext,
  ): Promise<Digest | undefined> {
    const head = await unlessRefused(headObject(this.api, path, caller, { ChecksumMode: 'ENABLED' }));
    if (!head) return undefined;
    const md5 = md5Of(this.api, head);
    // After a multipart upload, the store's own SHA-256 is one of the parts' hashes, and ends in their number.
    const isOfContent = /^[\w+/]{43}=$/.test(head.ChecksumSHA256 ?? '') && !head.ETag?.includes('-');
    const sha256 = isOfContent
      ? Buffer.from(head.ChecksumSHA256 ?? '', 'base64').toString('hex')
      : readSha256(head, md5);
    const known: Partial<Record<HashAlgorithm, string>> = { sha256, md5 };
    const algorithm = algorithms.find((name) => known[name] !== undefined);
    return algorithm && { algorithm, hex: known[algorithm] as string };
  }

  rename(from: string, to: string, caller: CallContext): Promise<void> {
    return rename(this.api, from, to, caller);
  }

  remove(path: string, caller: CallContext, version?: string): Promise<void> {
    return removeObject(this.api, path, caller, version);
  }

  mkdir(path: string, caller: CallContext): Promise<void> {
    return markFolder(this.api, path, caller);
  }

  rmdir(path: string, caller: CallContext): Promise<void> {
    return removeFolder(this.api, path, caller);
  }

  realPath(path: string): Promise<string> {
    return Promise.resolve(path).then((given) => `/${keyOf(given)}`);
  }

  clock(): Promise<number | undefined> {
    const seen = this.api.lastSeenTime;
    return Promise.resolve(seen && seen.theirs + Date.now() - seen.ours);
  }

  close(): Promise<void> {
    this.destroy();
    return Promise.resolve();
  }

  destroy(): void {
    this.api.connection.destroy();
  }
}
