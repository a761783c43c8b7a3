import { markHandled } from '../../async/parallel.js';
import { toTowlineError, hasCode, isRefusal, TowlineError, unlessRefused } from '../../errors/error.js';
import type { Throttle } from '../bandwidth.js';
import type { FolderCache } from '../folder-cache.js';
import { describePlace, describeSite, isLocal, parentOf, type Entry, type Place } from '../place.js';
import type { PoolClient } from '../pools/pool-client.js';
import type { Session } from '../protocols/session.js';
import type { QueuedTransfer } from '../transfer-queue.js';
import type { Destination } from './destination.js';
import type { MailboxCopy } from './mailbox/mailbox-copy.js';
import type { CopyProgress, EndCapabilities } from './methods/copy-context.js';
import { CopyAttempt } from './methods/copy.js';
import { wasCommitted, commit } from './partial/commit.js';
import { usesFinalName, type PartialFile, type PartialJournal } from './partial/journal.js';
import type { PartialNaming } from './partial/partial-names.js';
import type { PartialTransfer } from './partial/partial-transfer.js';
import { acceptsName, findAlteredName, isRenameForbidden, isPartialFileGone } from './partial/probes.js';
import { namingsToTry, takenByServerError, type UploadNaming } from './partial/upload-naming.js';
import { mayReplace, replaceableVersion, type TransferRequest } from './request.js';

/** The shared services of the engine that a transfer uses. */
export interface TransferDependencies {
  readonly journal: PartialJournal;
  readonly folders: FolderCache;
  readonly throttles: readonly Throttle[];
  readonly naming: UploadNaming;
  /** Claims a file name. Returns false if another Towline transfer is about to use that name. */
  readonly reserve: (place: Place) => boolean;
  readonly rescueFolder: string;
}

/** The inputs of one try at writing a file. */
interface WriteAttempt {
  readonly poolClient: PoolClient;
  readonly entry: Entry;
  readonly destination: Destination;
  readonly can: EndCapabilities;
  readonly naming: PartialNaming;
  /** True if the account cannot see the destination folder or the files in it. */
  readonly isBlind: boolean;
}

/** Writes one file under a partial name that the server accepts, and then renames it to its final name. */
export class FileWriter {
  /** The number of bytes sent. For a resumed transfer this excludes the bytes that were already there. */
  bytesSent = 0;
  private folderRechecked = false;
  /** The style of temporary name to use on the next try. Set only after the server has refused a different style. */
  private fallbackNaming: PartialNaming | undefined;
  /**
   * Set only if this file is the trial upload. The trial is the first upload to an account: it finds out which
   * style of temporary name the server accepts, while other uploads wait. Calling this function ends the trial.
   */
  private endTrial: (() => void) | undefined;
  private progress: CopyProgress | undefined;

  constructor(
    private readonly request: TransferRequest,
    private readonly transfer: QueuedTransfer,
    private readonly partialTransfer: PartialTransfer,
    private readonly mailboxCopy: MailboxCopy,
    private readonly dependencies: TransferDependencies,
  ) {}

  /**
   * If this is the trial upload, which tests what partial names the server accepts, lets the waiting uploads start.
   */
  close(): void {
    this.endTrial?.();
    this.endTrial = undefined;
  }

  /** True if the file would be written directly under its final name. */
  writesInPlace({ verdict, place }: Destination): boolean {
    const naming = this.fallbackNaming ?? this.dependencies.naming.forFolder(parentOf(place).path);
    return verdict === 'resume' || this.partialTransfer.partial?.path === place.path || naming === 'final';
  }

  /**
   * Creates the destination folder. A refusal is returned instead of thrown, because an upload-only account may not
   * see a folder that exists. The refusal is only reported if the write fails too.
   */
  async makeFolder(
    poolClient: PoolClient,
    { place, existing }: Destination,
  ): Promise<TowlineError | undefined> {
    try {
      if (!existing) await this.dependencies.folders.ensure(poolClient, parentOf(place));
      return undefined;
    } catch (error) {
      if (isRefusal(error) && !hasCode(error, 'not-found')) return toTowlineError(error);
      throw error;
    }
  }

  /** Writes the file and gives it its final name. Returns the hashes that were computed on the way. */
  async write(
    poolClient: PoolClient,
    entry: Entry,
    destination: Destination,
    folderError: TowlineError | undefined,
  ): Promise<Pick<PartialFile, 'hash' | 'hashes'>> {
    const { source, target } = this.request;
    const [from, to] = await Promise.all([
      poolClient.capabilities(source.site),
      poolClient.capabilities(target.site),
    ]);
    if (!from.readsAgain) await this.request.beforeCollecting?.();
    const attempt = {
      ...{ poolClient, entry, destination, can: { from, to } },
      naming: await this.chooseNaming(poolClient, destination, to),
      isBlind: destination.isHidden === true || folderError !== undefined,
    };
    try {
      if (!(await this.finishClosedFile(attempt))) await this.writeOnce(attempt);
    } catch (error) {
      if (this.progress && !hasCode(error, 'connection-lost', 'timeout'))
        this.progress.sizesAtClose = undefined;
      if (!isRefusal(error) && !hasCode(error, 'bad-name')) throw error;
      if (!(await this.wasCommittedByServer(attempt)))
        throw await this.chooseErrorAfterRefusal(toTowlineError(error), attempt, folderError);
    }
    const { partial } = this.partialTransfer;
    // Remember that the server accepts this style of temporary name. Skip links, which prove nothing about the names
    // of files. Also skip a file that was written under its final name although no temporary name had been refused,
    // as happens when an existing file is resumed.
    if (entry.type !== 'link' && (attempt.naming !== 'final' || this.fallbackNaming))
      this.dependencies.naming.recordSuccess(
        parentOf(destination.place).path,
        attempt.naming,
        attempt.isBlind,
      );
    this.close();
    // An object's journal entry stays until the result is recorded, because it has the id that shows its arrival.
    if (partial?.appearsWhole) partial.verified = true;
    else if (partial && usesFinalName(partial)) await this.partialTransfer.forget();
    return { hash: partial?.hash, hashes: partial?.hashes };
  }

  private async chooseNaming(
    poolClient: PoolClient,
    destination: Destination,
    can: EndCapabilities['to'],
  ): Promise<PartialNaming> {
    const { naming } = this.dependencies;
    const { place } = destination;
    if (!place.site.atomic || can.atomicWrites || can.rename === 'no') return 'final';
    naming.assertNoPartialFileTaken();
    if (can.rename === 'unknown')
      this.endTrial ??= await naming.waitForNamingOrTrial(parentOf(place).path, poolClient.caller.signal);
    if (!this.writesInPlace(destination))
      return this.fallbackNaming ?? naming.forFolder(parentOf(place).path);
    return 'final';
  }

  /**
   * Finishes an upload whose previous try lost the connection just after the server had confirmed the whole file.
   * The uploaded file is renamed to its final name, because sending it again could deliver it twice. Returns false
   * if the file still has to be written.
   */
  private async finishClosedFile(attempt: WriteAttempt): Promise<boolean> {
    const { poolClient, entry, destination } = attempt;
    const { partialTransfer, progress, request } = this;
    const { partial } = partialTransfer;
    if (!progress?.sizesAtClose || !partial || !partialTransfer.isCopyOf(entry, destination.place))
      return false;
    const sizes = progress.sizesAtClose;
    progress.wasClosed = true;
    return poolClient.use(destination.place.site, 'query', async (to) => {
      const stored = await unlessRefused(to.stat(partial.path, poolClient.caller));
      const isUnchecked = request.verify === 'hash' || (request.checksum !== undefined && !partial.hashes);
      const isDoubtful =
        stored && (isUnchecked || (stored.size !== undefined && !sizes.includes(stored.size)));
      if (isDoubtful) return false;
      await this.finish(attempt, to, partial);
      return true;
    });
  }

  private async writeOnce(attempt: WriteAttempt): Promise<void> {
    this.progress = undefined;
    const { poolClient, entry, destination, can, naming } = attempt;
    const { request, dependencies, partialTransfer } = this;
    const done = await partialTransfer.prepare(poolClient, entry, destination, {
      naming,
      can,
      reserve: dependencies.reserve,
    });
    const partial = partialTransfer.partial as PartialFile;
    if (done.length === 0 && partial.uploadId === undefined) this.bytesSent = 0;
    if (naming === 'template')
      await unlessRefused(
        dependencies.folders.ensure(poolClient, parentOf({ ...destination.place, path: partial.path })),
      );
    // An upload-only account might be unable to rename or delete the partial file, so test renaming before creating
    // it.
    if (this.endTrial && attempt.isBlind && !usesFinalName(partial)) {
      const { site } = destination.place;
      if (await poolClient.use(site, 'query', (to) => isRenameForbidden(to, partial, poolClient.caller))) {
        await partialTransfer.forget();
        throw this.fallBack(attempt, 'next', 'The account may not rename files');
      }
    }
    const journaled = markHandled(dependencies.journal.save(partial));
    const finish = (to: Session): Promise<void> => this.finish(attempt, to, partial);
    if (entry.type === 'link') return journaled.then(() => this.copyLink(attempt, partial));
    // Keep the mode of the file that is replaced, so that the new file is not readable by more users than the old
    // one.
    const isLocalCopy = isLocal(request.source) && isLocal(destination.place);
    const mode = request.mode ?? destination.existing?.mode ?? (isLocalCopy ? entry.mode : undefined);
    const { transfer, mailboxCopy } = this;
    const onSent = (bytes: number): void => void (this.bytesSent += bytes);
    const context = {
      ...dependencies,
      request,
      entry,
      can,
      partial,
      done,
      mode,
      replaces: replaceableVersion(request, destination.existing),
      journaled: journaled,
      transfer,
      mailboxCopy: mailboxCopy,
      onSent,
      onPartStored: () => (partialTransfer.progress += 1),
    };
    const copy = new CopyAttempt(poolClient, context, finish);
    this.progress = copy.progress;
    await copy.run();
  }

  /** Marks the partial file as verified in the journal, and renames it to its final name. */
  private async finish(attempt: WriteAttempt, to: Session, partial: PartialFile): Promise<void> {
    const { request, dependencies } = this;
    const { caller } = attempt.poolClient;
    const { place, existing } = attempt.destination;
    if (partial.appearsWhole) return;
    if (usesFinalName(partial)) return this.warnOfFinalName(attempt);
    // Check that the partial file still exists before marking it as verified in the journal. After that mark, Towline
    // would take a missing partial file as proof that the rename had succeeded.
    if (
      this.endTrial &&
      this.progress &&
      !attempt.can.to.ranges &&
      (await isPartialFileGone(to, partial, caller))
    )
      throw new TowlineError('not-found', `${partial.path} is gone`);
    const protectsFiles = request.overwrite !== 'changed' && request.overwrite !== 'always';
    const shouldRecheckTarget = (protectsFiles && !existing) || request.replaces !== undefined;
    const now = shouldRecheckTarget ? await to.stat(place.path, caller) : undefined;
    if (now && (!existing || !mayReplace(request, now)))
      throw new TowlineError(
        'fallback',
        `${describePlace(place)} changed during the transfer; deciding again`,
      );
    caller.signal.throwIfAborted();
    Object.assign(partial, { verified: true, deliveryId: request.deliveryId });
    const journaled = markHandled(dependencies.journal.save(partial));
    // Wait for the journal entry to be saved only if sending the file twice would do harm. After a crash, it is safe
    // to repeat a copy that overwrites its destination and has no `deliveryId`.
    if (protectsFiles || request.deliveryId !== undefined) await journaled;
    if (!(await commit(to, partial, { journaled, size: attempt.entry.size }, caller))) {
      partial.verified = false;
      throw this.fallBack(attempt, 'final', `Nothing can be renamed in ${describePlace(parentOf(place))}`);
    }
    if (request.move || request.lastCopy) await to.flushFolder?.(parentOf(place).path);
  }

  private warnOfFinalName({ poolClient, destination, can }: WriteAttempt): void {
    const { place, verdict } = destination;
    if (!place.site.atomic && verdict !== 'resume') return;
    const folder = parentOf(place);
    const isServerLimitation =
      (this.fallbackNaming ?? this.dependencies.naming.forFolder(folder.path)) === 'final';
    const why =
      verdict === 'resume'
        ? '`overwrite` says resume'
        : isServerLimitation || can.to.rename === 'no'
          ? 'the server cannot rename there, or refuses partial names'
          : 'an earlier try began that way';
    poolClient.caller.warn(
      `Files in ${describePlace(folder)} are written under their final names, so others may see them half-written: ${why}.`,
    );
  }

  /**
   * Called after the server has refused a request, to check whether the completely written partial file still
   * exists. Returns true if the server itself has renamed the file to its final name. Throws if the server has
   * removed the file.
   */
  private async wasCommittedByServer({
    poolClient,
    entry,
    destination,
    isBlind,
  }: WriteAttempt): Promise<boolean> {
    const { partialTransfer, request } = this;
    const { partial } = partialTransfer;
    const { place } = destination;
    if (!partial || usesFinalName(partial) || !this.progress?.wasClosed || this.progress.sourceFailed)
      return false;
    const { caller } = poolClient;
    const outcome = await poolClient.use(place.site, 'query', async (to) => {
      if (!(await isPartialFileGone(to, partial, caller))) return 'there';
      const expected = { size: request.text ? undefined : entry.size, mayBeCollected: false };
      return (await wasCommitted(to, partial, expected, caller)) ? 'arrived' : 'gone';
    });
    if (outcome !== 'gone') return outcome === 'arrived';
    const alteredPath = await poolClient.use(place.site, 'small', (to) =>
      findAlteredName(to, partial, caller),
    );
    await partialTransfer.forget();
    if (alteredPath !== undefined) {
      await poolClient.use(place.site, 'query', (to) => unlessRefused(to.remove(alteredPath, caller)));
      throw new TowlineError(
        'bad-name',
        `Cannot use the name ${JSON.stringify(place.path)}: this server would change it`,
      );
    }
    // The partial file is gone. Normally that means that the server collects files before they have their final name.
    // Do not draw that conclusion if the destination is the local disk, or if the whole folder is gone.
    if (isLocal(place) || (!isBlind && !(await poolClient.stat(parentOf(place)).catch(() => true))))
      return false;
    this.dependencies.naming.recordPartialFileTaken();
    throw takenByServerError(
      place.site,
      `${describeSite(place.site)} took ${describePlace(place)} away under its partial name ${partial.path}, before Towline could give it its name`,
    );
  }

  /**
   * Chooses the error to throw after the server has refused a request. If there is another approach to try, the
   * result is a `fallback` error, which restarts the transfer.
   */
  private async chooseErrorAfterRefusal(
    error: TowlineError,
    attempt: WriteAttempt,
    folderError: TowlineError | undefined,
  ): Promise<TowlineError> {
    const { poolClient, destination, naming } = attempt;
    const { partial } = this.partialTransfer;
    if (
      !folderError &&
      !this.folderRechecked &&
      hasCode(error, 'not-found', 'permission-denied', 'refused')
    ) {
      // The error does not say what is missing: the source file, or the destination folder. Clear the cache of
      // existing folders and retry once, so that both are checked again.
      this.folderRechecked = true;
      this.dependencies.folders.forgetAll();
      return new TowlineError('fallback', `${error.message}. Looking again`);
    }
    const { site } = destination.place;
    const { sourceFailed = true, wasClosed } = this.progress ?? {};
    const mayBeTheName =
      partial && !sourceFailed && !wasClosed && !hasCode(error, 'not-found', 'unsupported');
    if (!mayBeTheName || isLocal(destination.place) || naming === 'final') return folderError ?? error;
    if (naming === 'template') {
      const cure = "Check the site's `partial_name`, and the account's rights in that folder.";
      return new TowlineError(error.code, error.message, { cure });
    }
    if (await poolClient.use(site, 'small', (to) => acceptsName(to, partial.path, poolClient.caller)))
      return error;
    await this.partialTransfer.forget();
    return this.fallBack(attempt, 'next', error.message);
  }

  /**
   * Switches to the next kind of partial name, or to writing under the final name. Returns the `fallback` error
   * that restarts the transfer.
   */
  private fallBack({ naming, destination }: WriteAttempt, to: 'next' | 'final', why: string): TowlineError {
    const namings = namingsToTry(destination.place.site);
    this.fallbackNaming = to === 'final' ? to : (namings[namings.indexOf(naming) + 1] ?? 'final');
    const name = this.fallbackNaming === 'final' ? 'the final name' : 'another partial name';
    return new TowlineError('fallback', `${why}. Trying ${name}`);
  }

  private async copyLink(attempt: WriteAttempt, partial: PartialFile): Promise<void> {
    const { poolClient, can } = attempt;
    const { source, target } = this.request;
    const pointsTo = await poolClient.use(source.site, 'query', async (from) =>
      from.readLink?.(source.path, poolClient.caller),
    );
    await poolClient.use(target.site, 'small', async (to) => {
      if (pointsTo === undefined || !to.makeLink) {
        const cure =
          'Links can be kept between local folders and SFTP only. Set `links` to follow or ignore.';
        throw new TowlineError('unsupported', `Cannot keep the link ${describePlace(source)}`, { cure });
      }
      await to.makeLink(partial.path, pointsTo, poolClient.caller);
      if (can.to.renamesLinks || usesFinalName(partial)) return this.finish(attempt, to, partial);
      // This server cannot rename links, so delete the existing file and create the link again under the final name.
      // Deleting first is safe, because the link just created under a temporary name proves that links can be created
      // here.
      await to.remove(partial.path, poolClient.caller);
      await unlessRefused(to.remove(partial.target, poolClient.caller));
      await to.makeLink(partial.target, pointsTo, poolClient.caller);
      await this.partialTransfer.forget();
    });
  }
}
