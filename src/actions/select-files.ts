// Finds the files that a step works on, either by listing its `from` locations or by filtering its input files.
import { sortByKey, sortKeyOf } from '../deliveries/policies/ranks.js';
import type { PartitionedFiles } from '../deliveries/step-deliveries.js';
import { removalRequest, type RemovalRequest } from '../deliveries/step-selections.js';
import type { EngineClient } from '../engine/engine.js';
import { globMatcher, Filter } from '../engine/filter.js';
import {
  baseName,
  describePlace,
  placeInside,
  isLocal,
  parentPath,
  pathWithin,
  placeKey,
  type Place,
} from '../engine/place.js';
import { hasPartialName } from '../engine/unfinished-file-hints.js';
import { incompleteListingError, type LinkMode, type FolderTree } from '../engine/walk.js';
import { TowlineError } from '../errors/error.js';
import type { Location } from '../rules/templates/location.js';
import type { TemplateScope } from '../rules/templates/template.js';
import { withFile, type FlowFile } from '../rules/templates/variables.js';
import type { StepContext } from './action.js';
import { prepareFiles } from './prepare-files.js';
import { filterFinished } from './unfinished-files.js';

/** The settings of a step that decide which files it works on. */
export interface SelectionOptions {
  /** Where to look for files. If this is undefined, the step works on its input files. */
  readonly from?: readonly Location[];
  readonly filter: Filter;
  readonly links: LinkMode;
  /**
   * The step's destination folders. If a destination is inside the source folder, the listing skips the
   * destination, so that the folder is not copied into itself.
   */
  readonly avoid?: Place | readonly Place[];
  /** Keeps only this many of the files: those with the latest or the earliest times. */
  readonly byTime?: { readonly which: 'newest' | 'oldest'; readonly count: number };
  /** True if the step fails when `from` finds no file. */
  readonly required?: boolean;
  /**
   * The warning about a skipped symbolic link suggests these values for the step's `links` setting. By default
   * nothing is suggested, because few actions have that setting.
   */
  readonly suggestedLinks?: readonly LinkMode[];
  /** How long a remote file must have been unchanged, in milliseconds, if the rule is going to remove it. */
  readonly settle?: number;
  /** Skips files whose current version has already been delivered. */
  readonly onlyChanged?: boolean;
  readonly exactTimes?: boolean;
  /** True if the step sends each file separately, and needs no information about a file after delivering it. */
  readonly isOneByOne?: boolean;
  /** True if the step gives each file its `file.sequence` just before sending it. `isOneByOne` implies this. */
  readonly numbersInTurn?: boolean;
}

/** The files and empty folders that were found for a step. */
export interface FileSelection {
  readonly files: FlowFile[];
  readonly emptyFolders: Pick<FlowFile, 'place' | 'relative'>[];
  /** The reasons why the listing is incomplete. Empty if it is complete. */
  readonly gaps: string[];
}

/**
 * The files and empty folders found at one `from` location. `folder` is the folder that was listed. If the location
 * names a single file, `folder` is that file.
 */
type LocationListing = FileSelection & { readonly folder: Place };

function findEmptyFolders({ files, folders }: FolderTree): string[] {
  const empty = new Set(folders);
  for (const paths of [files.keys(), folders]) for (const path of paths) empty.delete(parentPath(path));
  return [...empty];
}

async function listLocation(
  engine: EngineClient,
  location: Location,
  scope: TemplateScope,
  options: SelectionOptions,
  dataFolder: string,
): Promise<LocationListing> {
  const { filter, links, avoid } = options;
  const { place, wild } = location.resolveSource(scope);
  // A name such as "[a]" is taken literally if it exists, and is treated as a glob only if it does not.
  const entry = await engine
    .stat(place)
    .catch((error: unknown) =>
      wild && !(error as TowlineError).wholeSite ? undefined : Promise.reject(error as Error),
    );
  if (entry?.type === 'file') {
    const file = { place, relative: baseName(place.path), entry };
    return {
      files: filter.acceptsFile(file.relative, entry, Date.now()) ? [file] : [],
      emptyFolders: [],
      gaps: [],
      folder: place,
    };
  }
  const folder = entry || !wild ? place : wild.folder;
  if (!entry && (!wild || (await engine.stat(folder))?.type !== 'directory')) {
    // In a bucket, a folder is gone whenever its last file has been taken.
    if (place.site.s3 && (wild ?? location.template.text.endsWith('/')))
      return { files: [], emptyFolders: [], gaps: [], folder };
    throw new TowlineError('not-found', `Cannot read ${describePlace(folder)}: it does not exist`, {
      cure: place.site.s3 && 'Check the path. If it is a folder that may be empty, end it with a slash.',
    });
  }
  const glob = entry ? undefined : wild?.glob;
  const avoided = [avoid ?? []].flat().map(placeKey);
  const skip = (found: Place): boolean =>
    (isLocal(found) && found.path === dataFolder) || avoided.includes(placeKey(found));
  const depth = glob === undefined || glob.includes('**') ? Infinity : glob.split('/').length;
  const only = glob === undefined ? undefined : globMatcher(glob, filter.ignoresCase);
  const tree = await engine.walk(folder, {
    filter,
    links,
    suggestedLinks: options.suggestedLinks ?? [],
    depth,
    skip,
    only,
    exactTimes: options.exactTimes,
  });
  const files = Array.from(tree.files, ([relative, found]) => ({
    place: placeInside(folder, relative),
    relative,
    entry: found,
  }));
  return {
    files,
    emptyFolders:
      only || filter.isSelective
        ? []
        : findEmptyFolders(tree).map((relative) => ({ place: placeInside(folder, relative), relative })),
    gaps: tree.gaps,
    folder,
  };
}

/**
 * Pairs each location with the template variables for rendering its path. A location whose path uses the `file`
 * variable is returned once for each of the step's input files.
 */
export function expandLocations(
  locations: readonly Location[],
  { files, scope }: StepContext,
): [Location, TemplateScope][] {
  return locations.flatMap((location) =>
    (location.template.uses('file') ? files.map((file) => withFile(scope, file)) : [scope]).map(
      (each): [Location, TemplateScope] => [location, each],
    ),
  );
}

/** Formats a step's `from` locations for the run's history. */
export function describeSources(
  from: readonly Location[] | undefined,
  scope: TemplateScope,
): { from?: string } {
  return from ? { from: from.map((location) => describePlace(location.displayPlace(scope))).join(', ') } : {};
}

/**
 * Returns true if the file or folder exists. For a wildcard pattern, returns true if any file matches. Throws if
 * nothing matches but the folder could only be partly listed, because a match may have been missed.
 */
export async function locationExists(
  engine: EngineClient,
  location: Location,
  scope: TemplateScope,
): Promise<boolean> {
  const { place, wild } = location.resolveSource(scope);
  if (!wild) return (await engine.stat(place)) !== undefined;
  if (!(await engine.stat(wild.folder))) return false;
  const { files, gaps } = await listLocation(
    engine,
    location,
    scope,
    { filter: new Filter(), links: 'keep' },
    '',
  );
  if (files.length === 0 && gaps.length > 0) throw incompleteListingError(gaps);
  return files.length > 0;
}

/**
 * The files selected for a step, in three groups:
 * - `files`: the files that the step still has to work on.
 * - `results`: the files to pass to the next step without further work.
 * - `made`: output that an earlier attempt or run created but did not send.
 */
export interface StepSelection extends FileSelection, Omit<PartitionedFiles, 'todo'> {
  /** Returns the `from` location and filter that selected a file. */
  readonly requestFor: (file: FlowFile) => RemovalRequest | undefined;
}

async function listLocations(
  options: SelectionOptions,
  context: StepContext,
): Promise<(LocationListing & { request: RemovalRequest })[]> {
  const { engine, dataFolder, deliveries } = context;
  const found: (LocationListing & { request: RemovalRequest })[] = [];
  const { pattern } = options.filter;
  const sortsByTime = (options.byTime ?? deliveries.policies?.order) !== undefined;
  // An FTP listing gives times only to the minute, and a file can be rewritten within one minute without changing its
  // size. Exact times are therefore needed to sort files, to detect changes, and before a file may be removed.
  const exactTimes =
    options.exactTimes ?? (sortsByTime || options.onlyChanged === true || deliveries.mayRemoveFound);
  for (const [location, scope] of deliveries.mayList ? expandLocations(options.from ?? [], context) : []) {
    const listing = await listLocation(engine, location, scope, { ...options, exactTimes }, dataFolder);
    const masks = [location.template.text, ...options.filter.masks.include];
    const isWanted = (file: FlowFile): boolean =>
      context.passesCondition(file) &&
      !(hasPartialName(file.relative, masks) && deliveries.wouldRemove(file));
    found.push({
      ...listing,
      files: (pattern
        ? listing.files.map((file) => ({ ...file, match: pattern.match(file.relative) }))
        : listing.files
      ).filter(isWanted),
      request: removalRequest(location, options.filter, scope),
    });
  }
  return found;
}

/**
 * Finds the input files that lie inside the step's `from` folders but were not selected, and records that the step
 * does not apply to those files.
 */
function skipUnselectedInputs(
  found: readonly LocationListing[],
  selected: readonly FlowFile[],
  { files, deliveries }: StepContext,
): void {
  const keys = new Set(files.length > 0 ? selected.map(({ place }) => placeKey(place)) : []);
  for (const file of files) {
    const key = placeKey(file.place);
    if (!keys.has(key) && found.some(({ folder }) => pathWithin(placeKey(folder), key) !== undefined))
      deliveries.recordLeftOut(file);
  }
}

/** Returns the newest or the oldest of the files. Files with the same time are compared by name. */
function keepByTime(
  files: readonly FlowFile[],
  keep: SelectionOptions['byTime'],
  gaps: readonly string[],
): readonly FlowFile[] {
  if (!keep) return files;
  if (gaps.length > 0) throw incompleteListingError(gaps);
  const undated = files.length > keep.count && files.find(({ entry }) => entry.modified === undefined);
  if (undated)
    throw new TowlineError(
      'unsupported',
      `The ${keep.which} file is not known, as ${describePlace(undated.place)} has no time`,
      {
        cure: 'Name the file with a template, such as one for its date.',
      },
    );
  const sorted = sortByKey(files, (file) => sortKeyOf('oldest', file));
  return keep.which === 'oldest' ? sorted.slice(0, keep.count) : sorted.slice(-keep.count);
}

function assertAnyFound(
  found: readonly FlowFile[],
  { from, required, filter }: SelectionOptions,
  context: StepContext,
): void {
  if (!required || found.length > 0 || !context.deliveries.mayList) return;
  throw new TowlineError(
    'not-found',
    `No file matches ${describeSources(from, context.scope).from}${filter.isSelective ? " and the step's masks and limits" : ''}`,
    {
      cure: 'Ask whoever should have put it there. The step has `required: true`.',
    },
  );
}

/**
 * Finds and tracks the files that a step has to work on. These files are left out:
 * - Files that the step has already delivered.
 * - Files that may still be being written, if the rule is going to remove them.
 * - Files that the rule's `order` holds back, or that its `duplicates` refuses.
 */
export async function selectFiles(options: SelectionOptions, context: StepContext): Promise<StepSelection> {
  const { deliveries } = context;
  const { from, filter, onlyChanged, isOneByOne } = options;
  const found = from ? await listLocations(options, context) : [];
  const gaps = found.flatMap((selection) => selection.gaps);
  const listed = found.flatMap(({ files }) => files);
  const distinct = keepByTime(
    found.length > 1 ? [...new Map(listed.map((file) => [placeKey(file.place), file])).values()] : listed,
    options.byTime,
    gaps,
  );
  if (options.byTime?.which === 'newest' && distinct.length > 0)
    await deliveries.giveUpOlderFiles(listed.filter((file) => !distinct.includes(file)));
  if (from && gaps.length === 0) assertAnyFound(distinct, options, context);
  const candidates = from ? await deliveries.track(distinct, { onlyChanged, isOneByOne }) : context.files;
  if (deliveries.isDelivering) skipUnselectedInputs(found, distinct, context);
  const { todo, made, results } = await deliveries.partition(candidates, from ? undefined : filter);
  let files = await prepareFiles(await filterFinished(todo, options.settle, context), context);
  const { order, duplicates, number } = deliveries.policies ?? {};
  if (duplicates && from) {
    // The files that have just turned out to be duplicates now count as sent.
    const rest = await deliveries.partition(files);
    files = rest.todo;
    for (const file of rest.results) results.push(file);
  }
  // Under `order`, a step that sends files one by one numbers each only when its turn has come. If an earlier file is
  // given up, its number then goes to the file that follows it.
  if (number && !(order && (options.numbersInTurn ?? isOneByOne)))
    await number(order ? files : sortByKey(files, (file) => sortKeyOf('name', file)));
  return {
    ...{ files, made, results, gaps },
    emptyFolders:
      onlyChanged === true || options.byTime ? [] : found.flatMap((selection) => selection.emptyFolders),
    requestFor: ({ place }) =>
      found.find(({ folder }) => pathWithin(placeKey(folder), placeKey(place)) !== undefined)?.request,
  };
}
