import { throttleChunks } from '../../bandwidth.js';
import { hasCode } from '../../../errors/error.js';
import { isLocal, isSameStore, type Place } from '../../place.js';
import { CANNOT_PAIR } from '../../pools/connection-pools.js';
import type { PoolClient } from '../../pools/pool-client.js';
import type { Capabilities } from '../../protocols/capabilities.js';
import type { LoadKind, ReadableSession, Session, WriteRequest } from '../../protocols/session.js';
import { ContentHasher } from '../content-hashes.js';
import { convertLineEndings } from '../line-ends.js';
import { usesFinalName } from '../partial/journal.js';
import { hashesWantedBy } from '../request.js';
import { loadFor, MAX_BUFFERED_BYTES, MIN_SPLIT_BYTES } from '../sizes.js';
import { Verifier } from '../verify.js';
import { chooseMethod, choosePartSize, type CopyEnd, type CopyMethod } from './choose-method.js';
import { CopyProgress, type CopyContext } from './copy-context.js';
import { MultipartCopy } from './multipart-copy.js';
import { loadOfPrefetch, prefetch, shouldPrefetch } from './prefetch.js';
import { RangedCopy } from './ranged-copy.js';
import { contiguousLength } from './ranges.js';
import { Spool } from './spool.js';
import { TrailingCheck } from './trailing-check.js';

/**
 * A function that writes the file's content. It is called once sessions to the source and the destination are open.
 */
type WriteContent = (from: ReadableSession, to: Session) => Promise<void>;

/**
 * One try at copying a file's content into its partial file, using the method that suits the size and the servers.
 */
export class CopyAttempt {
  readonly progress: CopyProgress;
  private readonly verifier: Verifier;

  /** `finish` is called after the file has been verified, while the destination's session is still in use. */
  constructor(
    private readonly poolClient: PoolClient,
    private readonly context: CopyContext,
    private readonly finish: (to: Session) => Promise<void>,
  ) {
    this.progress = new CopyProgress(context);
    this.verifier = new Verifier(poolClient, context, this.progress);
  }

  async run(): Promise<void> {
    const { poolClient, context, progress, verifier } = this;
    const { size } = context.entry;
    context.partial.hashes = undefined;
    if (context.mailboxCopy.retained) return this.sendSpool(context.mailboxCopy.retained.spool);
    if (await this.copyWithinStore()) return;
    const method = this.selectMethod();
    if (method.kind === 'ranges') {
      const ranged = new RangedCopy(context, progress, verifier);
      await ranged.sendPieces(poolClient, method.width);
      return this.withBothEnds('small', (from, to) => ranged.close(poolClient, from, to));
    }
    if (method.kind === 'parts') {
      const multipart = new MultipartCopy(poolClient, context, progress, verifier);
      const upload = await multipart.sendParts(method.width, method.partSize);
      if (upload) return this.withBothEnds('bulk', (from, to) => multipart.join(upload, from, to));
    }
    if (method.kind === 'stream' && shouldPrefetch(context) && (await this.sendThroughMemory())) return;
    if (method.kind === 'spool' && (!method.optional || (await context.mailboxCopy.hasRoomFor(size ?? 0))))
      return this.spoolThenSend();
    try {
      await this.withBothEnds(loadFor(size ?? Infinity), async (from, to) => {
        if (!(await this.sendServerToServer(from, to))) await this.stream(from, to);
      });
    } catch (error) {
      if (error !== CANNOT_PAIR) throw error;
      await this.spoolThenSend();
    }
  }

  private selectMethod(): CopyMethod {
    const { request, entry, partial, can, done } = this.context;
    const end = (place: Place, capabilities: Capabilities): CopyEnd => ({
      isLocal: isLocal(place),
      can: capabilities,
      width: this.poolClient.connectionLimit(place.site),
    });
    return chooseMethod({
      from: end(request.source, can.from),
      to: end(request.target, can.to),
      size: entry.size,
      text: request.text === true,
      resumable: partial.resumable,
      isResumed: done.length > 0,
      isExposed: usesFinalName(partial) && !can.to.atomicWrites,
    });
  }

  private withBothEnds(load: LoadKind, write: WriteContent): Promise<void> {
    const { source, target } = this.context.request;
    return this.poolClient.usePair(source.site, target.site, load, (from, to) =>
      this.writeAndFinish(write, from, to),
    );
  }

  private async writeAndFinish(write: WriteContent, from: ReadableSession, to: Session): Promise<void> {
    await this.context.journaled;
    await write(from, to);
    await this.verifier.verifyCopy(from, to);
    await this.finish(to);
  }

  /** Returns false if the file has to be streamed after all. */
  private async sendThroughMemory(): Promise<boolean> {
    const { poolClient, context, progress } = this;
    const content = await prefetch(poolClient, context).catch((error: unknown) => {
      progress.sourceFailed = true;
      throw error;
    });
    if (!content) return false;
    await context.journaled;
    const { target } = context.request;
    await poolClient.use(target.site, loadOfPrefetch(target), (to) =>
      this.writeAndFinish((from) => this.stream(from, to), content, to),
    );
    return true;
  }

  private async spoolThenSend(): Promise<void> {
    const { poolClient, verifier, progress } = this;
    const { request, entry, throttles, mailboxCopy, can } = this.context;
    const { caller } = poolClient;
    const spools: Spool[] = [];
    try {
      const spool = await poolClient
        .use(request.source.site, loadFor(entry.size ?? Infinity), async (from) => {
          const chunks = from.read(
            request.source.path,
            { start: 0, expected: entry, text: request.text },
            caller,
          );
          const throttledChunks = throttleChunks(chunks, throttles, caller.signal);
          const fetched = await (can.from.readsAgain
            ? Spool.fromChunks(throttledChunks)
            : mailboxCopy.fetch(throttledChunks, entry));
          if (can.from.readsAgain) spools.push(fetched);
          await verifier.verifySource(from, fetched.size);
          await verifier.verifySpool(from, fetched);
          return fetched;
        })
        .catch((error: unknown) => {
          progress.sourceFailed = true;
          throw error;
        });
      await this.sendSpool(spool);
    } finally {
      for (const spool of spools) await spool.close();
    }
  }

  private async sendSpool(spool: Spool): Promise<void> {
    const { poolClient, context, progress, verifier } = this;
    const { target, text } = context.request;
    const { parts } = context.can.to;
    let write: WriteContent = (from, to) => this.stream(from, to);
    if (parts?.resumable && !text && spool.size >= MIN_SPLIT_BYTES) {
      const width = poolClient.connectionLimit(target.site);
      const multipart = new MultipartCopy(poolClient, context, progress, verifier, spool);
      const upload = await multipart.sendParts(width, choosePartSize(spool.size, width, parts));
      if (upload) write = (from, to) => multipart.join(upload, from, to);
    }
    await poolClient.use(target.site, loadFor(spool.size), (to) => this.writeAndFinish(write, spool, to));
  }

  /** Has an object store copy the file by itself. Returns false if the bytes have to pass through this machine. */
  private async copyWithinStore(): Promise<boolean> {
    const { poolClient, context, progress, verifier } = this;
    const { source, target, text, move, keepTime } = context.request;
    const { entry, partial, transfer, onSent } = context;
    if (text || partial.uploadId !== undefined || !isSameStore(source.site.s3, target.site.s3)) return false;
    const copy: WriteContent = async (from, to) => {
      await verifier.verifyBeforeVisible(from);
      const original = { ...source, version: entry.version, keepsTime: move === true && keepTime !== false };
      const size = await to.copyWithin?.(original, partial.path, progress.attributes(), poolClient.caller);
      progress.wasClosed = true;
      verifier.verifySize(size, [entry.size ?? size ?? 0]);
      transfer.advance(size ?? 0);
      onSent(size ?? 0);
    };
    try {
      // Within one bucket, a single session serves as both ends.
      if (source.site.s3?.bucket !== target.site.s3?.bucket) await this.withBothEnds('bulk', copy);
      else await poolClient.use(target.site, 'bulk', (to) => this.writeAndFinish(copy, to, to));
      return true;
    } catch (error) {
      // A store may lack copying, or refuse it between two buckets, as when they are in different regions.
      const isRefused =
        error === CANNOT_PAIR ||
        hasCode(error, 'unsupported', 'refused', 'wrong-region', 'permission-denied');
      if (progress.wasClosed || !isRefused) throw error;
      poolClient.caller.trace(`! ${(error as Error).message}. Copying through this machine`);
      return false;
    }
  }

  private async sendServerToServer(from: ReadableSession, to: Session): Promise<boolean> {
    const { request, entry, partial, transfer, onSent, done } = this.context;
    if (request.text || done.length > 0 || hashesWantedBy(request).length > 0) return false;
    const sent = await to.copyFromServer?.(
      { session: from, path: request.source.path, size: entry.size },
      partial.path,
      this.progress.attributes(),
      this.poolClient.caller,
    );
    if (!sent) return false;
    this.progress.wasClosed = true;
    const size = entry.size ?? sent.size ?? 0;
    await this.verifier.verifySource(from, size);
    this.verifier.verifySize(sent.size, [size]);
    transfer.advance(size);
    onSent(size);
    return true;
  }

  /** Returns the size and the hashes of all that is to be written, if the destination needs them in advance. */
  private async describeContent(from: ReadableSession): Promise<Pick<WriteRequest, 'size' | 'hashes'>> {
    const { request, entry, can } = this.context;
    if (!can.to.needsSize) return {};
    const size = from instanceof Spool ? from.size : entry.size;
    const needsHashes = can.to.needsHashes && (size ?? 0) > MAX_BUFFERED_BYTES;
    if (!request.text && !needsHashes) return { size };
    const chunks = from.read(request.source.path, { start: 0, expected: entry }, this.poolClient.caller);
    const hasher = new ContentHasher(needsHashes ? ['md5', 'sha256'] : []);
    let length = 0;
    for await (const chunk of request.text ? convertLineEndings(chunks, can.to.lineEnd) : chunks) {
      length += chunk.length;
      hasher.update(chunk);
    }
    const { md5, sha256 } = hasher.finish();
    return { size: length, hashes: md5 && sha256 ? { md5, sha256 } : undefined };
  }

  private async stream(from: ReadableSession, to: Session): Promise<void> {
    const { progress, verifier } = this;
    const { request, entry, partial, transfer, can } = this.context;
    const { caller } = this.poolClient;
    const start = contiguousLength(progress.done);
    progress.begin(start > 0 ? [[0, start]] : [], caller);
    let [read, written, lines] = [start, start, 0];
    const hasher = start === 0 ? new ContentHasher(hashesWantedBy(request)) : undefined;

    const readAndCount = async function* (): AsyncIterable<Buffer> {
      for await (const chunk of progress.read(from, start, undefined, caller)) {
        read += chunk.length;
        hasher?.update(chunk);
        yield chunk;
      }
      // Check that the source was read completely and did not change, before the destination file is closed. Some
      // servers show a file only once it is closed, so a bad copy then never becomes visible.
      if (!(from instanceof Spool)) await verifier.verifySource(from, read);
      if (hasher) await verifier.verifyStreamed(from, hasher.finish());
    };
    const { lineEnd } = can.to;
    const convertAndCount = async function* (): AsyncIterable<Buffer> {
      for await (const chunk of convertLineEndings(readAndCount(), lineEnd, (more) => (lines += more))) {
        written += chunk.length;
        yield chunk;
      }
    };
    // A server may convert the line endings of a text file. So also accept the size that the file has if each line
    // ends in one byte (LF) instead of two (CRLF).
    const acceptableSizes = (): number[] =>
      request.text ? [written, written - lines * (lineEnd.length - 1)] : [read];
    const chunks = request.text ? convertAndCount() : readAndCount();
    const { size: length, hashes } = await this.describeContent(from);
    const size = length === undefined ? undefined : length - start;
    const reportedSize = await to.write(
      partial.path,
      size === undefined ? chunks : verifier.enforceSize(size, chunks),
      {
        ...progress.attributes(),
        offset: start,
        size,
        hashes,
        text: request.text,
        onStored: progress.onStored(start),
        onClosed: () => (progress.sizesAtClose = acceptableSizes()),
      },
      caller,
    );
    progress.wasClosed = true;
    transfer.bytes = entry.size ?? read;
    verifier.verifySize(reportedSize, acceptableSizes());
    if (start === 0) return;
    await verifier.verifyResumedPart(from, to, start);
    const check = new TrailingCheck(this.poolClient, this.context);
    await check.start(from);
    await check.finish(from, read);
  }
}
