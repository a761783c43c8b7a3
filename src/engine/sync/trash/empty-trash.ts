// Deletes what has been in the trash for long enough.
import { inParallel } from '../../../async/parallel.js';
import type { EngineClient } from '../../engine.js';
import { Filter } from '../../filter.js';
import { placeInside, placeKey, type Entry, type Place } from '../../place.js';
import { readDocument } from '../deploy/server-documents.js';
import { SIDES, type SyncRequest } from '../sides.js';
import { isChangeRecord, type ChangeStore } from './change-record.js';
import {
  folderTag,
  listTrash,
  parseNameTimestamp,
  parseRecordName,
  stampOf,
  trashFolderOf,
} from './trash-folder.js';

async function removeTree(engine: EngineClient, top: Place): Promise<void> {
  /** A filter leaves out Towline's own files, such as the partial file of a copy that was killed. */
  const own: string[] = [];
  const onLeftOut = (path: string, type: Entry['type']): void => {
    if (type === 'file') own.push(path);
  };
  const { files, folders } = await engine.walk(top, { filter: new Filter(), links: 'keep', onLeftOut });
  await inParallel([...files.keys(), ...own], 256, (path) => engine.remove(placeInside(top, path)));
  for (const path of [...[...folders].sort().reverse(), ''])
    await engine.removeFolder(placeInside(top, path));
}

/**
 * Deletes the subfolders and records that are older than `trash.keep`. Anything else in the trash is left alone, and so
 * is what a sync of another folder has put there to keep for longer.
 */
export async function emptyOldTrash(
  engine: EngineClient,
  changes: ChangeStore,
  request: SyncRequest,
  now: number,
): Promise<void> {
  const sides = request.mode === 'two-way' ? SIDES : (['destination'] as const);
  const roots = sides.map((side) => request.roots[side]);
  const trashFolders = new Map(
    sides.flatMap((side) => trashFolderOf(request, side) ?? []).map((folder) => [placeKey(folder), folder]),
  );
  // A stamp is rounded down to the second, so subtract a second to avoid deleting too early.
  const ageOf = (stamp: string | undefined): number => now - (parseNameTimestamp(stamp ?? '') ?? now) - 1000;

  for (const folder of trashFolders.values()) {
    const old = (await listTrash(engine, folder)).filter(
      (entry) => ageOf(stampOf(entry)) >= (request.trash?.keep ?? Infinity),
    );
    const keptByOthers = new Set<string | undefined>();
    for (const entry of old) {
      const stamp = stampOf(entry) as string;
      const tag = parseRecordName(entry.name)?.tag;
      if (tag !== undefined && !roots.some((root) => folderTag(folder, root) === tag)) {
        const record = await readDocument(engine, placeInside(folder, entry.name), entry);
        if (isChangeRecord(record) && ageOf(stamp) < record.keep) keptByOthers.add(stamp);
      }
      for (const other of await changes.find({ stamp }))
        if (other.trash.path === folder.path && !roots.some((root) => placeKey(root) === other.folder))
          keptByOthers.add(stamp);
    }
    for (const entry of old.filter((each) => !keptByOthers.has(stampOf(each)))) {
      const place = placeInside(folder, entry.name);
      await (entry.type === 'directory' ? removeTree(engine, place) : engine.remove(place));
      if (entry.type === 'directory') engine.caller.inform(`Emptied the trash of ${entry.name}.`);
    }
  }
}
