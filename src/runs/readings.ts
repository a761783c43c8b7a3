import { foldersAbove } from '../engine/filter.js';
import { inside, pathWithin, placeKey, type Entry, type Place } from '../engine/place.js';
import { isSameVersion } from '../engine/transfer/request.js';
import type { FlowFile } from '../rules/variables.js';

/** By key: the folders that steps have read, each file as it was then, and with null what they left out. */
export interface Readings {
  readonly folders: string[];
  readonly found: Record<string, Pick<Entry, 'size' | 'modified' | 'precision'> | null>;
}

export function noteReading(
  { folders, found }: Readings,
  folder: Place,
  files: readonly FlowFile[],
  leftOut: readonly string[],
): void {
  folders.push(placeKey(folder));
  for (const relative of leftOut) found[placeKey(inside(folder, relative))] ??= null;
  for (const {
    place,
    entry: { size, modified, precision },
  } of files)
    found[placeKey(place)] = { size, modified, precision };
}

/** Keeps "pack a folder, send that, empty the folder" from losing what the archive lacks. */
export function objectionTo(
  { folders, found }: Readings,
  { place, entry }: FlowFile,
  fellShort: boolean,
): string | undefined {
  const key = placeKey(place);
  if (
    !folders.some((folder) => pathWithin(folder, key) !== undefined) ||
    [key, ...foldersAbove(key)].some((path) => found[path] === null)
  )
    return undefined;
  const then = found[key];
  if (fellShort) return 'an earlier step did not deliver it';
  if (entry.type === 'directory') return undefined;
  if (!then) return 'it came after its folder was read';
  return isSameVersion({ ...entry, ...then }, entry) ? undefined : 'it has changed since it was read';
}
