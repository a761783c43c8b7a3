import type { EngineClient } from '../../engine.js';
import { Filter, foldersAbove } from '../../filter.js';
import { placeInside, type Place } from '../../place.js';
import { incompleteListingError } from '../../walk.js';
import { dropLinkTimes, emptySnapshot, isStagedFile, type Snapshot } from '../scan.js';

/**
 * Lists only the given files and folders below `root`, and the folders above them. The listings show what else these
 * folders hold, and unlike `stat` they follow no link.
 */
export async function scanPaths(
  engine: EngineClient,
  root: Place,
  paths: readonly string[],
): Promise<Snapshot> {
  const snapshot = emptySnapshot(!(await engine.stat(root)));
  if (snapshot.missing) return snapshot;
  const wanted = new Set(paths.flatMap((path) => [path, ...foldersAbove(path)]));
  const wantedFolders = new Set([...wanted].map((path) => placeInside(root, path).path));
  const { files, folders, gaps } = await engine.walk(root, {
    filter: new Filter(),
    links: 'keep',
    only: (path) => wanted.has(path),
    skip: ({ path }) => !wantedFolders.has(path),
    exactTimes: true,
    onLeftOut: (path, type) => (isStagedFile(path, type) ? snapshot.staged : snapshot.leftOut).push(path),
  });
  if (gaps.length > 0) throw incompleteListingError(gaps);
  dropLinkTimes(files);
  return { ...snapshot, files, folders };
}
