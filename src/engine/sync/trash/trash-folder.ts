// The layout of the trash: a subfolder for each sync, named by its time, and with `manifest` a record beside it.
import { inParallel } from '../../../async/parallel.js';
import { jsonHash } from '../../../text/json-hash.js';
import { wallTime } from '../../../time/zone.js';
import type { EngineClient } from '../../engine.js';
import { Filter, TRASH_NAME } from '../../filter.js';
import { placeInside, placeKey, type Entry, type Place } from '../../place.js';
import { folderNameIn } from '../deploy/server-documents.js';
import { SIDES, type Side, type SyncRequest } from '../sides.js';

/** What the name of a record in the trash says, so that only the records that are needed have to be read. */
export interface RecordName {
  readonly stamp: string;
  /** Tells apart the folders that share one trash. See `folderTag`. */
  readonly tag: string;
  readonly run: string;
  readonly undoes?: string;
}

/** Formats a time for use in a file name on any file system, such as 2030-12-24T180000Z. */
export function formatNameTimestamp(time: number): string {
  return `${new Date(time).toISOString().slice(0, 19).replaceAll(':', '')}Z`;
}

export function parseNameTimestamp(name: string): number | undefined {
  const [year, month = 0, day = 0, ...time] =
    /^(\d{4})-(\d\d)-(\d\d)T(\d\d)(\d\d)(\d\d)Z$/.exec(name)?.slice(1).map(Number) ?? [];
  return year === undefined ? undefined : wallTime(year, month, day, ...time);
}

export const folderTag = (trashFolder: Place, root: Place): string =>
  jsonHash(folderNameIn(trashFolder, root), 8);

export const formatRecordName = ({ stamp, tag, run, undoes }: RecordName): string =>
  `${stamp}.${tag}.${run}${undoes === undefined ? '' : `.undoes-${undoes}`}.json`;

export function parseRecordName(name: string): RecordName | undefined {
  const [, stamp = '', tag = '', run = '', undoes] =
    /^([^.]+)\.([\da-f]{8})\.([a-z\d]+)(?:\.undoes-([a-z\d]+))?\.json$/.exec(name) ?? [];
  return parseNameTimestamp(stamp) === undefined ? undefined : { stamp, tag, run, undoes };
}

/** Returns the timestamp in the name of a sync's subfolder or record, or undefined for anything else. */
export function stampOf({ name, type }: Entry): string | undefined {
  if (type !== 'directory') return parseRecordName(name)?.stamp;
  return parseNameTimestamp(name) === undefined ? undefined : name;
}

/** Returns a side's trash folder, or undefined if the sync has none. */
export function trashFolderOf(
  { trash, roots }: Pick<SyncRequest, 'trash' | 'roots'>,
  side: Side,
): Place | undefined {
  return trash && (trash.folder ?? placeInside(roots[side], TRASH_NAME));
}

export async function listTrash(engine: EngineClient, trashFolder: Place): Promise<Entry[]> {
  return (await engine.stat(trashFolder)) ? (await engine.list(trashFolder)).entries : [];
}

async function removeTree(engine: EngineClient, top: Place): Promise<void> {
  /** A filter leaves out Towline's own files, such as the partial file of a copy that was killed. */
  const own: string[] = [];
  const onLeftOut = (path: string, type: Entry['type']): void => void (type === 'file' && own.push(path));
  const { files, folders } = await engine.walk(top, { filter: new Filter(), links: 'keep', onLeftOut });
  await inParallel([...files.keys(), ...own], 256, (path) => engine.remove(placeInside(top, path)));
  for (const path of [...[...folders].sort().reverse(), ''])
    await engine.removeFolder(placeInside(top, path));
}

/** Deletes the subfolders and records that are older than `trash.keep`. Anything else in the trash is left alone. */
export async function emptyOldTrash(engine: EngineClient, request: SyncRequest, now: number): Promise<void> {
  const sides = request.mode === 'two-way' ? SIDES : (['destination'] as const);
  const trashFolders = new Map(
    sides
      .flatMap((side) => trashFolderOf(request, side) ?? [])
      .map((trashFolder) => [placeKey(trashFolder), trashFolder]),
  );
  for (const trashFolder of trashFolders.values()) {
    for (const entry of await listTrash(engine, trashFolder)) {
      // The timestamp is rounded down to the second, so subtract a second to avoid deleting too early.
      const age = now - (parseNameTimestamp(stampOf(entry) ?? '') ?? now) - 1000;
      if (age < (request.trash?.keep ?? Infinity)) continue;
      const place = placeInside(trashFolder, entry.name);
      await (entry.type === 'directory' ? removeTree(engine, place) : engine.remove(place));
      if (entry.type === 'directory') engine.caller.inform(`Emptied the trash of ${entry.name}.`);
    }
  }
}
