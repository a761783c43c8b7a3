// Plans all the changes that a sync will make. This code is pure: it does no I/O.
import { foldersAbove } from '../filter.js';
import { baseName, foldCase, joinPath, parentPath } from '../place.js';
import type { ComparedFile } from './compare-files.js';
import type { FolderPair, MatchedSides } from './match.js';
import {
  perSide,
  otherSide,
  SIDES,
  type PerSide,
  type SideEntry,
  type Side,
  type SyncRequest,
} from './sides.js';

interface StepBase {
  readonly key: string;
  /** The side that this step changes. `path` is the path on that side. */
  readonly side: Side;
  readonly path: string;
  readonly reason: string;
}

/** What is known of the content of a file that a step replaces or deletes. */
export interface PreviousContent {
  /** True if an earlier sync left the file like this, and false if someone has changed or added it since. */
  readonly isSynced: boolean;
  readonly digest?: string;
}

/** Copies the file `original` from the other side to `side`, where it may replace an existing file. */
export interface CopyStep extends StepBase {
  readonly kind: 'copy';
  readonly original: SideEntry;
  readonly replaced: SideEntry | undefined;
  readonly previous?: PreviousContent;
  /** The content hash of `original`, if it is known before the copy. */
  readonly digest?: string;
  /** Set if the copy resolves a conflict. With `both`, the replaced version is first saved under a conflict name. */
  readonly conflict?: SyncRequest['conflict'];
}

/**
 * Deletes a file, or sets it aside. `set-aside` is used when the other side has a folder with the same name as the
 * file. The file is then kept on both sides under a name like "a (conflict …).txt".
 */
export interface FileStep extends StepBase {
  readonly kind: 'delete' | 'set-aside';
  readonly found: SideEntry;
  readonly previous?: PreviousContent;
}

/** Creates or removes a folder. */
export interface FolderStep extends StepBase {
  readonly kind: 'make-folder' | 'remove-folder';
  /** The permissions for a new folder. Without them it gets the site's default. */
  readonly mode?: number;
}

/** One change in a sync plan. */
export type SyncStep = CopyStep | FileStep | FolderStep;

/** The steps of a sync, in three phases that run in this order: `early`, `removals`, `late`. */
export interface SyncPlan {
  /**
   * The steps that copy files and create folders before anything is removed. A step whose path must first be freed
   * by a removal is in `late` instead.
   */
  readonly early: (CopyStep | FolderStep)[];
  readonly removals: (FileStep | FolderStep)[];
  readonly late: (CopyStep | FolderStep)[];
}

interface PlanOptions extends Pick<SyncRequest, 'mode' | 'conflict' | 'filter'> {
  readonly offsets: PerSide<number>;
  /** The sides that are object stores, where a folder exists only as long as it has files. */
  readonly withoutEmptyFolders?: readonly Side[];
  /** Maps the key of each file that was replaced by an older version to the side on which that happened. */
  readonly rollbacks: ReadonlyMap<string, Side>;
}

const previousContentOf = (file: ComparedFile, side: Side): PreviousContent => ({
  isSynced: !file.changed[side],
  digest: file.digests?.[side],
});

class SyncPlanner {
  private readonly additions: SyncPlan['early'] = [];
  private readonly removals: SyncPlan['removals'] = [];
  /** For each side, the folders that will not be empty after the sync. */
  private readonly neededFolders = perSide(() => new Set<string>());
  /** The folders from which the plan deletes something. */
  private readonly emptiedFolders = new Set<string>();

  constructor(
    private readonly matched: MatchedSides,
    private readonly settings: PlanOptions,
  ) {}

  run(): SyncPlan {
    const { matched } = this;
    for (const side of SIDES)
      for (const key of matched.occupiedFolders[side]) this.markParentsNeeded(side, joinPath(key, '*'));
    const steps = matched.files.map(
      (file) => [file, file.equal ? undefined : this.decideFile(file)] as const,
    );
    for (const [file, step] of steps) {
      if (step?.kind === 'delete') for (const key of foldersAbove(file.key)) this.emptiedFolders.add(key);
      else for (const side of SIDES) if (file[side] ?? step) this.markParentsNeeded(side, file.key);
    }
    // Decide the deepest folders first, because a folder that stays also keeps its parents.
    const folderSteps = [...matched.folders.values()]
      .reverse()
      .flatMap((folder) => this.decideFolder(folder) ?? []);
    const removedFolders = new Set(
      folderSteps.filter(({ kind }) => kind === 'remove-folder').map(({ key }) => key),
    );
    for (const step of folderSteps.toReversed()) if (step.kind === 'make-folder') this.additions.push(step);
    for (const [, step] of steps) {
      if (
        step?.kind === 'copy' &&
        this.settings.mode === 'two-way' &&
        matched.folders.has(step.key) &&
        !removedFolders.has(step.key)
      ) {
        const { key, original } = step;
        this.removals.push({
          kind: 'set-aside',
          key,
          side: otherSide(step.side),
          path: original.path,
          found: original,
          reason: 'conflict: the other side has a folder of that name',
        });
      } else if (step?.kind === 'copy') this.additions.push(step);
      else if (step) this.removals.push(step);
    }
    for (const step of folderSteps) if (step.kind === 'remove-folder') this.removals.push(step);
    return splitIntoPhases(this.additions, this.removals);
  }

  private markParentsNeeded(side: Side, key: string): void {
    for (const folder of foldersAbove(key)) this.neededFolders[side].add(folder);
  }

  private decideFile(file: ComparedFile): CopyStep | FileStep | undefined {
    const { source, destination, known, changed, halfWritten } = file;
    const { mode } = this.settings;
    const from =
      mode === 'two-way' && (!source || (destination && !changed.source)) ? 'destination' : 'source';
    const [original, replaced] = [file[from], file[otherSide(from)]];
    if (!original)
      return mode === 'mirror' ? this.remove(file, 'destination', 'it is not in the source') : undefined;
    if (halfWritten === from) return undefined;
    if (halfWritten) return this.copy(file, from, 'an earlier try was cut off');
    if (!replaced && (mode !== 'two-way' || !known))
      return this.copy(file, from, known ? 'it is missing' : 'new');
    if (!replaced) {
      if (changed[from])
        return this.copy(
          file,
          from,
          `it ${file.unsure ? 'may have ' : ''}changed in the ${from}, which beats its deletion`,
        );
      return this.remove(file, from, `it was deleted in the ${otherSide(from)}`);
    }
    const rolledBack = this.settings.rollbacks.get(file.key);
    if (rolledBack) return this.keepBoth(file, from, rolledBack);
    if (mode === 'two-way' && changed.source && changed.destination) return this.resolveConflict(file);
    if (known) return this.copy(file, from, `it changed in the ${changed[from] ? from : otherSide(from)}`);
    return this.copy(
      file,
      from,
      original.entry.size === replaced.entry.size ? 'the time or content differs' : 'the size differs',
    );
  }

  /**
   * Plans the copy for a file that has been replaced by an older version on the side `rolledBack`. Both versions
   * are kept regardless of the `conflict` option, because a restored backup looks the same as a deliberate revert.
   * The version on the side `from` keeps the file's name, so that a deliberate revert still takes effect. The other
   * version is saved under a name like "a (conflict …).txt".
   */
  private keepBoth(file: ComparedFile, from: Side, rolledBack: Side): CopyStep | undefined {
    const reason = `conflict: it went back to an older version in the ${rolledBack}, and both versions are kept`;
    const step = this.copy(file, from, reason);
    return step && { ...step, conflict: 'both' };
  }

  private resolveConflict(file: ComparedFile): CopyStep | undefined {
    const { conflict, offsets } = this.settings;
    const times = perSide((side) => (file[side]?.entry.modified ?? NaN) - offsets[side]);
    const unit = Math.max(...SIDES.map((side) => file[side]?.entry.precision ?? 0));
    const newer = SIDES.find((side) => times[side] - times[otherSide(side)] >= unit);
    const winner = conflict === 'both' || file.unsure ? undefined : conflict === 'newer' ? newer : conflict;
    const outcome = winner
      ? `the ${winner} wins${conflict === 'newer' ? ' as the newer' : ''}`
      : 'both versions are kept';
    const step = this.copy(file, winner ?? 'source', `conflict: it changed on both sides, and ${outcome}`);
    return step && { ...step, conflict: winner ? conflict : 'both' };
  }

  private copy(file: ComparedFile, from: Side, reason: string): CopyStep | undefined {
    const [side, original] = [otherSide(from), file[from]];
    const replaced = file[side];
    return (
      original && {
        kind: 'copy',
        key: file.key,
        side,
        path: replaced?.path ?? this.pathOnSide(side, file.key, original.path),
        original,
        replaced,
        previous: replaced && previousContentOf(file, side),
        // The hash of a file that looks unchanged is only assumed, and the transfer would fail on a wrong one.
        digest:
          (file.changed[from] ? file.digests?.[from] : undefined) ??
          this.matched.snapshots[from].digests?.get(original.path),
        reason: file.edit ?? reason,
      }
    );
  }

  private remove(file: ComparedFile, side: Side, reason: string): FileStep | undefined {
    const found = file[side];
    return (
      found && {
        ...{ kind: 'delete', key: file.key, side, path: found.path, found },
        previous: previousContentOf(file, side),
        reason: file.edit ? `${reason}; ${file.edit}` : reason,
      }
    );
  }

  /**
   * Returns the path for a new entry on `side`, using that side's spelling of the parent folders that already
   * exist.
   */
  private pathOnSide(side: Side, key: string, path: string): string {
    const parent = parentPath(key);
    if (parent === '') return path;
    const parentOnSide =
      this.matched.folders.get(parent)?.[side] ?? this.pathOnSide(side, parent, parentPath(path));
    return parentOnSide === parentPath(path) ? path : joinPath(parentOnSide, baseName(path));
  }

  private decideFolder(folder: FolderPair): FolderStep | undefined {
    const { mode, filter } = this.settings;
    const { key } = folder;
    const sideWithFolder = folder.source === undefined ? 'destination' : 'source';
    const [oppositeSide, path] = [otherSide(sideWithFolder), folder[sideWithFolder] ?? key];
    const mayMake = sideWithFolder === 'source' || mode === 'two-way';
    const holdsEmptyFolders = (side: Side): boolean => !this.settings.withoutEmptyFolders?.includes(side);
    const wasDeleted =
      mode === 'two-way' ? folder.known : mode === 'mirror' && sideWithFolder === 'destination';
    if (
      folder[oppositeSide] === undefined &&
      mayMake &&
      (this.neededFolders[oppositeSide].has(key) ||
        (!wasDeleted && !filter.isSelective && holdsEmptyFolders(oppositeSide)))
    ) {
      for (const side of SIDES) this.markParentsNeeded(side, key);
      return {
        kind: 'make-folder',
        key,
        side: oppositeSide,
        path: this.pathOnSide(oppositeSide, key, path),
        reason: 'new folder',
      };
    }
    // If the filter selects only some files, an empty folder may have nothing to do with this sync. In that case,
    // remove a folder only if this plan deletes the folder's contents.
    const mayRemove = !filter.isSelective || this.emptiedFolders.has(key);
    if (
      folder[oppositeSide] === undefined &&
      wasDeleted &&
      mayRemove &&
      !this.neededFolders[sideWithFolder].has(key)
    ) {
      this.emptiedFolders.add(parentPath(key));
      return {
        kind: 'remove-folder',
        key,
        side: sideWithFolder,
        path,
        reason: `the folder is not in the ${oppositeSide}`,
      };
    }
    for (const side of SIDES) if (folder[side] !== undefined) this.markParentsNeeded(side, key);
    return undefined;
  }
}

/**
 * Splits the steps into the phases `early`, `removals` and `late`. A copy or a new folder is `late` if the plan also
 * removes the same path or a parent of that path. Paths are compared ignoring letter case: on a case-insensitive
 * disk, deleting "a" after writing "A" would delete the new file.
 */
export function splitIntoPhases(additions: SyncPlan['early'], removals: SyncPlan['removals']): SyncPlan {
  const removedPaths = perSide(
    (side) => new Set(removals.filter((step) => step.side === side).map(({ path }) => foldCase(path))),
  );
  const plan: SyncPlan = { early: [], removals, late: [] };
  for (const step of additions) {
    const taken = removedPaths[step.side];
    const mustFollowRemovals =
      taken.size > 0 && [step.path, ...foldersAbove(step.path)].some((path) => taken.has(foldCase(path)));
    (mustFollowRemovals ? plan.late : plan.early).push(step);
  }
  return plan;
}

export const stepsOf = ({ early, removals, late }: SyncPlan): SyncStep[] => [...early, ...removals, ...late];

export const isCopy = (step: SyncStep): step is CopyStep => step.kind === 'copy';

/** Returns the file that a step replaces, deletes or sets aside. */
export const displacedBy = (step: SyncStep): SideEntry | undefined =>
  step.kind === 'copy' ? step.replaced : 'found' in step ? step.found : undefined;

export function makePlan(matched: MatchedSides, settings: PlanOptions): SyncPlan {
  return new SyncPlanner(matched, settings).run();
}
