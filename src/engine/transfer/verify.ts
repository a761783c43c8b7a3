import { toTowlineError, isRefusal, TowlineError, unlessRefused } from '../../errors/error.js';
import { isSameVersion } from '../file-version.js';
import { describePlace, describeSite, isLocal, type Entry } from '../place.js';
import type { PoolClient } from '../pools/pool-client.js';
import type { ReadableSession } from '../protocols/session.js';
import { checksumMismatchError, hashContent, type ContentHashes } from './content-hashes.js';
import { digestOf, hashIfEqual, type FileToHash } from './digest.js';
import type { CopyContext, CopyProgress } from './methods/copy-context.js';
import { Spool } from './methods/spool.js';
import { usesFinalName } from './partial/journal.js';
import { isOpenable, checkPresence } from './partial/probes.js';
import { hashesWantedBy } from './request.js';

/**
 * After a resumed upload, the data that was already on the server is compared with the source. Only this many bytes
 * at the start and at the end of that data are compared.
 */
const COMPARED_BYTES = 64 * 1024;

const READ_BACK_UNSAFE = new TowlineError('canceled', 'The copy must not be read back');

/** Returns what a copy is expected to be like. It has its source's size, but a version of its own. */
const asCopy = (source: Entry): Entry => ({ ...source, version: undefined });

/** Verifies that a partial file is a complete copy of a single version of its source. */
export class Verifier {
  /** The acceptable sizes of the copy. Set only if the server did not report a size to check them against. */
  private unconfirmedSizes: readonly number[] | undefined;

  /** The hashes of the bytes that were streamed, if they were the whole file. */
  private streamedHashes: ContentHashes | undefined;

  constructor(
    private readonly poolClient: PoolClient,
    private readonly context: CopyContext,
    private readonly progress: CopyProgress,
  ) {}

  sourceChangedError(): TowlineError {
    return new TowlineError(
      'source-changed',
      `${describePlace(this.context.request.source)} changed while it was being read`,
    );
  }

  /**
   * Passes the chunks through, and throws unless they add up to exactly `size` bytes. The last chunk is delayed
   * until the source has ended and been verified, so that a bad upload never completes.
   */
  async *enforceSize(size: number, chunks: AsyncIterable<Buffer>): AsyncIterable<Buffer> {
    let [count, last] = [0, Buffer.alloc(0)];
    for await (const chunk of chunks) {
      count += chunk.length;
      if (count > size) throw this.sourceChangedError();
      if (count < size) yield chunk;
      else if (chunk.length > 0) last = Buffer.from(chunk);
    }
    if (count < size) throw this.sourceChangedError();
    if (last.length > 0) yield last;
  }

  /** Checks that all of the source was read, and that it did not change meanwhile. Call this after the last byte. */
  async verifySource(from: ReadableSession, read: number): Promise<void> {
    const { request, entry, can, partial, mailboxCopy } = this.context;
    const { source } = request;
    if (!can.from.readsAgain && isLocal(request.target) && !mailboxCopy.retained)
      mailboxCopy.recordDownload(partial.path, entry);
    const after = can.from.versionedReads ? entry : await this.statSource(from);
    if (!after && !isLocal(source)) await this.markSourceGone();
    // A size of 0 is not compared, because servers report it for files that they generate during the read.
    const comparable = entry.size && (!request.text || isLocal(source)) && request.verify !== 'none';
    const isWhole = !comparable || read === entry.size;
    const hasChanged = after !== undefined && !isSameVersion(entry, after);
    if (isWhole && !hasChanged) return;
    const canStartAgain = await this.canReadAgain(from);
    // A server that hands out each file only once may change the file's time to mark it as downloaded. That is not a
    // real change.
    if (!canStartAgain && isWhole && after?.size === entry.size) return;
    if (canStartAgain && hasChanged) throw this.sourceChangedError();
    throw this.createVerifyError(
      `${describePlace(source)} has ${(after ?? entry).size} bytes, but ${read} came`,
      canStartAgain,
    );
  }

  /**
   * Takes the hashes of a file that has been streamed whole. An upload is checked at once, before it is closed,
   * because some servers show a file as soon as that happens. A download is checked when it is on the disk, as it
   * may have to be kept for a person to look at.
   */
  async verifyStreamed(from: ReadableSession, hashes: ContentHashes): Promise<void> {
    this.streamedHashes = hashes;
    if (!isLocal(this.context.request.target)) await this.verifyChecksum(from);
  }

  /** Checks the request's `checksum` before the step that makes an upload visible under its final name. */
  async verifyBeforeVisible(from: ReadableSession): Promise<void> {
    if (this.context.partial.appearsWhole) await this.verifyChecksum(from);
  }

  /** Throws if the size that the server reported for the copy is not one of the expected sizes. */
  verifySize(reported: number | undefined, expected: readonly number[]): void {
    const { target, verify } = this.context.request;
    if (verify === 'none' || (reported !== undefined && expected.includes(reported))) return;
    if (reported === undefined) this.unconfirmedSizes = expected;
    else
      throw new TowlineError(
        'verify-failed',
        `The copy for ${describePlace(target)} has ${reported} bytes instead of ${expected[0]}`,
      );
  }

  /** If `verify` is `hash`, compares the hash of the downloaded local copy (`spool`) with that of its source. */
  async verifySpool(from: ReadableSession, spool: Spool): Promise<void> {
    if (this.context.request.verify === 'hash') await this.compareHashes(from, spool);
  }

  /**
   * After a resumed upload, checks samples of the part that was already stored. Gateways to object stores may
   * replace that part with zeros, which a size check would not detect.
   */
  async verifyResumedPart(from: ReadableSession, to: ReadableSession, start: number): Promise<void> {
    const { request, entry, partial, can } = this.context;
    if (!can.to.mayLoseStart) return;
    const digest = (session: ReadableSession, path: string, offset: number): Promise<string> => {
      const range = { start: offset, end: Math.min(offset + COMPARED_BYTES, start), expected: entry };
      return digestOf(session.read(path, range, this.poolClient.caller), 'sha256');
    };
    for (const offset of new Set([0, Math.max(0, start - COMPARED_BYTES)])) {
      const stored = await unlessRefused(this.readBack(to, (copy) => digest(copy, partial.path, offset)));
      if (stored === (await digest(from, request.source.path, offset))) continue;
      this.poolClient.memory(request.target.site).add('no-write-offset');
      throw new TowlineError(
        'fallback',
        `${describeSite(request.target.site)} cannot resume; starting again`,
      );
    }
  }

  /** Runs the final check of the copy, before it is renamed to its final name. */
  async verifyCopy(from: ReadableSession, to: ReadableSession): Promise<void> {
    const { request, entry, partial, can } = this.context;
    const { caller } = this.poolClient;
    await this.verifyChecksum(from, to);
    if (request.verify === 'hash') {
      const compared = await this.readBack(to, (copy) => this.compareHashes(from, copy));
      if (compared) return;
      if (compared === undefined)
        caller.warn(
          `Files are not read back from ${describeSite(request.target.site)}, so their hashes are not compared. \`towline site test --write\` finds out whether that is safe.`,
        );
    }
    const expected = this.unconfirmedSizes;
    if (!expected) return;
    const isLastCopy = request.move === true || request.lastCopy === true;
    const count = async (copy: ReadableSession): Promise<number> => {
      let bytes = 0;
      for await (const chunk of copy.read(partial.path, { start: 0, expected: asCopy(entry) }, caller))
        bytes += chunk.length;
      return bytes;
    };
    const counted =
      isLastCopy && can.to.keepsBytes ? await unlessRefused(this.readBack(to, count)) : undefined;
    if (counted !== undefined) this.verifySize(counted, expected);
    else
      caller.warn(
        `${describeSite(request.target.site)} reports no sizes, so only its word shows that a file is whole.`,
      );
  }

  /**
   * Notes the hashes that the request asks for, and throws if the file does not match the request's `checksum`. A
   * file that was resumed or sent in pieces has to be read again for that, from the local copy if there is one.
   */
  private async verifyChecksum(from: ReadableSession, to?: ReadableSession): Promise<void> {
    const { request, entry, partial, mailboxCopy } = this.context;
    const algorithms = hashesWantedBy(request);
    if (algorithms.length === 0 || partial.hashes) return;
    let hashes = this.streamedHashes;
    if (!hashes) {
      const [session, path] =
        to && isLocal(request.target) ? [to, partial.path] : [from, request.source.path];
      hashes = await hashContent(
        session.read(path, { start: 0, expected: entry }, this.poolClient.caller),
        algorithms,
      );
      if (session === from && !(from instanceof Spool)) await this.verifySource(from, entry.size ?? 0);
    }
    const { checksum } = request;
    if (!checksum || hashes[checksum.algorithm] === checksum.hex) return void (partial.hashes = hashes);
    mailboxCopy.isRejected = from instanceof Spool || !(await this.canReadAgain(from));
    throw checksumMismatchError(request.source, hashes[checksum.algorithm], checksum);
  }

  /**
   * Stats the source after it has been read. Returns undefined if it is gone: some servers remove a file as soon as
   * it has been downloaded.
   */
  private async statSource(from: ReadableSession): Promise<Entry | undefined> {
    const { request, can, entry } = this.context;
    const { source } = request;
    const { caller } = this.poolClient;
    const memory = this.poolClient.memory(source.site);
    try {
      const now = await from.stat(source.path, caller);
      if (!now && !isLocal(source)) memory.add('reads-once');
      return now && memory.has('reads-once') && (await this.isNeededButUnreadable(from)) ? undefined : now;
    } catch (error) {
      // Rethrowing restarts the transfer. Some servers delete a file once it is downloaded, so rethrow only if the
      // source is known to be readable again.
      if (isLocal(source) || (can.from.readsAgain && !isRefusal(error))) throw error;
      caller.trace(`! ${toTowlineError(error).message}`);
      const isGone =
        isRefusal(error) && (memory.has('reads-once') || (await this.isNeededButUnreadable(from)));
      return isGone ? undefined : entry;
    }
  }

  /**
   * True if a later step of the rule needs the source file, but the server refuses to open the file a second time.
   */
  private async isNeededButUnreadable(from: ReadableSession): Promise<boolean> {
    const { keepAt, source } = this.context.request;
    return keepAt !== undefined && !(await isOpenable(from, source.path, this.poolClient.caller));
  }

  private async markSourceGone(): Promise<void> {
    const { request, entry, partial, mailboxCopy } = this.context;
    mailboxCopy.isSourceGone = true;
    if (isLocal(request.target) && !mailboxCopy.retained) mailboxCopy.recordDownload(partial.path, entry);
    await mailboxCopy.retainDownload();
  }

  /**
   * Checks whether the source can be read a second time. If it can, the local backup copy that was kept from the
   * first download is discarded.
   */
  private async canReadAgain(from: ReadableSession): Promise<boolean> {
    const { request, can, mailboxCopy } = this.context;
    if (mailboxCopy.isSourceGone) return false;
    const canOpen =
      can.from.readsAgain || (await isOpenable(from, request.source.path, this.poolClient.caller));
    await (canOpen ? mailboxCopy.discard() : this.markSourceGone());
    return canOpen;
  }

  private createVerifyError(message: string, retryable: boolean): TowlineError {
    this.context.mailboxCopy.isRejected = !retryable;
    return new TowlineError('verify-failed', message, { retryable });
  }

  /**
   * Compares the hashes of the source and the copy, and throws if they differ. Returns false if the source cannot
   * be read a second time.
   */
  private async compareHashes(from: ReadableSession, to: ReadableSession): Promise<boolean> {
    const { request, entry, partial, mailboxCopy } = this.context;
    const { caller } = this.poolClient;
    const warnUnreadable = (): false => {
      caller.warn(
        `${describeSite(request.source.site)} hands a file out only once, so only its size is checked.`,
      );
      return false;
    };
    const isSpool = from instanceof Spool;
    if (mailboxCopy.isSourceGone && !isSpool) return warnUnreadable();
    const seen = { sourceFailed: false };
    const original: FileToHash = {
      session: from,
      path: request.source.path,
      expected: entry,
      onError: () => (seen.sourceFailed = true),
    };
    try {
      const copy = { session: to, path: partial.path, expected: asCopy(entry) };
      partial.hash = await hashIfEqual(copy, original, request.text === true, caller);
    } catch (error) {
      if (seen.sourceFailed && !isLocal(request.source) && isRefusal(error))
        return this.markSourceGone().then(warnUnreadable);
      this.progress.sourceFailed = seen.sourceFailed;
      throw error;
    }
    if (partial.hash !== undefined) return true;
    const message = `The copy for ${describePlace(request.target)} has another hash than its source`;
    throw this.createVerifyError(message, isSpool || (await this.canReadAgain(from)));
  }

  /**
   * Calls `read` to read the uploaded copy back from the destination. Returns undefined if reading back is not
   * safe.
   * Some servers remove a file once it has been read. That is harmless while the copy has a temporary name, because
   * the file can be sent again. But if the copy disappears under its final name, nobody can tell whether the
   * recipient received it.
   */
  private async readBack<T>(
    to: ReadableSession,
    read: (copy: ReadableSession) => Promise<T>,
  ): Promise<T | undefined> {
    const { request, partial, can } = this.context;
    const { site } = request.target;
    const memory = this.poolClient.memory(site);
    const mayRead = can.to.readsAgain || (!usesFinalName(partial) && !memory.has('reads-once'));
    const seen = { wasRead: false };
    const copy: ReadableSession = {
      stat: to.stat.bind(to),
      hash: to.hash?.bind(to),
      read: (...args) => {
        if (!mayRead) throw READ_BACK_UNSAFE;
        seen.wasRead = true;
        return to.read(...args);
      },
    };
    let result: T;
    try {
      result = await read(copy);
    } catch (error) {
      // An upload that was written under its final name has already been delivered. Do not fail just because the
      // server refuses to let the copy be read back: the retry would deliver the file twice.
      const hasArrived = usesFinalName(partial) && !isLocal(request.target) && !this.progress.sourceFailed;
      if (error === READ_BACK_UNSAFE || (hasArrived && isRefusal(error))) return undefined;
      throw error;
    }
    if (
      can.to.readsAgain ||
      !seen.wasRead ||
      (await checkPresence(to, partial.path, this.poolClient.caller)) !== 'gone'
    )
      return result;
    // An account that cannot see files reports every file as gone, so confirm by trying to open the file.
    if (await isOpenable(to, partial.path, this.poolClient.caller)) return result;
    memory.add('reads-once');
    throw new TowlineError(
      'fallback',
      `${describeSite(site)} removes a file that is read back; sending it again`,
    );
  }
}
