// Copies or moves one file, and keeps its delivery records up to date. The transfer actions and `rename` use this.
import { isSameVersion } from '../../engine/file-version.js';
import {
  baseName,
  describePlace,
  isLocal,
  isSameAccount,
  joinPath,
  parentPath,
  type Entry,
  type Place,
} from '../../engine/place.js';
import { withNumberSuffix } from '../../engine/transfer/destination.js';
import type { OverwritePolicy } from '../../engine/transfer/overwrite.js';
import type { TransferRequest, TransferResult } from '../../engine/transfer/request.js';
import type { FlowFile } from '../../rules/templates/variables.js';
import { DAY } from '../../time/zone.js';
import type { StepContext } from '../action.js';
import type { StepFileResult } from '../for-each-file.js';
import { mailboxCopyPlace } from './collected-files.js';

/** Where and how `sendFile` sends a file, and the callbacks that receive the result. */
export interface SendFileOptions extends Pick<
  TransferRequest,
  'verify' | 'mode' | 'text' | 'move' | 'keepTime' | 'hashWith' | 'checksum'
> {
  readonly target: Place;
  /** The relative path that the copied file has when it is passed to later steps. */
  readonly relative: string;
  /** True if later steps get the copy instead of the source file. */
  readonly handsOnCopy?: boolean;
  /** The step's `overwrite` setting, or undefined if the rule does not give one. */
  readonly overwrite: OverwritePolicy | undefined;
  /**
   * Called after the copy has arrived. The file is recorded as delivered only when the returned promise has
   * resolved.
   */
  readonly onArrival?: (arrival: TransferResult) => Promise<void>;
  /**
   * Receives the transfer's result, and the file to pass to the next step. Called before the engine removes the
   * transfer from the transfer journal.
   */
  readonly onResult: (result: StepFileResult, next: FlowFile | undefined) => Promise<void>;
}

function describeCopy(
  file: FlowFile,
  { relative, move, text, keepTime }: SendFileOptions,
  { target, entry }: TransferResult,
): FlowFile {
  // A renamed file keeps its modification time. A copied file may get a different time, so the next step has to read
  // the copy's metadata again. An object store renames by copying.
  const isRenamed = move === true && isSameAccount(file.place, target) && !target.site.s3;
  const keepsTime = isRenamed && !text && keepTime !== false;
  const modified = keepTime === false ? Date.now() : entry.modified;
  return {
    place: target,
    relative: joinPath(parentPath(relative), baseName(target.path)),
    entry: keepsTime
      ? entry
      : { ...entry, modified, size: text ? undefined : entry.size, version: undefined, precision: DAY },
    // A local copy is hashed again if a later step needs that, because a program may have edited it by then.
    hashes: text === true || isLocal(target) ? undefined : file.hashes,
    isUnseen: true,
    changed: file.changed,
    archive: file.archive,
  };
}

/**
 * Finds a file that was renamed just before its move was interrupted. Looks at `target`, and at the same name with
 * a number added. Returns undefined if the file is not found, which means that the recipient has already picked up
 * the file.
 */
async function findMovedFile(
  { entry }: FlowFile,
  target: Place,
  { engine }: StepContext,
): Promise<Place | undefined> {
  let found: Place | undefined;
  for (let number = 0; ; number++) {
    const place = number === 0 ? target : withNumberSuffix(target, number);
    const there: Entry | undefined = await engine.stat(place);
    if (!there) return found;
    if (isSameVersion(target.site.s3 ? { ...entry, modified: undefined } : entry, there)) found = place;
  }
}

/**
 * Decides how to carry out a move. Returns:
 * - 'move' if the file can be moved now.
 * - 'copy' if another rule still needs the source file. The source file is removed later.
 * - undefined if the file must stay where it is. The reason is reported.
 */
async function planMove(
  file: FlowFile,
  options: SendFileOptions,
  context: StepContext,
): Promise<'move' | 'copy' | undefined> {
  const { deliveries, engine } = context;
  const objection = await deliveries.objectionToRemoving(file, {
    isMove: true,
    request: context.removalRequest?.(file),
  });
  if (objection === undefined || objection === 'gone') return 'move';
  if (objection.kind === 'other-rule') return 'copy';
  if (objection.kind === 'pending') deliveries.postpone(file, objection.reason);
  else deliveries.recordLeftOut(file);
  engine.caller[objection.kind === 'undelivered' ? 'warn' : 'inform'](
    `${describePlace(file.place)} stays where it is, because ${objection.reason}.`,
  );
  await options.onResult(
    { outcome: 'kept', reason: objection.reason, target: options.target, bytes: 0 },
    undefined,
  );
  return undefined;
}

/**
 * Reserves the destination name, transfers the file and records it as delivered. Safe to repeat after an
 * interruption.
 */
export async function sendFile(
  file: FlowFile,
  options: SendFileOptions,
  context: StepContext,
): Promise<void> {
  const { engine, deliveries, dryRun } = context;
  const { target, verify, mode, text, keepTime, hashWith, checksum, onResult } = options;
  const operation = options.move ? await planMove(file, options, context) : 'copy';
  const claim = operation && (await deliveries.claimName(file, target, options.overwrite));
  if (operation && !claim)
    await onResult({ outcome: 'kept', reason: 'its name is not free', target, bytes: 0 }, undefined);
  if (!claim) return;

  let arrival: Promise<FlowFile> | undefined;
  const recordArrival = async (result: TransferResult): Promise<FlowFile> => {
    if (!dryRun) await options.onArrival?.(result);
    // The file was copied rather than renamed, so schedule the removal of the source file. If a crash leaves the
    // source file in place, the scheduled removal deletes the file at the end of the run.
    if (options.move && result.outcome !== 'moved') deliveries.removeLater(file, true);
    return deliveries.recordDelivered(file, { ...result, copy: describeCopy(file, options, result) });
  };
  const record = async (result: TransferResult): Promise<void> => {
    const { outcome, reason, bytes } = result;
    const summary = { outcome, reason, target: result.target, bytes };
    if (outcome === 'deferred' || outcome === 'kept') {
      if (outcome === 'kept') deliveries.recordKept(file, reason);
      else await deliveries.recordChanged(file);
      return onResult(summary, outcome === 'kept' ? file : undefined);
    }
    const copy = describeCopy(file, options, result);
    // The record that the file was delivered is stored in the same transaction as the step's result. The exception is
    // when the `onArrival` callback first has to write a marker file, which signals that the file has arrived.
    const recorded = (arrival ??= recordArrival(result));
    if (outcome === 'moved') await recorded.then(() => deliveries.recordRemoved(file, copy));
    const next = await recorded;
    const { keptAt } = result;
    await onResult(
      { ...summary, made: copy },
      keptAt ? await deliveries.recordMailboxCopy(next, keptAt) : next,
    );
  };

  const { wasCutOff, ...claimOptions } = claim;
  const mayBeRenamed = operation === 'move' && isSameAccount(file.place, target) && !dryRun;
  const asMoved = (place: Place): TransferResult => ({
    ...{ outcome: 'moved', target: place, entry: file.entry, bytes: 0 },
    reason: 'it had been moved before the interruption',
  });
  if (mayBeRenamed && wasCutOff) {
    const now = await engine.stat(file.place);
    // A different file may have appeared at the source path since the move was interrupted. Check whether the file
    // there is still the version that was being moved.
    const place =
      now && isSameVersion(file.entry, now) ? undefined : await findMovedFile(file, target, context);
    if (place ?? !now) return record(asMoved(place ?? target));
  }
  await engine.transfer(
    {
      ...{ source: file.place, entry: file.entry, target, verify, mode, text, dryRun, ...claimOptions },
      ...{ keepTime, hashWith, checksum },
      move: operation === 'move',
      pinned: deliveries.isPinned(file),
      keepAt:
        !options.move && !options.handsOnCopy && deliveries.isNeededLater
          ? () => mailboxCopyPlace(file, context)
          : undefined,
      beforeCollecting: () => deliveries.recordMailboxRead(file),
      onCopied: (result) => (arrival = recordArrival(result)).then(() => undefined),
    },
    async (result) => {
      // If the connection drops before the server confirms a rename, the retry finds that the source is gone. Check
      // whether the file has reached the destination.
      const isLost = mayBeRenamed && result.outcome === 'deferred' && !(await engine.stat(file.place));
      const place = isLost ? await findMovedFile(file, target, context) : undefined;
      return record(place ? asMoved(place) : result);
    },
  );
}
