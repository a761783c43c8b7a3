// The baseline is the last state on which both sides of a sync agreed. This file defines its records and how they are
// stored.
import { jsonHash } from '../../text/json-hash.js';
import { placeKey, type Entry, type Place } from '../place.js';
import { perSide, type PerSide } from './sides.js';
import type { ChangeStore } from './trash/change-record.js';

/** The size, time and ETag that a file had on one side when it was last seen. */
export interface BaselineVersion extends Pick<Entry, 'size' | 'modified' | 'precision' | 'version'> {
  /**
   * Set if the file had only just been modified when the sync saw it. Another edit before the time `doubtUntil`
   * could have left the modification time unchanged, so only the content can show whether the file has changed.
   */
  readonly doubtUntil?: number;
}

/** The baseline record of a file: its version on each side at the time when the two were equal. */
export interface BaselineFile extends PerSide<BaselineVersion> {
  readonly digest?: string;
  /** True if the two sides were considered equal only because their sizes matched. */
  readonly weak?: boolean;
}

/** The part of the baseline that describes the pair of folders as a whole. */
export interface BaselineSummary {
  /** How far each side's file times are ahead of the real time, in milliseconds. */
  readonly offsets: PerSide<number>;
  /**
   * The settings of the last sync as JSON, or undefined if that sync did not complete. The next sync must scan the
   * whole tree unless its settings equal these.
   */
  readonly completeAs?: string;
  /** The number of files in the source after the last successful sync. */
  readonly files: number;
  /** The start time of the last successful sync. */
  readonly syncedAt?: number;
  /** For each side, the folders that were mount points, as normalized relative paths (see `toMatchKey`). */
  readonly mounts: PerSide<readonly string[]>;
}

/**
 * The form in which a `BaselineSummary` is stored. Each tuple has one value for each of the two synced folders. The
 * values are sorted by the folders' `placeKey`, regardless of which folder is the source. Older records have no
 * `mounts`.
 */
interface StoredSummary extends Omit<BaselineSummary, 'offsets' | 'mounts'> {
  readonly offsets: [number, number];
  readonly mounts?: [readonly string[], readonly string[]];
}

/** The key-value storage for the baseline of one pair of folders. */
export interface BaselineRecords {
  /** Loads the records with the given keys, or all records. */
  load(keys?: readonly string[]): Promise<Map<string, string>>;
  /** Stores the given records. A null record deletes its key. */
  save(changes: readonly (readonly [key: string, record: string | null])[]): Promise<void>;
}

/** Stores the baselines of all pairs of folders, by `pairId`. */
export interface BaselineStore {
  /** Gives read-only access to a pair's records, without taking the lock. */
  openReadOnly(pair: string): Pick<BaselineRecords, 'load'>;
  /** Runs `work` with a lock on the pair, so that no other sync of that pair runs at the same time in any process. */
  withLock<T>(pair: string, signal: AbortSignal, work: (records: BaselineRecords) => Promise<T>): Promise<T>;
  readonly changes: ChangeStore;
}

type PackedVersion = [
  size: number | null,
  modified: number | null,
  precision: number,
  doubtUntil?: number | null,
  version?: string,
];
type PackedFile = [first: PackedVersion, second: PackedVersion, digest: string | null, weak: number];

const SUMMARY_KEY = '';
/**
 * The suffix that is added to a folder's key in the baseline, to distinguish folders from files. The value stored
 * under a folder's key is empty.
 */
export const FOLDER_KEY_SUFFIX = '/';

function pack({ size, modified, precision, doubtUntil, version }: BaselineVersion): PackedVersion {
  const always = [size ?? null, modified ?? null, precision] as const;
  if (version !== undefined) return [...always, doubtUntil ?? null, version];
  return doubtUntil === undefined ? [...always] : [...always, doubtUntil];
}

const unpack = ([size, modified, precision, doubtUntil, version]: PackedVersion): BaselineVersion => ({
  size: size ?? undefined,
  modified: modified ?? undefined,
  precision,
  doubtUntil: doubtUntil ?? undefined,
  version,
});

/** Returns a version of which only the size is known, so that a file has to be compared with it by content. */
export const withUnknownTime = ({ size }: Pick<BaselineVersion, 'size'>): BaselineVersion => ({
  size,
  precision: 1000,
});

/** Returns the position of the destination's values in the stored records, which list the folders by `placeKey`. */
export const destinationIndexOf = (roots: PerSide<Place>): 0 | 1 =>
  placeKey(roots.source) < placeKey(roots.destination) ? 1 : 0;

/** Returns the records with a `save` that does nothing, for a dry run. */
export const readOnly = (records: Pick<BaselineRecords, 'load'>): BaselineRecords => ({
  load: (keys) => records.load(keys),
  save: () => Promise.resolve(),
});

/** Returns the ID of a pair of folders. It stays the same if the source and destination are swapped. */
export function pairId(roots: PerSide<Place>): string {
  const keys = [placeKey(roots.source), placeKey(roots.destination)].sort();
  return jsonHash(keys, 24);
}

/** Reads and writes the baseline of two folders: the state in which the last sync left each file. */
export class Baseline {
  private readonly storedIndex: PerSide<0 | 1>;

  constructor(
    destinationIndex: 0 | 1,
    private readonly records: BaselineRecords,
  ) {
    this.storedIndex = { source: destinationIndex === 0 ? 1 : 0, destination: destinationIndex };
  }

  /**
   * Loads the records of files and folders as unparsed strings, which `parseRecord` can parse. Parsing is left to
   * the caller because there may be a hundred thousand records, and each is needed only briefly.
   */
  async load(keys?: readonly string[]): Promise<Map<string, string>> {
    const records = await this.records.load(keys);
    records.delete(SUMMARY_KEY);
    return records;
  }

  parseRecord(record: string): BaselineFile {
    const packed = JSON.parse(record) as PackedFile;
    const [source, destination] = [
      unpack(packed[this.storedIndex.source]),
      unpack(packed[this.storedIndex.destination]),
    ];
    return { source, destination, digest: packed[2] ?? undefined, weak: packed[3] === 1 };
  }

  protected formatRecord(known: BaselineFile): string {
    return JSON.stringify([
      ...this.toStoredOrder(perSide((side) => pack(known[side]))),
      known.digest ?? null,
      Number(known.weak === true),
    ]);
  }

  saveFiles(files: readonly (readonly [key: string, known: BaselineFile])[]): Promise<void> {
    return this.records.save(files.map(([key, known]) => [key, this.formatRecord(known)]));
  }

  saveFolders(keys: readonly string[]): Promise<void> {
    return this.records.save(keys.map((key) => [key + FOLDER_KEY_SUFFIX, '']));
  }

  forget(keys: readonly string[]): Promise<void> {
    return this.records.save(keys.map((key) => [key, null]));
  }

  /** Forgets files that the source no longer has, but that stay at the destination. */
  forgetOrphans(keys: readonly string[]): Promise<void> {
    return this.records.save(keys.map((key) => [key, null]));
  }

  async loadSummary(): Promise<BaselineSummary> {
    const record = (await this.records.load([SUMMARY_KEY])).get(SUMMARY_KEY) ?? '{"offsets":[0,0],"files":0}';
    const stored = JSON.parse(record) as StoredSummary;
    return {
      ...stored,
      offsets: perSide((side) => stored.offsets[this.storedIndex[side]]),
      mounts: perSide((side) => stored.mounts?.[this.storedIndex[side]] ?? []),
    };
  }

  saveSummary(summary: BaselineSummary): Promise<void> {
    const stored: StoredSummary = {
      ...summary,
      offsets: this.toStoredOrder(summary.offsets),
      mounts: this.toStoredOrder(summary.mounts),
    };
    return this.records.save([[SUMMARY_KEY, JSON.stringify(stored)]]);
  }

  private toStoredOrder<T>({ source, destination }: PerSide<T>): [T, T] {
    return this.storedIndex.source === 0 ? [source, destination] : [destination, source];
  }
}
