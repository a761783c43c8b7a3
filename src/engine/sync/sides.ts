// The basic types of a sync: its two sides, its options, and helpers for working on both sides.
import type { Filter } from '../filter.js';
import type { Entry, Place } from '../place.js';
import type { TransferRequest } from '../transfer/request.js';
import type { LinkMode } from '../walk.js';

export const SIDES = ['source', 'destination'] as const;
export const SYNC_MODES = ['update', 'mirror', 'two-way'] as const;
export const COMPARISONS = ['time', 'size', 'hash'] as const;
export const CONFLICT_RULES = ['both', 'newer', 'source', 'destination'] as const;
export const EDIT_POLICIES = ['replace', 'hold', 'keep'] as const;

/** One of the two folders of a sync. */
export type Side = (typeof SIDES)[number];
/** A value for each side of a sync. */
export type PerSide<T> = Readonly<Record<Side, T>>;

export const otherSide = (side: Side): Side => (side === 'source' ? 'destination' : 'source');

export function perSide<T>(each: (side: Side) => T): PerSide<T> {
  return { source: each('source'), destination: each('destination') };
}

/**
 * Runs `each` for both sides in parallel. It waits for both even if one fails, so that no work continues after the
 * sync has ended.
 */
export async function perSideAsync<T>(each: (side: Side) => Promise<T>): Promise<PerSide<T>> {
  const { source, destination } = perSide(each);
  await Promise.allSettled([source, destination]);
  return { source: await source, destination: await destination };
}

/** The options that say which two folders are compared, and how. */
export interface CompareOptions {
  readonly roots: PerSide<Place>;
  readonly mode: (typeof SYNC_MODES)[number];
  /** How files are compared: `time` by size and modification time, `size` by size alone, and `hash` by content. */
  readonly compare: (typeof COMPARISONS)[number];
  /**
   * Selects the files. If the filter ignores letter case, paths are also matched between the sides regardless of
   * case.
   */
  readonly filter: Filter;
  readonly recursive: boolean;
  readonly links: LinkMode;
  /** Folders to exclude even if they are inside one of the roots, such as the data folder and the trash. */
  readonly outside: readonly Place[];
  /** The file that lists the content hashes of the destination's files. With it, files are compared by content. */
  readonly manifest?: Place;
}

/** All the options of one sync. */
export interface SyncRequest extends CompareOptions {
  readonly conflict: (typeof CONFLICT_RULES)[number];
  /**
   * The sync needs approval if its deletions on one side exceed both limits. `files` is a number of files, and
   * `share` is a fraction of all the files on that side.
   */
  readonly maxDelete: {
    readonly files: number;
    readonly share: number;
    /**
     * True if the user did not set `max_delete`. An extra safety check then applies: if a folder looks unmounted on
     * one side, deleting its files on the other side needs approval.
     */
    readonly isDefault?: boolean;
  };
  /**
   * Keeps deleted and replaced files for `keep` milliseconds. Without `folder`, each side has its own trash folder.
   */
  readonly trash?: { readonly folder?: Place; readonly keep: number };
  readonly verify: TransferRequest['verify'];
  /** Uploads all files under temporary names first, and then renames them together. */
  readonly staged?: boolean;
  /** What to do with a file that someone else has changed at the destination. The default is `replace`. */
  readonly onEdit?: (typeof EDIT_POLICIES)[number];
  /** The id under which the sync's changes can be undone. */
  readonly run: string;
  /** Set if the plan is not that of a sync, but undoes this run. The source is then the trash. */
  readonly undoes?: string;
  /** True if the rule removes the source's files after the sync, so that their copies are the only ones. */
  readonly removesSources?: boolean;
  /** The only paths that can have changed since the last sync, if that is known. */
  readonly touched?: readonly string[];
  readonly dryRun: boolean;
}

/** True if the sync must not simply replace a file that someone else has changed at the destination. */
export const protectsEdits = ({ onEdit = 'replace' }: SyncRequest): boolean => onEdit !== 'replace';

/** A file or folder on one side, with its relative path exactly as that side spells it. */
export interface SideEntry {
  readonly path: string;
  readonly entry: Entry;
}
