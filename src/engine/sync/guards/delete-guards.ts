// Safety checks on the deletions that a sync plans. If the deletions may be a mistake, the sync stops before changing
// anything.
import { createHash } from 'node:crypto';
import { TowlineError } from '../../../errors/error.js';
import { formatCount } from '../../../text/format.js';
import { describePlace, placeInside } from '../../place.js';
import { incompleteListingError } from '../../walk.js';
import { isConflictCopyOf } from '../conflict-name.js';
import { findEmptiedFolder } from './emptied-folders.js';
import type { MatchedSides } from '../match.js';
import type { SyncPlan } from '../plan.js';
import type { Snapshot } from '../scan.js';
import { otherSide, protectsEdits, SIDES, type PerSide, type Side, type SyncRequest } from '../sides.js';
import { compareFileTimes } from '../times.js';

/** Thrown when work stops before it has changed anything, so that a person can review it. */
export class HeldError extends TowlineError {
  constructor(
    { code, message, cure }: Pick<TowlineError, 'code' | 'message' | 'cure'>,
    /**
     * A hash that identifies the planned deletions and overwritten edits, so that a person can approve exactly that set. Undefined if the
     * problem is not one that an approval can resolve.
     */
    readonly deletionsHash?: string,
  ) {
    super(code, message, { cure, retryable: false });
  }
}

export function missingSourceError({ roots }: Pick<SyncRequest, 'roots'>): TowlineError {
  return new TowlineError('not-found', `Cannot read ${describePlace(roots.source)}: it does not exist`);
}

/**
 * Returns an error if the scan is not a safe basis for a plan: the source is missing, or a listing is incomplete in
 * a sync that has to see every file.
 */
export function checkScanComplete(
  request: SyncRequest,
  snapshots: PerSide<Snapshot>,
): TowlineError | undefined {
  const gaps = SIDES.flatMap((side) => snapshots[side].gaps);
  const { mode, manifest, staged } = request;
  const copiesWhatItSees = mode === 'update' && !manifest && !staged && !protectsEdits(request);
  if (copiesWhatItSees || (mode === 'update' && gaps.length === 0))
    return snapshots.source.missing ? missingSourceError(request) : undefined;
  const error = snapshots.source.missing
    ? missingSourceError(request)
    : gaps.length > 0
      ? incompleteListingError(gaps)
      : undefined;
  return error && new HeldError(error.reworded(`${error.message}. Nothing was changed`));
}

const deletionsOf = (plan: SyncPlan): SyncPlan['removals'] =>
  plan.removals.filter(({ kind }) => kind === 'delete');

/**
 * Creates the error that asks a person to approve the plan's deletions. A run that is waiting for approval stores
 * the hash of these deletions, so the way the hash is computed must not change.
 */
function approvalNeededError(plan: SyncPlan, message: string, cure?: string): HeldError {
  const hash = deletionsOf(plan).reduce(
    (all, step) => all.update(`${step.side} ${step.path}\n`),
    createHash('sha256'),
  );
  return new HeldError(
    new TowlineError('delete-guard', `${message}. Nothing was changed`, { cure }),
    hash.digest('hex'),
  );
}

/**
 * Returns an error if the plan deletes more than `max_delete` allows, or deletes files because the other side is
 * empty or missing. `totals` is the number of files on each side.
 */
export function checkDeleteLimit(
  { roots, maxDelete, mode }: SyncRequest,
  plan: SyncPlan,
  totals: PerSide<number>,
  missing: PerSide<boolean>,
): HeldError | undefined {
  const deletions = deletionsOf(plan);
  for (const side of SIDES) {
    const deleteCount = deletions.filter((step) => step.side === side).length;
    const what = `${deleteCount} of ${formatCount(totals[side], 'file')} in ${describePlace(roots[side])}`;
    const otherRoot = describePlace(roots[otherSide(side)]);
    if (missing[otherSide(side)] && deleteCount > 0) {
      const cure = 'Mount it. To fill it anew, sync once in the mode `update`.';
      return new HeldError({
        code: 'not-found',
        message: `${otherRoot} does not exist any more. Nothing was changed`,
        cure,
      });
    }
    const isEmpty = totals[otherSide(side)] === 0 && deleteCount > 0;
    if (!isEmpty && (deleteCount <= maxDelete.files || deleteCount <= maxDelete.share * totals[side]))
      continue;
    const message = isEmpty
      ? `${otherRoot} is empty, so the sync would delete ${what}`
      : `The sync would delete ${what}, which is more than max_delete`;
    const cure =
      isEmpty && mode === 'two-way'
        ? 'To fill it anew, sync to it once in the mode `update`. To delete the files, pass --force.'
        : undefined;
    return approvalNeededError(plan, message, cure);
  }
  return undefined;
}

/**
 * Returns an error if a folder looks unmounted on one side, and the plan would therefore delete that folder's files
 * on the other side. The check is skipped if the user set `max_delete`. `unmounted` lists the normalized paths of
 * the folders that were mount points at the last sync but no longer are.
 */
export function checkEmptiedFolders(
  request: SyncRequest,
  plan: SyncPlan,
  matched: MatchedSides,
  unmounted: PerSide<readonly string[]>,
): HeldError | undefined {
  const { roots, maxDelete } = request;
  for (const side of maxDelete.isDefault ? SIDES : []) {
    const folder = findEmptiedFolder(side, request, matched, plan, unmounted[side]);
    if (!folder) continue;
    const describe = (each: Side): string =>
      describePlace(placeInside(roots[each], matched.folders.get(folder.key)?.[each] ?? folder.key));
    const state = folder.wasMounted ? 'is no longer mounted' : 'has none of its files any more';
    return approvalNeededError(
      plan,
      `${describe(side)} ${state}, so the sync would delete ${formatCount(folder.deleted, 'file')} in ${describe(otherSide(side))}`,
      'If it is a share or a disk, mount it. To delete the files, pass --force. To allow this every time, set `max_delete`.',
    );
  }
  return undefined;
}

/**
 * Returns an error if the plan deletes some files, and other files have been replaced by older versions. That
 * combination suggests that one side was restored from a backup. Files created after the backup are then missing on
 * that side, although nobody deleted them.
 */
export function checkDeletionsAfterRollback(
  { roots }: SyncRequest,
  plan: SyncPlan,
  { files }: MatchedSides,
  rollbacks: ReadonlyMap<string, Side>,
): HeldError | undefined {
  const older = files.flatMap((file) => {
    const side = rollbacks.get(file.key);
    const found = side && file[side];
    return found ? { ...found, key: file.key, side } : [];
  });
  const [first] = older;
  const deleted = new Set(deletionsOf(plan).map(({ key }) => key));
  if (!first || deleted.size === 0) return undefined;
  // A user may resolve a conflict by renaming "a (conflict …).txt" to "a.txt". To the sync, "a.txt" has then gone
  // back to an older version and the conflict copy has been deleted. No data is lost in this case, so no approval is
  // needed.
  const losesNothing = files.every(
    ({ key, known }) =>
      !deleted.has(key) ||
      older.some(
        ({ side, entry, key: original }) =>
          known &&
          known[side].size === entry.size &&
          compareFileTimes(known[side], entry) === 'same' &&
          isConflictCopyOf(key, original),
      ),
  );
  if (losesNothing) return undefined;
  const more = older.length > 1 ? ` and ${older.length - 1} more` : '';
  return approvalNeededError(
    plan,
    `${describePlace(placeInside(roots[first.side], first.path))}${more} went back to an older version, as after a restore from a backup, and the sync would delete ${formatCount(deleted.size, 'file')}`,
    'To keep those files, copy them to the side that lacks them. To delete them, pass --force.',
  );
}
