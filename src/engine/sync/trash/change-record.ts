// The record of what one sync has changed in one folder, from which `towline undo` works.
import { findNameProblem, type Entry } from '../../place.js';
import { hasOptionalFields, isRecord } from '../deploy/server-documents.js';
import { parseNameTimestamp } from './trash-folder.js';

export const CHANGE_RECORD_FORMAT = 1;

/** One state of a file or link. */
export interface FileState extends Pick<Entry, 'size' | 'modified' | 'precision' | 'version' | 'mode'> {
  readonly isLink?: boolean;
  readonly digest?: string;
}

/** A file that a sync has added (no `before`), deleted (no `after`) or replaced. */
export interface FileChange {
  readonly path: string;
  /** The file's key in the baseline. */
  readonly key: string;
  readonly before?: FileState;
  readonly after?: FileState;
  /** True if an earlier sync had left the file as `before` describes it. */
  readonly wasSynced?: boolean;
  /** The old file's path in the sync's subfolder of the trash, if that is not `path`. */
  readonly keptAs?: string;
}

/** A folder that a sync has made or removed. */
export interface FolderChange {
  readonly path: string;
  readonly key: string;
  readonly wasMade: boolean;
  /** The permissions of a removed folder, if the site has any. */
  readonly mode?: number;
}

/**
 * What one sync has changed in one folder. It is written before the first change and again after the last, so it may
 * list changes that never happened. An undo therefore goes by the files that it finds.
 */
export interface ChangeRecord {
  readonly towline_changes: typeof CHANGE_RECORD_FORMAT;
  /** The name of the sync's subfolder of the trash. */
  readonly stamp: string;
  /** False if the sync is still running, was killed, or has failed. */
  readonly isComplete: boolean;
  /** True if a staged sync may have stopped between two renames. */
  readonly isHalfSwitched?: boolean;
  /** True if no sync of the folder has succeeded since the one before this, which was interrupted. */
  readonly followsInterruption?: boolean;
  /** How long the trash is kept, in milliseconds. */
  readonly keep: number;
  /** The `pairId` of the sync's folders, and the position of this folder in their baseline. */
  readonly pair: string;
  readonly index: 0 | 1;
  readonly isTwoWay?: boolean;
  /** True if the rule removes the source's files, so that the copies are the only ones. */
  readonly removesSources?: boolean;
  /** The path of the manifest, if the sync has one on the folder's site. */
  readonly manifest?: string;
  readonly files: readonly FileChange[];
  readonly folders: readonly FolderChange[];
}

/** A place without its site's settings, which may hold secrets. `site` is the site's id. */
export interface StoredPlace {
  readonly site: string;
  readonly path: string;
}

/** What the data folder stores beside a `ChangeRecord`, to find it and the folders that it speaks of. */
export interface StoredChanges {
  readonly id: string;
  readonly run: string;
  readonly undoes?: string;
  readonly stamp: string;
  readonly time: number;
  readonly expiresAt: number;
  /** The `placeKey` of `root`. */
  readonly folder: string;
  readonly root: StoredPlace;
  readonly trash: StoredPlace;
  readonly manifest?: StoredPlace;
}

/** Keeps records of changes in the data folder, until they expire with their trash. */
export interface ChangeStore {
  save(header: StoredChanges, record: ChangeRecord): Promise<void>;
  remove(id: string): Promise<void>;
  /** Returns the headers of the records with this run, folder or stamp, oldest first. */
  find(which: { run: string } | { folder: string } | { stamp: string }): Promise<StoredChanges[]>;
  load(id: string): Promise<ChangeRecord | undefined>;
}

const isSafePath = (path: unknown): boolean =>
  typeof path === 'string' && path.split('/').every((name) => findNameProblem(name) === undefined);

const isState = (state: unknown): boolean =>
  state === undefined ||
  (hasOptionalFields(state, {
    ...{ size: 'number', modified: 'number', version: 'string' },
    ...{ mode: 'number', isLink: 'boolean', digest: 'string' },
  }) &&
    typeof state.precision === 'number');

const isChange = (change: unknown): change is Record<string, unknown> =>
  isRecord(change) && isSafePath(change.path) && typeof change.key === 'string' && change.key !== '';

/** Checks a record that was read from a server. Its paths must not lead out of the folder or the trash. */
export function isChangeRecord(value: unknown): value is ChangeRecord {
  if (!hasOptionalFields(value, { isTwoWay: 'boolean', removesSources: 'boolean', manifest: 'string' }))
    return false;
  const { towline_changes: format, stamp, keep, pair, index, files, folders } = value;
  return (
    format === CHANGE_RECORD_FORMAT &&
    typeof stamp === 'string' &&
    parseNameTimestamp(stamp) !== undefined &&
    typeof keep === 'number' &&
    typeof pair === 'string' &&
    /^[\da-f]{24}$/.test(pair) &&
    (index === 0 || index === 1) &&
    Array.isArray(folders) &&
    folders.every((folder) => isChange(folder) && hasOptionalFields(folder, { mode: 'number' })) &&
    Array.isArray(files) &&
    files.every(
      (file) =>
        isChange(file) && isState(file.before) && isState(file.after) && isSafePath(file.keptAs ?? file.path),
    )
  );
}
