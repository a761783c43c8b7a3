import type { EngineClient } from '../../engine/engine.js';
import { Filter, isInternalName } from '../../engine/filter.js';
import { localPlace, type Entry, type Place } from '../../engine/place.js';
import type { PerSide } from '../../engine/sync/sides.js';
import { compare } from '../../engine/sync/compare-folders.js';
import type { Instance } from '../instance.js';

/** How one file or subfolder differs between the two folders being compared. */
export interface FolderDifference {
  /** The entry's name, in Unicode NFC form. */
  readonly name: string;
  readonly mark: 'only_here' | 'only_there' | 'different';
}

/**
 * Compares two folders and returns the top-level entries that differ. A subfolder that exists on both sides is
 * `different` if anything inside it differs.
 */
export async function findFolderDifferences(
  roots: PerSide<Place>,
  engine: EngineClient,
  instance: Instance,
): Promise<FolderDifference[]> {
  const outside = [localPlace(instance.dataFolder)];
  const { found, error } = await compare(
    {
      roots,
      outside,
      mode: 'update',
      links: 'ignore',
      compare: 'time',
      recursive: true,
      filter: new Filter(),
    },
    engine,
    instance.syncBaselines,
  );
  if (error) throw error;
  const differing = new Set(
    [
      ...found.files.filter(({ equal }) => !equal),
      ...[...found.folders.values()].filter(({ source, destination }) => !source || !destination),
    ].map(({ key }) => key.split('/')[0]),
  );
  // The sync comparison ignores symbolic links, but the browser shows them, so both folders are also listed directly.
  const typesIn = async (folder: Place): Promise<Map<string, Entry['type']>> =>
    new Map(
      (await engine.list(folder)).entries.flatMap(({ name, type }) =>
        isInternalName(name) ? [] : [[name.normalize(), type]],
      ),
    );
  const [here, there] = await Promise.all([typesIn(roots.source), typesIn(roots.destination)]);
  return [...new Set([...here.keys(), ...there.keys()])].flatMap((name): FolderDifference | [] => {
    if (!here.has(name) || !there.has(name))
      return { name, mark: here.has(name) ? 'only_here' : 'only_there' };
    return differing.has(name) || here.get(name) !== there.get(name) ? { name, mark: 'different' } : [];
  });
}
