import { Mutex } from 'async-mutex';
import { inParallel } from '../../../async/parallel.js';
import { messageOf } from '../../../errors/error.js';
import { isLocal } from '../../place.js';
import { throttleChunks } from '../../bandwidth.js';
import type { PoolClient } from '../../pools/pool-client.js';
import type {
  CallContext,
  Multipart,
  MultipartUpload,
  ReadableSession,
  Session,
  StoredPart,
} from '../../protocols/session.js';
import { digestOf } from '../digest.js';
import { isIdentifiable } from '../partial/journal.js';
import type { Verifier } from '../verify.js';
import type { CopyContext, CopyProgress } from './copy-context.js';
import { mergeRanges, type ByteRange } from './ranges.js';
import { Spool } from './spool.js';

/** Returns the session's multipart API. Every session with the `parts` capability has one. */
const multipartOf = (session: Session): Multipart => session.multipart as Multipart;

/**
 * Sends a file as a multipart upload. This is for servers that cannot write at arbitrary offsets, but can join
 * parts.
 */
export class MultipartCopy {
  private readonly size: number;
  private readonly tags: string[] = [];
  /** Parts are hashed one after another, so that the first can leave without waiting for the others. */
  private readonly hashing = new Mutex();

  /** With `spool`, the parts are read from that local copy instead of from the source. */
  constructor(
    private readonly poolClient: PoolClient,
    private readonly context: CopyContext,
    private readonly progress: CopyProgress,
    private readonly verifier: Verifier,
    private readonly spool?: Spool,
  ) {
    this.size = spool?.size ?? context.entry.size ?? 0;
  }

  /** Uploads the missing parts in parallel. Returns undefined if the server cannot accept this file in parts. */
  async sendParts(connections: number, partSize: number): Promise<MultipartUpload | undefined> {
    const { poolClient, progress, tags } = this;
    await this.context.journaled;
    const upload = (await this.resume()) ?? (await Promise.all([this.begin(partSize), this.abortStale()]))[0];
    if (!upload) return undefined;
    const indexes = [...Array(upload.parts).keys()];
    const stored = indexes.filter((index) => tags[index] !== undefined);
    progress.begin(mergeRanges(stored.map((index) => this.rangeOf(index))), poolClient.caller);
    const missing = indexes.filter((index) => tags[index] === undefined);
    // More than there are connections, so that the next part has been hashed when a connection comes free.
    const width = this.context.can.to.needsHashes ? connections * 2 : connections;
    await inParallel(missing, width, async (index) => {
      const part = await this.sendPart(upload, index);
      const [start, end] = this.rangeOf(index);
      this.verifier.verifySize(part.size, [end - start]);
      tags[index] = part.tag;
      this.context.onPartStored();
    });
    return upload;
  }

  async join(upload: MultipartUpload, from: ReadableSession, to: Session): Promise<void> {
    const { size, progress, verifier } = this;
    if (!this.spool) await verifier.verifySource(from, size);
    await verifier.verifyBeforeVisible(from);
    const attributes = { ...progress.attributes(), size };
    const reportedSize = await multipartOf(to).complete(
      upload,
      this.tags,
      attributes,
      this.poolClient.caller,
    );
    progress.wasClosed = true;
    verifier.verifySize(reportedSize, [size]);
  }

  private rangeOf(index: number): ByteRange {
    const { partSize = 0 } = this.context.partial;
    return [index * partSize, Math.min((index + 1) * partSize, this.size)];
  }

  private onTarget<T>(work: (multipart: Multipart, caller: CallContext) => Promise<T>): Promise<T> {
    const { poolClient, context } = this;
    return poolClient.use(context.request.target.site, 'query', (to) =>
      work(multipartOf(to), poolClient.caller),
    );
  }

  /** Returns the upload of an earlier try, if the server still has it, and notes the parts that have arrived. */
  private async resume(): Promise<MultipartUpload | undefined> {
    const { uploadId: id, path, parts, partSize = Infinity } = this.context.partial;
    if (id === undefined || parts === undefined) return undefined;
    const upload = { id, path, parts };
    const stored =
      parts === Math.ceil(this.size / partSize)
        ? await this.onTarget(async (multipart, caller) => multipart.storedParts?.(upload, caller))
        : undefined;
    if (!stored) {
      await this.onTarget((multipart, caller) => multipart.abort(upload, caller));
      return undefined;
    }
    for (const [index, { size, tag }] of stored) {
      const [start, end] = this.rangeOf(index);
      if (size === end - start) this.tags[index] = tag;
    }
    return upload;
  }

  private async begin(partSize: number): Promise<MultipartUpload | undefined> {
    const { size, progress } = this;
    const { partial, journal, can } = this.context;
    const id = await this.onTarget((multipart, caller) =>
      multipart.begin(partial.path, { ...progress.attributes(), size }, caller),
    );
    if (id === undefined) return undefined;
    const upload = { id, path: partial.path, parts: Math.ceil(size / partSize) };
    const resumable = can.to.parts?.resumable === true && isIdentifiable(this.context.entry);
    Object.assign(partial, { parts: upload.parts, partSize, uploadId: id, resumable });
    await journal.save(partial);
    return upload;
  }

  /** The journal misses the uploads of a process whose data folder is gone, as after a build job. */
  private async abortStale(): Promise<void> {
    const { can, partial } = this.context;
    if (!can.to.parts?.resumable) return;
    await this.onTarget(async (multipart, caller) => multipart.abortStale?.(partial.path, caller)).catch(
      (error: unknown) => this.poolClient.caller.trace(`! ${messageOf(error)}`),
    );
  }

  private async sendPart(upload: MultipartUpload, index: number): Promise<StoredPart> {
    const { poolClient, progress, verifier } = this;
    const { request, can, entry } = this.context;
    const { source, target } = request;
    const { caller } = poolClient;
    const [start, end] = this.rangeOf(index);
    const send = (from: ReadableSession, offset: number, to: Session, md5?: string): Promise<StoredPart> => {
      const chunks = verifier.enforceSize(
        end - start,
        progress.read(from, offset, offset + end - start, caller),
      );
      return multipartOf(to).writePart(upload, { index, size: end - start, md5 }, chunks, caller);
    };
    if (!can.to.needsHashes && !this.spool)
      return poolClient.usePair(source.site, target.site, 'bulk', (from, to) => send(from, start, to));

    // The hash goes ahead of the part, so the part is read twice. A remote one is first saved to the local disk.
    const fetched = this.spool || isLocal(source) ? undefined : await this.fetchPart(start, end);
    try {
      const from = fetched ?? this.spool ?? poolClient.localSession;
      const offset = fetched ? 0 : start;
      const range = { start: offset, end: offset + end - start, expected: entry };
      const md5 = await this.hashing.runExclusive(() =>
        digestOf(from.read(source.path, range, caller), 'md5'),
      );
      return await poolClient.use(target.site, 'bulk', (to) => send(from, offset, to, md5));
    } finally {
      await fetched?.close();
    }
  }

  private fetchPart(start: number, end: number): Promise<Spool> {
    const { request, entry, throttles } = this.context;
    const { caller } = this.poolClient;
    return this.poolClient.use(request.source.site, 'bulk', (from) => {
      const chunks = from.read(request.source.path, { start, end, expected: entry }, caller);
      return Spool.fromChunks(throttleChunks(chunks, throttles, caller.signal));
    });
  }
}
