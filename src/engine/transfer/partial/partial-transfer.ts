import { toTowlineError, hasCode, unlessRefused, type TowlineError } from '../../../errors/error.js';
import { describePlace, isLocal, parentOf, placeKey, type Entry, type Place } from '../../place.js';
import type { PoolClient } from '../../pools/pool-client.js';
import type { Destination } from '../destination.js';
import type { EndCapabilities } from '../methods/copy-context.js';
import { mergeRanges, rollBackRanges, totalLength, type ByteRange } from '../methods/ranges.js';
import type { TransferRequest } from '../request.js';
import { LARGE_FILE_BYTES } from '../sizes.js';
import { wasCommitted } from './commit.js';
import {
  discardPartial,
  clearDeliveryId,
  isIdentifiable,
  isVisibleWhileWritten,
  usesFinalName,
  newPartialId,
  formatJournalVersion,
  type PartialFile,
  type PartialJournal,
} from './journal.js';
import { partialPath, type PartialNaming } from './partial-names.js';
import { isFolderMissing } from './probes.js';

/** The timeout for cleaning up after a failure. A partial file that is not deleted in time stays in the journal. */
const CLEANUP_TIMEOUT_MS = 3000;

interface PartialFileOptions {
  readonly naming: PartialNaming;
  readonly can: EndCapabilities;
  /** Claims a file name. Returns false if another Towline transfer is about to use that name. */
  readonly reserve: (place: Place) => boolean;
}

/**
 * Manages the partial file of one transfer across retries. It decides whether that file is taken over from an
 * earlier transfer, resumed, kept or discarded.
 */
export class PartialTransfer {
  partial: PartialFile | undefined;
  /** Grows when a try has stored something that the next need not send: the bytes resumed from, or the parts sent. */
  progress = 0;
  /** True if the last try ended without an answer from the server, so that its request may have been carried out. */
  wasAnswerLost = false;
  private inherited: PartialFile | undefined;

  constructor(
    private readonly request: TransferRequest,
    private readonly journal: PartialJournal,
  ) {}

  /** Takes over the partial file that an earlier transfer to the same destination left behind, if there is one. */
  async takeOverEarlier(): Promise<void> {
    const { target, deliveryId } = this.request;
    // Leave a journal entry alone if it is verified and belongs to a different delivery (`deliveryId`). That entry
    // may be the only evidence that the other delivery's file arrived.
    this.partial = this.inherited = await this.journal.take(
      placeKey(target),
      (partials) =>
        partials.find((partial) => partial.deliveryId === deliveryId) ??
        partials.find((partial) => !partial.verified || partial.deliveryId === undefined),
    );
  }

  /**
   * Returns the partial file of an earlier transfer, if the download was complete and the server may no longer have
   * the original. Such a file is left by a crash after the last byte was received but before the file got its final
   * name.
   */
  async findFinishedDownload(poolClient: PoolClient): Promise<PartialFile | undefined> {
    const { source, target, entry } = this.request;
    const { partial } = this;
    const isOfSource = partial?.source.startsWith(`${placeKey(source)} `);
    if (!partial || !isOfSource || entry.size === undefined || partial.unrepeatableSize !== entry.size)
      return undefined;
    return (await poolClient.stat({ site: target.site, path: partial.path }))?.size === entry.size
      ? partial
      : undefined;
  }

  /**
   * Checks whether an interrupted try has already finished the job, by writing this version of the source and
   * renaming the copy to its final name. If so, returns the location of the copy.
   */
  async findEarlierCommit(poolClient: PoolClient, entry: Entry): Promise<Place | undefined> {
    const { partial } = this;
    if (partial?.source !== this.sourceVersion(entry)) return undefined;
    const { target, text, deliveryId } = this.request;
    const { site } = target;
    if (partial.appearsWhole) return this.findEarlierUpload(poolClient, partial);
    if (!partial.verified) return undefined;
    // Ignore a journal entry that belongs to a different delivery (`deliveryId`). The current delivery must still be
    // sent, even if the other delivery sent the same version of the file.
    if (partial.deliveryId !== undefined && partial.deliveryId !== deliveryId) return undefined;
    // A file that is gone together with its folder may never have been renamed, so it is not taken as collected.
    if (await isFolderMissing(poolClient, parentOf({ site, path: partial.target }))) {
      await clearDeliveryId(partial, this.journal);
      return undefined;
    }
    const expected = {
      size: text ? undefined : entry.size,
      mayBeCollected: partial.deliveryId !== undefined,
    };
    if (
      !(await poolClient.use(site, 'query', (session) =>
        wasCommitted(session, partial, expected, poolClient.caller),
      ))
    )
      return undefined;
    return { site, path: partial.target };
  }

  /**
   * An object store has no rename to show that an upload went through although its answer was lost. The object
   * carries the upload's id instead.
   */
  private async findEarlierUpload(poolClient: PoolClient, partial: PartialFile): Promise<Place | undefined> {
    const { target, verify } = this.request;
    const place = { site: target.site, path: partial.target };
    if (verify === 'hash' && !partial.verified) return undefined;
    const origin = await unlessRefused(poolClient.origin(place));
    const mayHaveArrived = partial === this.inherited || this.wasAnswerLost;
    if (!origin && mayHaveArrived && partial.uploadId === undefined && this.request.deliveryId !== undefined)
      poolClient.caller.warn(
        `An earlier upload of ${describePlace(place)} was cut off, and it is sent again. If that one did arrive and has been collected, the recipient gets it twice.`,
      );
    this.wasAnswerLost = false;
    if (origin?.id !== partial.id) return undefined;
    partial.verified = true;
    return place;
  }

  /**
   * Chooses between resuming the current partial file and starting a new one. Returns the byte ranges that need not
   * be sent again.
   */
  async prepare(
    poolClient: PoolClient,
    entry: Entry,
    { place, existing, verdict }: Destination,
    options: PartialFileOptions,
  ): Promise<ByteRange[]> {
    const { source, target, text } = this.request;
    const { from, to } = options.can;
    const inPlace = options.naming === 'final';
    const resumable =
      !inPlace &&
      !text &&
      isIdentifiable(entry) &&
      from.readOffset &&
      to.writeOffset &&
      (entry.size ?? 0) >= LARGE_FILE_BYTES;
    const earlier = this.partial;
    // The server knows which parts of a multipart upload it has, and `MultipartCopy` asks it.
    if (
      earlier?.resumable &&
      earlier.uploadId !== undefined &&
      !earlier.verified &&
      !text &&
      this.isCopyOf(entry, place)
    )
      return [];
    if (
      resumable &&
      earlier?.resumable &&
      earlier.source === this.sourceVersion(entry) &&
      earlier.target === place.path
    ) {
      const size =
        (await unlessRefused(poolClient.stat({ site: place.site, path: earlier.path })))?.size ?? 0;
      const stored = earlier.done ?? [[0, size]];
      // If the partial file is shorter than recorded, or longer than its source, something else has modified it.
      const intact = size >= (stored.at(-1)?.[1] ?? 0) && size <= (entry.size ?? 0);
      const done = intact
        ? rollBackRanges(mergeRanges(stored), (isLocal(target) ? source : target).site.rollback)
        : [];
      Object.assign(earlier, { verified: false, deliveryId: undefined });
      this.progress = totalLength(done);
      // Resume if any bytes can be kept. Otherwise the code below starts a new partial file instead of truncating the
      // old partial file. The old file may be the only copy of data that the server hands out only once.
      if (done.length > 0) return done;
    }
    if (earlier && isVisibleWhileWritten(earlier) && inPlace) return [];
    await this.discard(poolClient);
    const id = newPartialId();
    this.partial = {
      id,
      key: placeKey(target),
      site: target.site.id,
      path: await this.findUnusedPath(poolClient, place, id, options),
      target: place.path,
      source: this.sourceVersion(entry),
      replaces: existing && formatJournalVersion(existing),
      resumable,
      done: resumable && to.confirmsWrites ? [] : undefined,
      unrepeatableSize: isLocal(target) && !from.readsAgain && !text ? entry.size : undefined,
      appearsWhole: (inPlace && to.atomicWrites) || undefined,
    };
    return verdict === 'resume' ? [[0, existing?.size ?? 0]] : [];
  }

  /** Deletes an object that failed its check only after it had appeared. The next try would take it for a good copy. */
  async removeBadObject(poolClient: PoolClient): Promise<void> {
    const { partial } = this;
    if (!partial?.appearsWhole) return;
    await unlessRefused(
      poolClient.use(this.request.target.site, 'query', async (session) => {
        if ((await session.origin?.(partial.target, poolClient.caller))?.id !== partial.id) return;
        await session.remove(partial.target, poolClient.caller);
        poolClient.caller.warn(`${partial.target} failed its check, and has been deleted from the store.`);
      }),
    );
  }

  /** Deletes the partial file and its journal entry. */
  async discard(poolClient: PoolClient): Promise<void> {
    const { partial } = this;
    // If the half-written file is under its final name, delete it only if this transfer created it. Otherwise leave
    // both the file and its journal entry. The entry makes the next try replace the file regardless of `overwrite`.
    if (
      !partial ||
      (isVisibleWhileWritten(partial) && (partial === this.inherited || partial.replaces !== undefined))
    )
      return;
    await clearDeliveryId(partial, this.journal);
    try {
      await poolClient.use(this.request.target.site, 'query', (session) =>
        discardPartial(session, partial, poolClient.caller),
      );
    } catch (error) {
      if (!hasCode(error, 'permission-denied', 'refused', 'unsupported')) throw error;
      // Log a warning instead of failing. If the account cannot see files, Towline cannot tell whether the partial
      // file was ever created.
      if (!usesFinalName(partial))
        poolClient.caller.warn(
          `${partial.path} could not be deleted. \`atomic: false\` on the site avoids such files.`,
        );
    }
    await this.forget();
  }

  async forget(): Promise<void> {
    const { partial } = this;
    this.partial = undefined;
    if (partial) await this.journal.forget(partial);
  }

  /**
   * Cleans up after a failed transfer. The partial file is kept if a later try can use it. Otherwise it is deleted,
   * provided that the server is still reachable.
   */
  async cleanUpAfterFailure(baseClient: PoolClient, error: TowlineError): Promise<void> {
    const { partial } = this;
    if (!partial) return;
    const mayBeRetried = error.retryable || error.code === 'interrupted';
    // A timeout or cancellation can happen while the rename is in flight. The journal entry is then the only sign
    // that the file may have arrived. The same holds if an earlier try's folder could not be looked into.
    const isUndecided =
      hasCode(error, 'time-limit', 'canceled') || (partial === this.inherited && error.code === 'in-the-way');
    const mayHaveArrived = partial.deliveryId !== undefined && isUndecided;
    const keep =
      error.wholeSite || mayHaveArrived || (mayBeRetried && (partial.resumable || partial.verified === true));
    const trace = (failure: unknown): void => baseClient.caller.trace(`! ${toTowlineError(failure).message}`);
    if (!keep)
      await this.discard(baseClient.withSignal(AbortSignal.timeout(CLEANUP_TIMEOUT_MS))).catch(trace);
    // A request that was sent before the connection broke may still create the partial file on the server later. So
    // the journal entry is kept even if the file has just been deleted.
    const mayAppear = mayBeRetried && !isLocal(this.request.target) && !usesFinalName(partial);
    if (keep || mayAppear) await this.journal.save(partial, true).catch(trace);
  }

  /**
   * Returns a partial path that is not in use. A name without the random id could belong to someone else's file,
   * which must not be overwritten.
   */
  private async findUnusedPath(
    poolClient: PoolClient,
    place: Place,
    id: string,
    { naming, reserve }: PartialFileOptions,
  ): Promise<string> {
    const plain = { site: place.site, path: partialPath(place, naming, id) };
    if (naming === 'final' || plain.path.includes(id)) return plain.path;
    const isFree =
      plain.path !== place.path && reserve(plain) && !(await unlessRefused(poolClient.stat(plain)));
    return isFree ? plain.path : partialPath(place, naming, id, true);
  }

  /** True if the partial file is a copy of this version of the source. */
  isOfVersion(entry: Entry): boolean {
    return this.partial?.source === this.sourceVersion(entry);
  }

  isCopyOf(entry: Entry, { path }: Place): boolean {
    return this.isOfVersion(entry) && this.partial?.target === path;
  }

  private sourceVersion(entry: Entry): string {
    return `${placeKey(this.request.source)} ${formatJournalVersion(entry)}`;
  }
}
