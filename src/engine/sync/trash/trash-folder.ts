// The layout of the trash: a subfolder for each sync, named by its time, and with `manifest` a record beside it.
import { jsonHash } from '../../../text/json-hash.js';
import { DAY, wallTime } from '../../../time/zone.js';
import type { EngineClient } from '../../engine.js';
import { TRASH_NAME } from '../../filter.js';
import { placeInside, type Entry, type Place } from '../../place.js';
import { folderNameIn } from '../deploy/server-documents.js';
import { type Side, type SyncRequest } from '../sides.js';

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

/**
 * Returns an unused stamp for a sync that began at `time`. It follows those in the trash, because they give the order
 * of the syncs, and another machine's clock may be ahead. A stamp that is more than a day ahead is a mistake.
 */
export function nextStamp(entries: readonly Entry[], time: number): string {
  const taken = entries.flatMap((entry) => parseNameTimestamp(stampOf(entry) ?? '') ?? []);
  const latest = taken.reduce((most, each) => (each > most && each < time + DAY ? each : most), -Infinity);
  let free = Math.max(time - (time % 1000), latest + 1000);
  while (taken.includes(free)) free += 1000;
  return formatNameTimestamp(free);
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
