// Finds a folder that has lost all of its files at once, as when a share is unmounted.
import { foldersAbove } from '../../filter.js';
import type { ComparedFile } from '../compare-files.js';
import type { MatchedSides } from '../match.js';
import type { SyncPlan } from '../plan.js';
import { isHidden, toMatchKey } from '../scan.js';
import { otherSide, type Side, type SyncRequest } from '../sides.js';

/**
 * A folder that has lost its files still counts as emptied if it has a few new files: at most one for every
 * `LOST_PER_STRAY_FILE` lost files. The reason is that a program may write to a mount point while the network share
 * is not mounted.
 */
const LOST_PER_STRAY_FILE = 10;

/** A folder that has lost all its synced files on one side, and so may be unmounted. */
export interface EmptiedFolder {
  /** The folder's normalized relative path (see `toMatchKey`), or '' for the root. */
  readonly key: string;
  /** How many previously synced files the plan would delete on the other side, in this folder and its subfolders. */
  readonly deleted: number;
  readonly wasMounted: boolean;
}

const foldersOf = (key: string): string[] => ['', ...foldersAbove(key)];

function countByFolder(keys: readonly string[]): Map<string, number> {
  const counts = new Map<string, number>();
  for (const folder of keys.flatMap(foldersOf)) counts.set(folder, (counts.get(folder) ?? 0) + 1);
  return counts;
}

/** Returns the folders in which `side` still has at least one file that the other side has too. */
function foldersStillInUse(
  side: Side,
  { snapshots, files }: MatchedSides,
  request: SyncRequest,
): Set<string> {
  const opposite = new Set(
    [...snapshots[otherSide(side)].files.keys()].map((path) => toMatchKey(request, path)),
  );
  // A hidden file that differs between the sides does not show that its folder is in use. For example, a network
  // share and the empty folder on which it is mounted may each have their own ".DS_Store".
  for (const { key, equal } of files) if (!equal && isHidden(key)) opposite.delete(key);
  const inUse = new Set<string>();
  for (const path of snapshots[side].files.keys()) {
    const key = toMatchKey(request, path);
    if (opposite.has(key)) for (const folder of foldersOf(key)) inUse.add(folder);
  }
  return inUse;
}

/**
 * Returns the deleted files, except those that were only moved or renamed. A move shows as an added file with the
 * same size and time.
 */
function withoutMoved(
  side: Side,
  deleted: readonly ComparedFile[],
  added: readonly ComparedFile[],
): ComparedFile[] {
  const signature = (version?: { size?: number; modified?: number }): string =>
    `${version?.size} ${version?.modified}`;
  const unmatched = new Map<string, number>();
  for (const file of added) {
    const name = signature(file[side]?.entry);
    unmatched.set(name, (unmatched.get(name) ?? 0) + 1);
  }
  return deleted.filter(({ known }) => {
    const name = signature(known?.[side]);
    const left = unmatched.get(name) ?? 0;
    unmatched.set(name, left - 1);
    return left <= 0;
  });
}

/**
 * Returns the topmost folder on `side` that looks unmounted, and whose files the plan would therefore delete on the
 * other side. `unmounted` lists the normalized paths of the folders that were mount points at the last sync but no
 * longer are.
 */
export function findEmptiedFolder(
  side: Side,
  request: SyncRequest,
  matched: MatchedSides,
  plan: SyncPlan,
  unmounted: readonly string[],
): EmptiedFolder | undefined {
  const deletions = new Set(
    plan.removals.flatMap((step) => (step.kind === 'delete' && step.side !== side ? step.key : [])),
  );
  const deleted = matched.files.filter(({ key, known }) => known && deletions.has(key));
  if (deleted.length === 0) return undefined;
  const added = matched.files.filter((file) => file[side] && !file[otherSide(side)]);
  const addedKeys = new Set(added.map(({ key }) => key));
  const hasFolder = (key: string): boolean => matched.folders.get(key)?.[side] !== undefined;
  // Do not count a file as lost if a folder now has the file's path, or if a file now has the path of its parent
  // folder. Someone made such a replacement on purpose.
  const lost = withoutMoved(side, deleted, added).filter(
    ({ key }) => !hasFolder(key) && !foldersOf(key).some((folder) => addedKeys.has(folder)),
  );
  const lostCounts = countByFolder(lost.map(({ key }) => key));
  const addedCounts = countByFolder([...addedKeys].filter((key) => !isHidden(key)));
  const inUse = foldersStillInUse(side, matched, request);

  const looksUnmounted = (key: string, deletedCount: number): boolean => {
    const [lostHere, addedHere] = [lostCounts.get(key) ?? 0, addedCounts.get(key) ?? 0];
    if (inUse.has(key) || lostHere <= deletedCount / 2) return false;
    if (unmounted.includes(key)) return true;
    // Some root folders contain only one file at a time, such as today's export, which is replaced before every sync.
    // So do not treat the root as unmounted if just one file was deleted and a new file was added.
    if (key === '') return deletedCount > 1 || addedHere === 0;
    // Require that the folder itself still exists. Unmounting leaves an empty folder behind, whereas a person who
    // deletes all the files usually deletes the folder too.
    return (
      hasFolder(key) &&
      deletedCount > request.maxDelete.files &&
      addedHere <= deletedCount / LOST_PER_STRAY_FILE
    );
  };
  const [topmost] = [...countByFolder(deleted.map(({ key }) => key))]
    .filter(([key, deletedCount]) => looksUnmounted(key, deletedCount))
    .sort(([a], [b]) => (a < b ? -1 : 1));
  return topmost && { key: topmost[0], deleted: topmost[1], wasMounted: unmounted.includes(topmost[0]) };
}
