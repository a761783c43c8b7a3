import type { Omission, Standing } from '../actions/action.js';
import { foldersAbove } from '../engine/filter.js';
import { inside, pathWithin, placeKey, type Entry, type Place } from '../engine/place.js';
import { isSameVersion } from '../engine/transfer/request.js';
import type { FlowFile } from '../rules/variables.js';

/** By key: the folders that steps have read, each file as it was then, and why they left others out. */
export interface Readings {
  readonly at: number;
  readonly folders: string[];
  readonly found: Record<string, Pick<Entry, 'size' | 'modified' | 'precision'> | Omission['by']>;
}

export function noteReading(
  { folders, found }: Readings,
  folder: Place,
  files: readonly FlowFile[],
  leftOut: ReadonlyMap<string, Omission['by']>,
): void {
  folders.push(placeKey(folder));
  for (const [relative, by] of leftOut) found[placeKey(inside(folder, relative))] ??= by;
  for (const {
    place,
    entry: { size, modified, precision },
  } of files)
    found[placeKey(place)] = { size, modified, precision };
}

/** Keeps "pack a folder, send that, empty the folder" from losing what the archive lacks. */
export function standingOf(
  { at, folders, found }: Readings,
  { place, entry }: FlowFile,
  fellShort: boolean,
): Standing {
  const key = placeKey(place);
  if (!folders.some((folder) => pathWithin(folder, key) !== undefined)) return {};
  const then = found[key] ?? [...foldersAbove(key)].map((path) => found[path]).find(Boolean);
  if (typeof then === 'string') return { omission: { by: then, at } };
  const wasTaken = then !== undefined;
  if (fellShort) return { wasTaken, objection: 'an earlier step did not deliver it' };
  if (entry.type === 'directory') return {};
  if (!then) return { objection: 'it came after its folder was read' };
  return isSameVersion({ ...entry, ...then }, entry)
    ? { wasTaken }
    : { wasTaken, objection: 'it has changed since it was read' };
}
