// Pairs up the files and folders of the two sides with each other and with their baseline records.
import { inParallel } from '../../async/parallel.js';
import { TowlineError } from '../../errors/error.js';
import type { EngineClient } from '../engine.js';
import { foldersAbove } from '../filter.js';
import { describePlace, placeInside, parentPath, placeKey, type Entry } from '../place.js';
import { incompleteListingError } from '../walk.js';
import { FOLDER_KEY_SUFFIX, type Baseline } from './baseline.js';
import {
  isUnchangedByMetadata,
  compareFiles,
  unreadableIfRefused,
  type FilePair,
  type ComparedFile,
} from './compare-files.js';
import { compareObjects } from './compare-objects.js';
import { TimeShifts } from './guards/restored-backups.js';
import { toMatchKey, type Snapshot } from './scan.js';
import { perSide, SIDES, type PerSide, type CompareOptions, type SideEntry, type Side } from './sides.js';
import { compareFileTimes } from './times.js';

/** One folder's path on each side, as that side spells it. The path is undefined on a side that lacks the folder. */
export interface FolderPair extends PerSide<string | undefined> {
  readonly key: string;
  /** True if the baseline has this folder, which means that both sides had it at an earlier sync. */
  readonly known: boolean;
}

/** The result of matching and comparing the two sides. The sync plan is made from it. */
export interface MatchedSides {
  /** The time at which the scan began. */
  readonly time: number;
  readonly snapshots: PerSide<Snapshot>;
  /** The files that may have changed since the baseline, sorted by key. */
  readonly files: ComparedFile[];
  /** The source paths of the files whose size and time match the baseline on both sides. */
  readonly unchanged: string[];
  readonly folders: Map<string, FolderPair>;
  /**
   * For each side, the keys of the folders that directly contain an unchanged or excluded entry. The sync never
   * removes such an entry, so these folders cannot become empty.
   */
  readonly occupiedFolders: PerSide<Set<string>>;
  /** Pairs of paths on one side that have the same key, because they differ only in letter case or Unicode form. */
  readonly nameCollisions: { readonly side: Side; readonly paths: readonly [string, string] }[];
  /** The keys of baseline records whose file or folder no longer exists on either side. */
  readonly staleKeys: string[];
  /**
   * How far the modification times of unchanged files have moved on each side since the last sync, for example
   * after a change of time zone. Only measured in a two-way sync.
   */
  readonly shifts: TimeShifts;
}

const MAX_PARALLEL_DIGESTS = 128;

class SideMatcher {
  private readonly keyOf: (path: string) => string;
  /**
   * For each side, maps a normalized path (the key) to the path as it is really spelled. A path is stored only if
   * it differs from its key, which is rare unless the sync ignores letter case.
   */
  private readonly pathsByKey = perSide(() => new Map<string, string>());
  private readonly excludedKeys = new Set<string>();
  private readonly result: MatchedSides;

  constructor(
    private readonly comparison: CompareOptions,
    private readonly snapshots: PerSide<Snapshot>,
    time: number,
  ) {
    this.keyOf = (path) => toMatchKey(comparison, path);
    this.result = {
      time,
      snapshots,
      files: [],
      unchanged: [],
      folders: new Map(),
      occupiedFolders: perSide(() => new Set()),
      nameCollisions: [],
      staleKeys: [],
      shifts: new TimeShifts(),
    };
    for (const side of SIDES) this.indexSide(side);
  }

  async run(engine: EngineClient, baseline: Baseline, records: Map<string, string>): Promise<MatchedSides> {
    const { result, comparison } = this;
    this.matchFolders(records);
    const halfWritten = await engine.findHalfWrittenFiles();
    const toCompare: FilePair[] = [];
    const isTwoWay = comparison.mode === 'two-way';
    for (const key of this.fileKeys()) {
      const record = records.get(key);
      records.delete(key);
      const found = perSide((side) => this.findFile(side, key));
      const halfWrittenSide =
        halfWritten.size === 0
          ? undefined
          : SIDES.find(
              (side) =>
                found[side] &&
                halfWritten.has(placeKey(placeInside(comparison.roots[side], found[side].path))),
            );
      const pair = {
        key,
        source: found.source,
        destination: found.destination,
        known: record === undefined ? undefined : baseline.parseRecord(record),
        halfWritten: halfWrittenSide,
      };
      const isSelected = this.isIncluded(key) && this.passesLimits(pair);
      if (isSelected && !isUnchangedByMetadata(pair, comparison)) {
        toCompare.push(pair);
        continue;
      }
      if (isSelected) result.unchanged.push(found.source?.path ?? key);
      if (isSelected && isTwoWay) for (const side of SIDES) result.shifts.add(side, pair);
      for (const side of SIDES) if (found[side]) result.occupiedFolders[side].add(parentPath(key));
    }
    for (const key of records.keys()) if (this.isIncluded(key.replace(/\/$/, ''))) result.staleKeys.push(key);
    const digestOf = async (side: Side, { path, entry }: SideEntry, length?: number): Promise<string> =>
      (length === undefined ? this.snapshots[side].digests?.get(path) : undefined) ??
      engine.digest(placeInside(comparison.roots[side], path), entry, length).catch((error: unknown) => {
        if (side === 'source' || !comparison.manifest) throw error;
        return unreadableIfRefused(error);
      });
    await inParallel(
      toCompare,
      MAX_PARALLEL_DIGESTS,
      async (pair) =>
        void result.files.push(
          await compareFiles(pair, comparison, result.time, digestOf, (files) =>
            compareObjects(engine, comparison.roots, files, result.time),
          ),
        ),
    );
    for (const file of isTwoWay ? result.files : [])
      for (const side of SIDES) if (file.equal || !file.changed[side]) result.shifts.add(side, file);
    result.files.sort((a, b) => (a.key < b.key ? -1 : 1));
    return result;
  }

  private indexSide(side: Side): void {
    const { files, folders, leftOut } = this.snapshots[side];
    for (const paths of [files.keys(), folders]) {
      for (const path of paths) {
        const key = this.keyOf(path);
        if (key === path) continue;
        const collidingPath =
          this.pathsByKey[side].get(key) ?? (files.has(key) || folders.has(key) ? key : undefined);
        if (collidingPath === undefined) this.pathsByKey[side].set(key, path);
        else {
          this.result.nameCollisions.push({ side, paths: [collidingPath, path] });
          this.excludedKeys.add(key);
        }
      }
    }
    for (const path of leftOut) {
      this.excludedKeys.add(this.keyOf(path));
      this.result.occupiedFolders[side].add(parentPath(this.keyOf(path)));
    }
  }

  /**
   * False if this path or a parent folder is excluded on either side. The sync then leaves it alone on both sides.
   */
  private isIncluded(key: string): boolean {
    return (
      this.excludedKeys.size === 0 || ![key, ...foldersAbove(key)].some((path) => this.excludedKeys.has(path))
    );
  }

  private passesLimits(pair: FilePair): boolean {
    const { filter, mode } = this.comparison;
    if (!filter.isSelective) return true;
    const passes = (found: SideEntry | undefined): boolean =>
      found !== undefined && filter.acceptsFile(found.path, found.entry, this.result.time);
    if (mode !== 'two-way') return passes(pair.source ?? pair.destination);
    // Check the filter's size and age limits against the file on the side where it changed, because that version
    // would be copied.
    const changedSides = SIDES.filter((side) => {
      const [entry, before] = [pair[side]?.entry, pair.known?.[side]];
      return entry && (!before || entry.size !== before.size || compareFileTimes(entry, before) !== 'same');
    });
    return changedSides.length > 0
      ? changedSides.every((side) => passes(pair[side]))
      : SIDES.some((side) => passes(pair[side]));
  }

  private findFile(side: Side, key: string): SideEntry | undefined {
    const path = this.pathsByKey[side].get(key) ?? key;
    const entry: Entry | undefined = this.snapshots[side].files.get(path);
    return entry && { path, entry };
  }

  private *fileKeys(): Iterable<string> {
    for (const side of SIDES) {
      for (const path of this.snapshots[side].files.keys()) {
        const key = this.keyOf(path);
        if (side === 'source' || !this.findFile('source', key)) yield key;
      }
    }
  }

  private matchFolders(records: Map<string, string>): void {
    const keys = new Set(SIDES.flatMap((side) => [...this.snapshots[side].folders].map(this.keyOf)));
    for (const key of [...keys].sort()) {
      const paths = perSide((side) =>
        [this.pathsByKey[side].get(key) ?? key].find((path) => this.snapshots[side].folders.has(path)),
      );
      const known = records.delete(key + FOLDER_KEY_SUFFIX);
      if (this.isIncluded(key)) this.result.folders.set(key, { key, ...paths, known });
      else
        for (const side of SIDES)
          if (paths[side] !== undefined) this.result.occupiedFolders[side].add(parentPath(key));
    }
  }
}

/**
 * Matches and compares two snapshots. `records` are the baseline records for the scanned paths. The function
 * deletes entries from that map as it uses them.
 */
export function matchSides(
  engine: EngineClient,
  comparison: CompareOptions,
  scan: { snapshots: PerSide<Snapshot>; time: number },
  baseline: Baseline,
  records: Map<string, string>,
): Promise<MatchedSides> {
  return new SideMatcher(comparison, scan.snapshots, scan.time).run(engine, baseline, records);
}

/** Returns an error if one side has two paths that differ only in letter case or Unicode normalization. */
function nameCollisionError(
  { nameCollisions }: MatchedSides,
  { roots }: CompareOptions,
): TowlineError | undefined {
  const [first] = nameCollisions;
  if (!first) return undefined;
  const names = first.paths.map((path) => describePlace(placeInside(roots[first.side], path))).join(' and ');
  const more = nameCollisions.length > 1 ? `, as were ${nameCollisions.length - 1} more` : '';
  return new TowlineError(
    'name-collision',
    `${names} are two spellings of one name, and were left alone${more}`,
    { cure: 'Rename one of them.' },
  );
}

/** Returns an error if the comparison has had to leave files out: a listing is incomplete, or two names collide. */
export function checkMatchComplete(
  matched: MatchedSides,
  comparison: CompareOptions,
): TowlineError | undefined {
  const gaps = SIDES.flatMap((side) => matched.snapshots[side].gaps);
  return gaps.length > 0 ? incompleteListingError(gaps) : nameCollisionError(matched, comparison);
}
