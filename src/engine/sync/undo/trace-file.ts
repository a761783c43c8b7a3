// Works out, for one file, what an undo has to do. It goes by what it finds, because a record may list changes that
// never happened, and the file may have changed since.
import type { EngineClient } from '../../engine.js';
import { isSameVersion } from '../../file-version.js';
import { placeInside, type Place } from '../../place.js';
import { unreadableIfRefused } from '../compare-files.js';
import type { Snapshot } from '../scan.js';
import { perSide, type PerSide, type Side, type SideEntry } from '../sides.js';
import type { ChangeRecord, FileChange, FileState } from '../trash/change-record.js';

/** One recorded change to a file. */
export interface RecordedChange extends FileChange {
  readonly record: Pick<ChangeRecord, 'stamp' | 'isComplete'>;
}

/**
 * - `revert`: the file goes back to how it was before `change`: `old` from the trash, or without that, to not existing.
 * - `as-before`: it is as it was before the run.
 * - `changed`: it has changed since the run.
 * - `lost`: it is as the run left it, but the trash no longer has the old file.
 */
export type FileVerdict =
  | {
      readonly kind: 'revert';
      readonly change: RecordedChange;
      readonly old?: SideEntry;
      readonly digest?: string;
    }
  | { readonly kind: 'as-before' | 'changed' | 'lost' };

/** The folder to undo (`destination`) and its trash (`source`). */
export interface UndoSides {
  readonly engine: EngineClient;
  readonly roots: PerSide<Place>;
  readonly snapshots: PerSide<Snapshot>;
}

export const pathInTrash = ({ record, keptAs, path }: RecordedChange): string =>
  `${record.stamp}/${keptAs ?? path}`;

/**
 * Follows a file's changes back, newest first. `mayBeMissing` says that an undo was stopped, perhaps between taking
 * the file away and putting the old one back.
 */
export async function traceFile(
  { engine, roots, snapshots }: UndoSides,
  changes: readonly RecordedChange[],
  mayBeMissing: boolean,
): Promise<FileVerdict> {
  const digests = perSide(() => new Map<string, string>());
  const find = (side: Side, path: string): (SideEntry & { side: Side }) | undefined => {
    const entry = snapshots[side].files.get(path);
    return entry && { side, path, entry };
  };
  const hasState = async (file: ReturnType<typeof find>, state: FileState | undefined): Promise<boolean> => {
    if (!file || !state) return !file && !state;
    const { side, path, entry } = file;
    if ((entry.type === 'link') !== (state.isLink === true) || entry.size !== state.size) return false;
    if (state.digest === undefined)
      return (state.version !== undefined && state.version === entry.version) || isSameVersion(state, entry);
    const digest =
      digests[side].get(path) ??
      (await engine.digest(placeInside(roots[side], path), entry).catch(unreadableIfRefused));
    digests[side].set(path, digest);
    return digest === state.digest;
  };
  /** A copy in the trash may have the time of its arrival, so only its hash can count against it. */
  const isIntact = async (old: NonNullable<ReturnType<typeof find>>, before: FileState): Promise<boolean> =>
    old.entry.size === before.size &&
    (before.digest === undefined ||
      (!before.isLink && isSameVersion(before, old.entry)) ||
      hasState(old, before));

  let file = find('destination', changes[0]?.path ?? '');
  let verdict: FileVerdict = { kind: 'as-before' };
  let digest: string | undefined;
  for (const change of changes.toReversed()) {
    const { before, after, record } = change;
    const kept = before && find('source', pathInTrash(change));
    const old = before && kept && (await isIntact(kept, before)) ? kept : undefined;
    const isBetweenRenames = !file && old !== undefined && (mayBeMissing || !record.isComplete);
    const isAsLeft = isBetweenRenames || (await hasState(file, after));
    if (isAsLeft && (old ?? !before)) {
      if (verdict.kind !== 'revert') digest = after?.digest;
      verdict = { kind: 'revert', change, old, digest };
      file = old;
    } else if (!(await hasState(file, before)))
      return verdict.kind === 'revert'
        ? verdict
        : { kind: isAsLeft && record.isComplete ? 'lost' : 'changed' };
  }
  return verdict;
}
