import { toTowlineError, hasCode, isRefusal, TowlineError, unlessRefused } from '../../errors/error.js';
import { isSameVersion } from '../file-version.js';
import { describePlace, isLocal, type Entry, type Place } from '../place.js';
import type { PoolClient } from '../pools/pool-client.js';
import type { QueuedTransfer } from '../transfer-queue.js';
import { chooseDestination, assertNotSameFile, type Destination } from './destination.js';
import { FileWriter, type TransferDependencies } from './file-writer.js';
import { MailboxCopy } from './mailbox/mailbox-copy.js';
import { rescueDownload } from './mailbox/rescue-folder.js';
import { isVisibleWhileWritten, removeIfThere } from './partial/journal.js';
import { PartialTransfer } from './partial/partial-transfer.js';
import {
  hashesWantedBy,
  mayReplace,
  type TransferRecorder,
  type TransferRequest,
  type TransferResult,
} from './request.js';
import { MIN_SPLIT_BYTES } from './sizes.js';

/** Copies or moves one file to its destination, and retries as often as the site's retry policy allows. */
export class FileTransfer {
  private readonly partialTransfer: PartialTransfer;
  private readonly mailboxCopy: MailboxCopy;
  private readonly writer: FileWriter;
  private tries = 0;
  private hasCheckedEarlierRead = false;
  private copyResult: TransferResult | undefined;
  private copyRecorded: Promise<void> | undefined;

  constructor(
    private readonly request: TransferRequest,
    private readonly transfer: QueuedTransfer,
    private readonly dependencies: TransferDependencies,
  ) {
    this.partialTransfer = new PartialTransfer(request, dependencies.journal);
    this.mailboxCopy = new MailboxCopy(request, dependencies.rescueFolder);
    this.writer = new FileWriter(request, transfer, this.partialTransfer, this.mailboxCopy, dependencies);
  }

  /**
   * Performs the transfer. The file's journal entry is kept until `record` has stored the result, so that a crash
   * in between cannot cause the file to be sent twice.
   */
  async run(baseClient: PoolClient, record?: TransferRecorder): Promise<TransferResult> {
    try {
      const result = await this.withRescue(baseClient);
      await record?.(result);
      if (this.partialTransfer.partial?.verified) await this.partialTransfer.forget();
      await this.mailboxCopy.discard();
      return result;
    } finally {
      await this.mailboxCopy.close();
    }
  }

  /**
   * Performs the transfer. If the file was read from a mailbox (a server that hands out each file only once) and
   * cannot be delivered, it is saved in the rescue folder.
   */
  private async withRescue(baseClient: PoolClient): Promise<TransferResult> {
    const { mailboxCopy, request } = this;
    let result: TransferResult;
    try {
      if (!request.dryRun) await mailboxCopy.restore();
      result = await this.withRetry(baseClient);
    } catch (thrown) {
      if (this.copyResult) await mailboxCopy.discard();
      throw await mailboxCopy.rescue(toTowlineError(thrown));
    } finally {
      this.writer.close();
    }
    if (mailboxCopy.retained && (result.outcome === 'kept' || result.outcome === 'deferred')) {
      const notSent = `${describePlace(request.source)} was not sent, because ${result.reason}`;
      throw await mailboxCopy.rescue(new TowlineError('file-rescued', notSent));
    }
    const keptAt = mailboxCopy.retained && mailboxCopy.isSourceGone ? request.keepAt?.() : undefined;
    if (keptAt) await mailboxCopy.keepAt(keptAt);
    return keptAt ? { ...result, keptAt } : result;
  }

  private async withRetry(baseClient: PoolClient): Promise<TransferResult> {
    const { request, transfer } = this;
    const { source, target } = request;
    const sites = [source.site, target.site];
    const maySplit =
      (request.entry.size ?? 0) >= MIN_SPLIT_BYTES &&
      sites.every((site) => baseClient.maySupportRanges(site));
    if (maySplit && !request.dryRun) for (const site of sites) baseClient.warmUp(site);
    if (!request.dryRun) await this.partialTransfer.takeOverEarlier();
    try {
      return await transfer.runPausable((signal) => {
        const poolClient = baseClient.withSignal(signal, transfer.priority);
        return poolClient.withRetry(
          (isLocal(target) ? source : target).site,
          () => this.attempt(poolClient),
          () => this.partialTransfer.progress,
        );
      });
    } catch (thrown) {
      const error = toTowlineError(thrown);
      const partialName = this.partialTransfer.partial?.path;
      await this.partialTransfer.cleanUpAfterFailure(baseClient, error);
      throw partialName
        ? error.reworded(error.message.replace(`write ${partialName}`, `write ${describePlace(target)}`))
        : error;
    }
  }

  private async attempt(poolClient: PoolClient): Promise<TransferResult> {
    const { request } = this;
    try {
      this.copyResult ??= await this.transferOnce(poolClient);
    } catch (error) {
      this.partialTransfer.wasAnswerLost = hasCode(error, 'connection-lost', 'timeout');
      await this.mailboxCopy.retainDownload();
      if (hasCode(error, 'verify-failed')) await this.partialTransfer.removeBadObject(poolClient);
      if (hasCode(error, 'verify-failed', 'checksum-mismatch', 'source-changed'))
        await this.partialTransfer.discard(poolClient);
      if (!request.pinned || !hasCode(error, 'source-changed')) throw error;
      return this.createResult('deferred', 'it changed while it was being sent');
    }
    if (!request.move || this.copyResult.outcome !== 'copied') return this.copyResult;
    if (!request.dryRun) {
      await (this.copyRecorded ??= request.onCopied?.(this.copyResult));
      await this.removeSource(poolClient, this.copyResult);
    }
    return { ...this.copyResult, outcome: 'moved' };
  }

  private async transferOnce(poolClient: PoolClient): Promise<TransferResult> {
    const { request, dependencies } = this;
    if (!this.hasCheckedEarlierRead) await this.recoverEarlierRead(poolClient);
    const entry = this.mailboxCopy.retained?.entry ?? (await this.refreshSourceEntry(poolClient));
    if (!entry || (request.pinned && !isSameVersion(request.entry, entry))) {
      await this.partialTransfer.discard(poolClient);
      if (request.pinned)
        return this.createResult(
          'deferred',
          entry ? 'it has changed since it was seen' : 'it is no longer there',
        );
      throw new TowlineError('not-found', `Cannot read ${describePlace(request.source)}: it does not exist`);
    }
    const committedPlace = await this.partialTransfer.findEarlierCommit(poolClient, entry);
    if (committedPlace)
      return {
        ...this.createResult('copied', 'it had arrived before the interruption', committedPlace, entry),
        hashes: this.partialTransfer.partial?.hashes,
      };

    // An earlier try may have left a half-written file under the final name. Always replace that file, whatever the
    // `overwrite` setting says.
    const unfinished =
      this.partialTransfer.partial && isVisibleWhileWritten(this.partialTransfer.partial)
        ? { site: request.target.site, path: this.partialTransfer.partial.target }
        : undefined;
    const destination: Destination = unfinished
      ? { place: unfinished, verdict: 'overwrite', reason: 'an earlier try was cut off' }
      : await chooseDestination(poolClient, request, entry, dependencies.reserve);
    const { verdict, reason, place } = destination;
    if (!mayReplace(request, destination.existing)) {
      await this.partialTransfer.discard(poolClient);
      return this.createResult('deferred', 'the destination has changed since it was seen', place, entry);
    }
    if (verdict === 'same' || verdict === 'skip') {
      await this.partialTransfer.discard(poolClient);
      return this.createResult(verdict === 'same' ? 'unchanged' : 'kept', reason, place, entry);
    }
    if (request.dryRun) return this.createResult('copied', reason, place, entry);

    const folderError = await this.writer.makeFolder(poolClient, destination);
    if (this.writer.writesInPlace(destination) || request.move || request.lastCopy)
      await assertNotSameFile(poolClient, request.source, entry, destination, dependencies.journal);
    if (request.move && (await this.tryMoveByRename(poolClient, place)))
      return this.createResult('moved', reason, place, entry);
    const hashes = await this.writer.write(poolClient, entry, destination, folderError);
    return { ...this.createResult('copied', reason, place, entry), ...hashes };
  }

  /**
   * Reuses the local copy of the source, if an earlier transfer downloaded the whole file but did not deliver it.
   * The source is not opened again. On a server that hands out each file only once, a second download would use up
   * a newer file of the same name.
   */
  private async recoverEarlierRead(poolClient: PoolClient): Promise<void> {
    const { mailboxCopy, partialTransfer } = this;
    const { source, entry } = this.request;
    const download = mailboxCopy.retained
      ? undefined
      : await partialTransfer.findFinishedDownload(poolClient);
    if (mailboxCopy.retained ?? download) {
      const current = await unlessRefused(poolClient.stat(source));
      const isNewerRequest =
        current && isSameVersion(entry, current) && download && !partialTransfer.isOfVersion(current);
      if (isNewerRequest) await rescueDownload(download, this.dependencies.rescueFolder, poolClient.caller);
      else if (download) mailboxCopy.recordDownload(download.path, entry);
      mailboxCopy.isSourceGone = !current || !isSameVersion(entry, current);
      await mailboxCopy.retainDownload();
    }
    this.hasCheckedEarlierRead = true;
  }

  /**
   * Returns the source's metadata. The server is asked again if the known entry is imprecise or may be out of date.
   */
  private async refreshSourceEntry(poolClient: PoolClient): Promise<Entry | undefined> {
    const { source, entry, pinned, dryRun } = this.request;
    const isImprecise = entry.precision > 1000 || entry.modified === undefined || entry.size === undefined;
    const mayBeStale = this.tries++ > 0 || (pinned === true && !dryRun);
    if (entry.type === 'link' || (!isImprecise && !mayBeStale)) return entry;
    try {
      // In a dry run, the source may be a file that an earlier step of the rule only pretended to create. If the file
      // does not exist, use the metadata from the request.
      return (await poolClient.stat(source)) ?? (dryRun ? entry : undefined);
    } catch (error) {
      // Some accounts may download a file but not stat it. The read will show whether the file exists.
      if (isRefusal(error) && !isLocal(source)) return entry;
      throw error;
    }
  }

  /** Tries to carry out a move within one account as a rename. Returns false if the file has to be copied instead. */
  private async tryMoveByRename(poolClient: PoolClient, place: Place): Promise<boolean> {
    const { source, entry, text, mode, keepTime } = this.request;
    const needsCopy =
      text === true || mode !== undefined || keepTime === false || hashesWantedBy(this.request).length > 0;
    if (needsCopy || !poolClient.isSameAccount(source.site, place.site)) return false;
    const { rename, renamesLinks, atomicWrites } = await poolClient.capabilities(place.site);
    // An object store renames in two steps. Only the journal of a copy keeps a kill between them from delivering twice.
    if (atomicWrites && this.request.deliveryId !== undefined) return false;
    if (rename === 'no' || (entry.type === 'link' && !renamesLinks)) return false;
    try {
      await poolClient.use(place.site, 'query', (session) =>
        session.rename(source.path, place.path, poolClient.caller, entry.size),
      );
    } catch (error) {
      if (toTowlineError(error).retryable) throw error;
      return false;
    }
    await this.partialTransfer.discard(poolClient);
    return true;
  }

  private async removeSource(poolClient: PoolClient, { entry, target }: TransferResult): Promise<void> {
    const { source } = this.request;
    await poolClient.use(source.site, 'query', async (session) => {
      const statSource = (): Promise<Entry | undefined> => session.stat(source.path, poolClient.caller);
      const current =
        entry.type === 'link'
          ? entry
          : await (isLocal(source) ? statSource() : this.statAfterReading(poolClient, statSource));
      if (current && !isSameVersion(entry, current)) {
        const message = `${describePlace(source)} changed after it was copied, so it was not deleted`;
        throw new TowlineError('source-changed', message, { retryable: false });
      }
      try {
        if (current) await removeIfThere(session, source.path, poolClient.caller, current.version);
      } catch (thrown) {
        const error = toTowlineError(thrown);
        throw error.reworded(
          `It was copied to ${describePlace(target)}, but its source remains. ${error.message}`,
        );
      }
    });
  }

  /**
   * Stats the source after it has been read. A server that hands out each file only once may refuse the stat from
   * then on. In that case, this logs a warning and returns undefined.
   */
  private async statAfterReading(
    poolClient: PoolClient,
    statSource: () => Promise<Entry | undefined>,
  ): Promise<Entry | undefined> {
    const { source } = this.request;
    const { readsAgain } = await poolClient.capabilities(source.site);
    return statSource().catch((error: unknown) => {
      if (readsAgain || !isRefusal(error)) throw error;
      poolClient.caller.warn(
        `${describePlace(source)} cannot be looked at since it was fetched, so it is not deleted.`,
      );
      return undefined;
    });
  }

  private createResult(
    outcome: TransferResult['outcome'],
    reason: string,
    target = this.request.target,
    entry = this.request.entry,
  ): TransferResult {
    return { outcome, reason, target, entry, bytes: this.writer.bytesSent };
  }
}
