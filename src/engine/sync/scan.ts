import { TowlineError } from '../../errors/error.js';
import { inParallel } from '../../time/turns.js';
import type { Job } from '../engine.js';
import { foldersAbove } from '../filter.js';
import {
  baseName,
  describePlace,
  inside,
  isLocal,
  origin,
  parentOf,
  pathWithin,
  placeKey,
  type Entry,
  type Place,
} from '../place.js';
import { bothOf, SIDES, type Both, type Comparison, type Side } from './sides.js';

/** What one side holds, by relative path. */
export interface Sight {
  readonly missing: boolean;
  readonly files: Map<string, Entry>;
  readonly folders: Set<string>;
  /** There, but none of the sync's business. */
  readonly leftOut: string[];
  readonly gaps: string[];
}

/** Beyond this many changes, listing the folders is quicker than asking for each. */
const MOST_TOUCHED = 500;

const nothing = (missing: boolean): Sight => ({
  missing,
  files: new Map(),
  folders: new Set(),
  leftOut: [],
  gaps: [],
});

export const foldCase = (path: string): string => path.normalize().toLowerCase();

async function isFolder(job: Job, root: Place): Promise<boolean> {
  const entry = await job.stat(root);
  if (entry?.type !== 'file') return entry !== undefined;
  throw new TowlineError('in-the-way', `${describePlace(root)} is a file, but a sync needs a folder`, {
    cure: 'Name its folder, and the file under `include`.',
  });
}

async function resolved(job: Job, place: Place): Promise<Place> {
  if (place.path === '' || place.path === '/' || (await job.stat(place))) return job.realPlace(place);
  return inside(await resolved(job, parentOf(place)), baseName(place.path));
}

/** A mirror onto a folder above its source would delete that source. */
export async function refuseNesting(job: Job, roots: Both<Place>): Promise<void> {
  const { source, destination } = roots;
  if (isLocal(source) ? !isLocal(destination) : origin(source.site) !== origin(destination.site)) return;
  const real = await bothOf(async (side) => (await resolved(job, roots[side])).path);
  if ((pathWithin(real.source, real.destination) ?? pathWithin(real.destination, real.source)) === undefined)
    return;
  throw new TowlineError(
    'name-collision',
    `${describePlace(source)} and ${describePlace(destination)} are one folder, or one is inside the other`,
    { cure: 'Sync two folders that are apart.' },
  );
}

async function scanSide(job: Job, comparison: Comparison, side: Side): Promise<Sight> {
  const { roots, filter, recursive, links, outside } = comparison;
  if (!(await isFolder(job, roots[side]))) return nothing(true);
  const leftOut: string[] = [];
  const avoided = new Set(outside.map(placeKey));
  const tree = await job.walk(roots[side], {
    // A file that has outgrown `max_size` is still there, so the limits are applied when both sides are known.
    filter: filter.byName,
    // Through a link, a deletion could reach files outside the destination.
    links: side === 'destination' && links === 'follow' ? 'ignore' : links,
    skip: (folder) => !recursive || avoided.has(placeKey(folder)),
    exactTimes: true,
    onLeftOut: (relative) => leftOut.push(relative),
  });
  // No protocol sets a link's time, so links are compared by where they point.
  for (const [path, { name, type }] of links === 'keep' ? tree.files : []) {
    if (type === 'link') tree.files.set(path, { name, type, precision: 1000 });
  }
  return { ...tree, missing: false, leftOut };
}

export function scanAll(job: Job, comparison: Comparison): Promise<Both<Sight>> {
  return bothOf((side) => scanSide(job, comparison, side));
}

/** Looks at some files and the folders above them. Undefined if that is too little to go by. */
export async function scanSome(
  job: Job,
  comparison: Comparison,
  touched: readonly string[],
): Promise<Both<Sight> | undefined> {
  const { roots, filter, recursive, links, outside } = comparison;
  const isOutside = (path: string): boolean =>
    SIDES.some((side) =>
      outside.some(
        (folder) => pathWithin(placeKey(folder), placeKey(inside(roots[side], path))) !== undefined,
      ),
    );
  const files = new Set(
    touched.filter(
      (path) => filter.takesName(path) && (recursive || !path.includes('/')) && !isOutside(path),
    ),
  );
  const folders = new Set(['', ...[...files].flatMap((path) => [...foldersAbove(path)])]);
  const paths = [...folders, ...files];
  // Asking by name finds a file under any spelling that the disk takes for the same, so only a listing can show a renaming.
  const isPlain =
    new Set(paths.map(foldCase)).size === paths.length && paths.every((path) => path === path.normalize());
  if (paths.length > MOST_TOUCHED || !isPlain || links !== 'ignore' || filter.ignoresCase) return undefined;
  const sights = await bothOf(async (side) => {
    const sight = nothing(false);
    await inParallel(paths, 256, async (path) => {
      const entry = await job.stat(inside(roots[side], path));
      if (entry?.type === 'directory') sight.folders.add(path);
      else if (entry) sight.files.set(path, entry);
    });
    return sight;
  });
  const isAsExpected = ({ files: foundFiles, folders: foundFolders }: Sight): boolean =>
    foundFolders.delete('') &&
    [...foundFolders].every((path) => folders.has(path)) &&
    [...foundFiles.keys()].every((path) => files.has(path));
  const noFolderHasGone = sights.source.folders.size === folders.size;
  return noFolderHasGone && isAsExpected(sights.source) && isAsExpected(sights.destination)
    ? sights
    : undefined;
}
