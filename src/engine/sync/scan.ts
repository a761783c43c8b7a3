// Lists the files and folders on both sides of a sync, either in full or only for paths that are known to have
// changed.
import { markHandled, inParallel } from '../../async/parallel.js';
import { TowlineError } from '../../errors/error.js';
import type { EngineClient } from '../engine.js';
import { foldersAbove } from '../filter.js';
import {
  baseName,
  describePlace,
  foldCase,
  placeInside,
  isLocal,
  joinPath,
  siteOrigin,
  parentOf,
  pathWithin,
  placeKey,
  type Entry,
  type Place,
} from '../place.js';
import type { Listing } from '../protocols/session.js';
import {
  perSide,
  perSideAsync,
  otherSide,
  SIDES,
  type PerSide,
  type CompareOptions,
  type Side,
} from './sides.js';

/**
 * The files and folders found on one side, by path relative to its root. `missing` means that the root does not
 * exist.
 */
export interface Snapshot {
  readonly missing: boolean;
  readonly files: Map<string, Entry>;
  readonly folders: Set<string>;
  /** The paths that exist but are excluded from the sync. */
  readonly leftOut: string[];
  /** The paths in `leftOut` that are symbolic links. */
  readonly ignoredLinks: string[];
  /** The paths of the staged files that an interrupted sync has left. They are not in `leftOut`. */
  readonly staged: string[];
  /** The content hashes of the files, by path, if they were computed during the scan. */
  readonly digests?: ReadonlyMap<string, string>;
  /** The reasons why the scan may have missed files. Empty for a complete scan. */
  readonly gaps: string[];
}

/**
 * A scan can be limited to the changed paths if they involve at most this many files and folders. Above this
 * number, scanning the whole tree costs little more.
 */
const MAX_PARTIAL_SCAN_PATHS = 500;

/** Matches a staged file, its own partial file, and an old file that was moved aside for it. */
const STAGED_NAME = /^\.{0,2}staged-[\da-f]{20}\.(.+\.)?towline-(part|old)$/;

export const isStagedFile = (path: string, type: Entry['type']): boolean =>
  type === 'file' && STAGED_NAME.test(baseName(path));

export const emptySnapshot = (missing: boolean): Snapshot => ({
  missing,
  files: new Map(),
  folders: new Set(),
  leftOut: [],
  ignoredLinks: [],
  staged: [],
  gaps: [],
});

/** Normalizes a path to the key by which the two sides are matched, and under which the baseline stores it. */
export const toMatchKey = ({ filter }: CompareOptions, path: string): string =>
  filter.ignoresCase ? foldCase(path) : path.normalize();

/** True for a dot file. Systems and programs leave such files in any folder, even in an unmounted mount point. */
export const isHidden = (path: string): boolean => baseName(path).startsWith('.');

/**
 * No protocol can set a symbolic link's time. This drops the size and time of links, so that two links are compared
 * by the paths that they point to.
 */
export function dropLinkTimes(files: Map<string, Entry>): void {
  for (const [path, { name, type }] of files)
    if (type === 'link') files.set(path, { name, type, precision: 1000 });
}

async function rootExists(engine: EngineClient, root: Place): Promise<boolean> {
  const entry = await engine.stat(root);
  if (entry?.type !== 'file') return entry !== undefined;
  throw new TowlineError('in-the-way', `${describePlace(root)} is a file, but a sync needs a folder`, {
    cure: 'Name its folder, and the file under `include`.',
  });
}

/** Resolves the symbolic links in a place's path. The last segments of the path need not exist. */
async function resolveLinks(engine: EngineClient, place: Place): Promise<Place> {
  if (place.path === '' || place.path === '/' || (await engine.stat(place))) return engine.realPlace(place);
  return placeInside(await resolveLinks(engine, parentOf(place)), baseName(place.path));
}

/**
 * Throws if the two roots are the same folder, or if one is inside the other. A mirror to a parent of its source
 * would delete the source.
 */
export async function assertNotNested(engine: EngineClient, roots: PerSide<Place>): Promise<void> {
  const { source, destination } = roots;
  if (isLocal(source) ? !isLocal(destination) : siteOrigin(source.site) !== siteOrigin(destination.site))
    return;
  const real = await perSideAsync(async (side) => (await resolveLinks(engine, roots[side])).path);
  if ((pathWithin(real.source, real.destination) ?? pathWithin(real.destination, real.source)) === undefined)
    return;
  throw new TowlineError(
    'name-collision',
    `${describePlace(source)} and ${describePlace(destination)} are one folder, or one is inside the other`,
    { cure: 'Sync two folders that are apart.' },
  );
}

/** Hashes the source's files. One that cannot be read is left out, and fails when its hash is needed. */
async function hashFiles(
  engine: EngineClient,
  { roots, filter }: CompareOptions,
  files: ReadonlyMap<string, Entry>,
): Promise<Map<string, string>> {
  const [digests, now] = [new Map<string, string>(), Date.now()];
  await inParallel(files, 16, async ([path, entry]) => {
    engine.caller.signal.throwIfAborted();
    if (filter.isSelective && !filter.acceptsFile(path, entry, now)) return;
    const digest = await engine.digest(placeInside(roots.source, path), entry).catch(() => undefined);
    if (digest !== undefined) digests.set(path, digest);
  });
  return digests;
}

async function scanSide(
  engine: EngineClient,
  comparison: CompareOptions,
  side: Side,
  rootExisted: boolean,
): Promise<Snapshot> {
  const { roots, mode, filter, recursive, links, outside, manifest } = comparison;
  const present = markHandled(rootExists(engine, roots[side]));
  // If the root existed at the last sync, start listing it without waiting for the existence check.
  if (!rootExisted && !(await present)) return emptySnapshot(true);
  const leftOut: string[] = [];
  const ignoredLinks: string[] = [];
  const staged: string[] = [];
  const manifestPath = manifest && pathWithin(placeKey(roots[side]), placeKey(manifest));
  const excludedFolders = new Set(outside.map(placeKey));
  const walking = engine.walk(roots[side], {
    // Filter only by name here. A file that has grown past `max_size` must not look deleted, so size and age limits
    // are applied after both sides are matched.
    filter: filter.withoutLimits,
    // Never follow links in the destination, because a deletion could then reach files outside it.
    links: side === 'destination' && links === 'follow' ? 'ignore' : links,
    suggestedLinks: mode === 'two-way' ? ['keep'] : side === 'destination' ? [] : undefined,
    skip: (folder) => !recursive || excludedFolders.has(placeKey(folder)),
    only: manifestPath === undefined ? undefined : (relative) => relative !== manifestPath,
    exactTimes: true,
    onLeftOut: (relative, type) => {
      (isStagedFile(relative, type) ? staged : leftOut).push(relative);
      if (type === 'link') ignoredLinks.push(relative);
    },
  });
  await Promise.allSettled([walking]);
  if (!(await present)) return emptySnapshot(true);
  const tree = await walking;
  if (links === 'keep') dropLinkTimes(tree.files);
  // With a manifest, every local file has to be hashed. Doing it now uses the time that the server takes to answer.
  const digests =
    manifest && side === 'source' && isLocal(roots.source)
      ? await hashFiles(engine, comparison, tree.files)
      : undefined;
  return { ...tree, missing: false, leftOut, ignoredLinks, staged, digests };
}

/** Scans both sides in full. `rootsExisted` says that the last sync found files, so that listing can start sooner. */
export async function scanAll(
  engine: EngineClient,
  comparison: CompareOptions,
  rootsExisted = false,
): Promise<PerSide<Snapshot>> {
  const snapshots = await perSideAsync((side) => scanSide(engine, comparison, side, rootsExisted));
  // Exclude any path that is a link in the destination but a folder in the source. A sync in `update` mode may not
  // delete the link, and must not write through the link either.
  if (comparison.mode !== 'update' || comparison.links !== 'keep') return snapshots;
  const folders = new Set([...snapshots.source.folders].map((path) => toMatchKey(comparison, path)));
  for (const [path, { type }] of snapshots.destination.files) {
    if (type !== 'link' || !folders.has(toMatchKey(comparison, path))) continue;
    snapshots.destination.leftOut.push(path);
    snapshots.destination.ignoredLinks.push(path);
    engine.caller.warn(`Left out the folder ${path}: the destination has a link of that name.`);
  }
  return snapshots;
}

/** Scans only the `touched` files and their parent folders. Returns undefined if a full scan is needed instead. */
export async function scanChangedPaths(
  engine: EngineClient,
  comparison: CompareOptions,
  touched: readonly string[],
): Promise<PerSide<Snapshot> | undefined> {
  const { roots, filter, recursive, links, outside } = comparison;
  const isOutside = (path: string): boolean =>
    SIDES.some((side) =>
      outside.some(
        (folder) => pathWithin(placeKey(folder), placeKey(placeInside(roots[side], path))) !== undefined,
      ),
    );
  const files = new Set(
    touched.filter(
      (path) => filter.acceptsName(path) && (recursive || !path.includes('/')) && !isOutside(path),
    ),
  );
  const folders = new Set(['', ...[...files].flatMap((path) => [...foldersAbove(path)])]);
  if (folders.size + files.size > MAX_PARTIAL_SCAN_PATHS || links !== 'ignore' || filter.ignoresCase)
    return undefined;
  const listings = await perSideAsync((side) => listFolders(engine, roots[side], folders));
  const { source, destination } = await perSideAsync((side) =>
    snapshotFromListings(engine, roots[side], listings[side], folders, files),
  );
  // If a source folder is gone, fall back to a full scan. The folder may have contained files that are not in
  // `touched`, the list of changed paths.
  if (!source || !destination || source.folders.size !== folders.size - 1) return undefined;
  const needsFullScan =
    comparison.mode !== 'update' &&
    [...folders].some((folder) =>
      mayBeUnmounted(
        comparison,
        folder,
        perSide((side) => listings[side].get(folder)),
      ),
    );
  return needsFullScan ? undefined : { source, destination };
}

/**
 * True if `folder` looks unmounted on one side, because it contains none of the files that the same folder has on
 * the other side. If the other side's folder contains no files, the names of the subfolders are compared instead.
 */
function mayBeUnmounted(
  { mode, filter }: CompareOptions,
  folder: string,
  listings: PerSide<Listing | undefined>,
): boolean {
  return (mode === 'two-way' ? SIDES : (['source'] as const)).some((side) => {
    const [own, opposite] = [listings[side]?.entries, listings[otherSide(side)]?.entries];
    if (!own || !opposite) return false;
    const files = opposite.filter(
      ({ name, type }) => type === 'file' && filter.acceptsName(joinPath(folder, name)),
    );
    const expected =
      files.length > 0
        ? files
        : opposite.filter(
            ({ name, type }) => type === 'directory' && filter.entersFolder(joinPath(folder, name)),
          );
    const names = new Set(own.map(({ name }) => name));
    return expected.length > 0 && !expected.some(({ name }) => names.has(name) && !isHidden(name));
  });
}

/** Lists the folders in parallel. A folder that cannot be listed maps to undefined. */
async function listFolders(
  engine: EngineClient,
  root: Place,
  folders: ReadonlySet<string>,
): Promise<Map<string, Listing | undefined>> {
  const listings = new Map<string, Listing | undefined>();
  await inParallel(
    folders,
    64,
    async (path) =>
      void listings.set(path, await engine.list(placeInside(root, path)).catch(() => undefined)),
  );
  return listings;
}

/**
 * Builds a snapshot of the given files and folders, or returns undefined if a full scan is needed. The metadata
 * comes from folder listings, because `stat` has two problems. It follows links. And on some disks it matches a
 * name in another letter case or Unicode form, so that "a.txt" finds "A.txt".
 */
async function snapshotFromListings(
  engine: EngineClient,
  root: Place,
  listings: ReadonlyMap<string, Listing | undefined>,
  folders: ReadonlySet<string>,
  files: ReadonlySet<string>,
): Promise<Snapshot | undefined> {
  const wanted = new Map([...folders, ...files].map((path) => [foldCase(path), path]));
  if (
    wanted.size !== folders.size + files.size ||
    [...wanted.values()].some((path) => path !== path.normalize())
  )
    return undefined;
  const snapshot = emptySnapshot(false);
  for (const folder of [...folders].sort()) {
    if (folder !== '' && !snapshot.folders.has(folder)) continue;
    const listing = listings.get(folder);
    if (!listing || listing.gaps.length > 0) return undefined;
    for (const entry of listing.entries) {
      const path = joinPath(folder, entry.name);
      if (!wanted.has(foldCase(path))) continue;
      if (entry.type === 'directory' && folders.has(path)) snapshot.folders.add(path);
      else if (entry.type === 'file' && files.has(path)) snapshot.files.set(path, entry);
      else return undefined;
    }
  }
  const filesWithCoarseTimes = [...snapshot.files].filter(([, { precision }]) => precision > 1000);
  await inParallel(
    filesWithCoarseTimes,
    64,
    async ([path, entry]) =>
      void snapshot.files.set(path, (await engine.stat(placeInside(root, path))) ?? entry),
  );
  return snapshot;
}
