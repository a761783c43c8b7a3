// Turns what was found of each file into the plan of an undo. This code is pure: it does no I/O.
import { foldersAbove } from '../../filter.js';
import { splitIntoPhases, type CopyStep, type FileStep, type FolderStep, type SyncPlan } from '../plan.js';
import type { Snapshot } from '../scan.js';
import type { FolderChange } from '../trash/change-record.js';
import type { FileVerdict } from './trace-file.js';

/** The plan of an undo, and the paths that it leaves alone because they have changed since the run. */
export interface UndoPlan {
  readonly plan: SyncPlan;
  readonly changed: string[];
}

const side = 'destination';

function toStep(path: string, verdict: FileVerdict, snapshot: Snapshot): CopyStep | FileStep | undefined {
  if (verdict.kind !== 'revert') return undefined;
  const { change, old, digest } = verdict;
  const entry = snapshot.files.get(path);
  const found = entry && { path, entry };
  const common = { key: change.key, side, path, previous: { isSynced: true, digest } } as const;
  if (!old) return found && { kind: 'delete', ...common, found, reason: 'the run added it' };
  return {
    ...{ kind: 'copy', ...common, replaced: found, digest: change.before?.digest },
    original: { path: old.path, entry: { ...old.entry, mode: change.before?.mode } },
    reason: `the run ${change.after ? 'replaced' : 'deleted'} it`,
  };
}

/** `folders` has the first change that the run made to each folder. `snapshot` shows the folder as it is now. */
export function planUndo(
  verdicts: ReadonlyMap<string, FileVerdict>,
  folders: ReadonlyMap<string, FolderChange>,
  snapshot: Snapshot,
): UndoPlan {
  const steps = [...verdicts].flatMap(([path, verdict]) => toStep(path, verdict, snapshot) ?? []);
  const deletions = steps.filter((step): step is FileStep => step.kind === 'delete');
  const deleted = new Set(deletions.map(({ path }) => path));
  const staying = new Set(
    [...snapshot.files.keys(), ...snapshot.leftOut].filter((path) => !deleted.has(path)),
  );
  const hasFileAbove = (path: string): boolean =>
    [...foldersAbove(path)].some((folder) => staying.has(folder));
  const restored = steps.filter((step): step is CopyStep => step.kind === 'copy');
  const wantedFolders = [...folders.values()].flatMap(({ path, wasMade }) => (wasMade ? [] : path));

  const otherFolders = [...snapshot.folders].filter((path) => !folders.get(path)?.wasMade);
  const inUse = new Set(
    [...staying, ...otherFolders, ...wantedFolders, ...restored.map(({ path }) => path)].flatMap((path) => [
      ...foldersAbove(path),
    ]),
  );
  const removed = new Set(
    [...snapshot.folders].filter((path) => folders.get(path)?.wasMade && !inUse.has(path)),
  );
  const isBlocked = ({ path }: CopyStep): boolean =>
    hasFileAbove(path) || (snapshot.folders.has(path) && !removed.has(path));
  const copies = restored.filter((step) => !isBlocked(step));
  const made = new Set(
    [
      ...copies.flatMap(({ path }) => [...foldersAbove(path)]),
      ...wantedFolders.flatMap((path) => [path, ...foldersAbove(path)]),
    ].filter((path) => !snapshot.folders.has(path) && !staying.has(path) && !hasFileAbove(path)),
  );
  const folderSteps = (paths: ReadonlySet<string>, kind: FolderStep['kind'], reason: string): FolderStep[] =>
    [...paths].sort().map((path) => ({
      kind,
      key: folders.get(path)?.key ?? path,
      mode: folders.get(path)?.mode,
      side,
      path,
      reason,
    }));
  return {
    plan: splitIntoPhases(
      [...folderSteps(made, 'make-folder', 'the folder was there before the run'), ...copies],
      [...deletions, ...folderSteps(removed, 'remove-folder', 'the run made the folder')],
    ),
    changed: [
      ...[...verdicts].flatMap(([path, { kind }]) => (kind === 'changed' ? path : [])),
      ...restored.filter(isBlocked).map(({ path }) => path),
    ].sort(),
  };
}
