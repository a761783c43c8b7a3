// Chooses the names of conflict copies. When a conflict would overwrite one version of a file, the sync can save that
// version in both folders under a new name. The saved file is a conflict copy.
import type { EngineClient } from '../engine.js';
import { baseName, placeInside, joinPath, splitExtension, truncateName, type Place } from '../place.js';
import type { MatchedSides } from './match.js';
import { toMatchKey } from './scan.js';
import {
  perSide,
  perSideAsync,
  otherSide,
  type PerSide,
  type CompareOptions,
  type SideEntry,
  type Side,
} from './sides.js';
import { formatNameTimestamp } from './trash/trash-folder.js';

/**
 * Returns a name such as "report (conflict 2030-12-24T180000Z).txt". A `number` above 0 is added to make it unique.
 */
export function conflictName({ path, entry }: SideEntry, number = 0): string {
  const name = baseName(path);
  const { stem } = splitExtension(name);
  // Shorten the stem, so that the name with its conflict suffix fits in 255 bytes.
  const start = truncateName(stem, 190);
  const suffix = `(conflict ${formatNameTimestamp(entry.modified ?? 0)})${number > 0 ? ` (${number})` : ''}`;
  return `${start} ${suffix}${name.slice(stem.length)}`;
}

/** True if `conflictName` could have produced `path` from `original`, with any timestamp and number. */
export function isConflictCopyOf(path: string, original: string): boolean {
  return path.replace(/ \(conflict [\dtz-]+\)( \(\d+\))?(?=[^/()]*$)/i, '') === original && path !== original;
}

/** Finds a name for a conflict copy that overwrites nothing on either side. */
export class ConflictNameFinder {
  constructor(
    private readonly engine: EngineClient,
    private readonly comparison: CompareOptions,
    private readonly matched: Pick<MatchedSides, 'snapshots' | 'files'>,
  ) {}

  /**
   * Finds the first name for a conflict copy that is unused on both sides, and returns the copy's path on each
   * side. The optional `version` is the file that the caller wants to save. If an interrupted sync has already
   * saved that file as a conflict copy, returns the paths of the existing copy, with `isFree` set to false.
   */
  async find(
    folders: PerSide<string>,
    original: SideEntry,
    version?: SideEntry & { side: Side },
  ): Promise<{ paths: PerSide<string>; isFree: boolean }> {
    const isAlreadySaved = version && this.createSavedCheck(version.side, version);
    for (let number = 0; ; number++) {
      const paths = perSide((side) => joinPath(folders[side], conflictName(original, number)));
      const existingFiles = await perSideAsync((side) => this.findEntry(side, paths[side]));
      const isFree = !existingFiles.source && !existingFiles.destination;
      if (isFree || (await isAlreadySaved?.(existingFiles))) return { paths, isFree };
    }
  }

  /**
   * Returns the file, folder or link at a path, if there is one. The results of the scan are checked first, because
   * `stat` would follow a link. `stat` is the fallback, because the scan may have covered only the changed paths.
   */
  private async findEntry(side: Side, path: string): Promise<SideEntry | undefined> {
    const entry =
      this.matched.snapshots[side].files.get(path) ?? (await this.engine.stat(this.placeOf(side, path)));
    return entry && { path, entry };
  }

  /**
   * Returns a function that checks whether the file `version` is already saved as a conflict copy. That function is
   * given the files that have a candidate name on each side. These files must have the same content as `version`,
   * and must not be about to be deleted by the sync. The content of `version` is read at most once.
   */
  private createSavedCheck(
    side: Side,
    version: SideEntry,
  ): (existingFiles: PerSide<SideEntry | undefined>) => Promise<boolean> {
    let digest: Promise<string> | undefined;
    const isCopy = async (each: Side, found: SideEntry): Promise<boolean> =>
      found.entry.type !== 'directory' &&
      (await this.digest(each, found)) === (await (digest ??= this.digest(side, version)));
    return async (existingFiles) => {
      const [own, opposite] = [existingFiles[side], existingFiles[otherSide(side)]];
      if (!opposite || !(await isCopy(otherSide(side), opposite))) return false;
      if (own) return isCopy(side, own);
      // The conflict copy exists only on the other side. If the baseline has a record of the copy, someone has
      // deleted it on this side, and this sync will delete it on the other side too. A copy that is about to be
      // deleted does not count.
      const key = toMatchKey(this.comparison, opposite.path);
      return this.matched.files.some((file) => file.key === key && !file.known);
    };
  }

  private digest(side: Side, { path, entry }: SideEntry): Promise<string> {
    return this.engine.digest(this.placeOf(side, path), entry);
  }

  private placeOf(side: Side, path: string): Place {
    return placeInside(this.comparison.roots[side], path);
  }
}
