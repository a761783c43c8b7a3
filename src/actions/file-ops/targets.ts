// Helpers for finding and deleting targets. A target is a file or folder that a `delete`, `prune`, `rename` or
// `chmod` step works on.
import { inParallel } from '../../async/parallel.js';
import type { RemovalObjection } from '../../deliveries/may-remove-or-replace.js';
import type { RemovalPurpose } from '../../deliveries/step-deliveries.js';
import type { EngineClient } from '../../engine/engine.js';
import { Filter, globMatcher } from '../../engine/filter.js';
import {
  baseName,
  describePlace,
  placeInside,
  isLocal,
  parentOf,
  pathWithin,
  placeKey,
  type Entry,
  type Place,
} from '../../engine/place.js';
import { incompleteListingError } from '../../engine/walk.js';
import { TowlineError } from '../../errors/error.js';
import { configError } from '../../rules/config-error.js';
import { flag } from '../../rules/schema/fields.js';
import { createFilter } from '../../rules/schema/shared-fields.js';
import type { Location } from '../../rules/templates/location.js';
import type { TemplateScope } from '../../rules/templates/template.js';
import { seenEntryOf, type FlowFile } from '../../rules/templates/variables.js';
import type { StepContext } from '../action.js';
import { forEachFile, type StepFileResult } from '../for-each-file.js';
import { expandLocations, selectFiles, type SelectionOptions } from '../select-files.js';

/** The settings that select the files or folders that a step changes in place. */
export interface TargetOptions extends SelectionOptions {
  /** True if `from` selects folders themselves, rather than the files in them. */
  readonly folders: boolean;
  readonly removeEmpty?: boolean;
}

export const foldersFlag = flag
  .default(false)
  .describe('`from` names folders themselves, and not the files in them.');

export function targetOptions(
  given: { from?: Location[]; folders: boolean } & Parameters<typeof createFilter>[0],
): TargetOptions {
  const { from, folders } = given;
  if (folders && !from)
    throw configError('`folders` needs `from`', 'Name the folders, as in "site:backups/20*".');
  return { from, folders, filter: createFilter(given), links: 'keep' };
}

async function findFolders(
  location: Location,
  scope: TemplateScope,
  filter: Filter,
  engine: EngineClient,
): Promise<FlowFile[]> {
  const { place, wild } = location.resolveSource(scope);
  if (!wild) {
    const entry = await engine.stat(place);
    if (entry?.type !== 'directory')
      throw new TowlineError(
        entry ? 'in-the-way' : 'not-found',
        `There is no folder ${describePlace(place)}`,
      );
    return [{ place, relative: baseName(place.path), entry }];
  }
  const matches = globMatcher(wild.glob, filter.ignoresCase);
  const depth = wild.glob.includes('**') ? Infinity : wild.glob.split('/').length;
  const { folders, gaps } = await engine.walk(wild.folder, {
    filter,
    links: 'keep',
    depth,
    only: () => false,
  });
  if (gaps.length > 0) throw incompleteListingError(gaps);
  const found: FlowFile[] = [];
  await inParallel([...folders].filter(matches), 32, async (relative) => {
    const each = placeInside(wild.folder, relative);
    const entry = await engine.stat(each);
    if (entry) found.push({ place: each, relative, entry });
  });
  return fillFolderTimes(found, engine);
}

/**
 * Fills in missing folder times. Some FTP servers give a folder's time only in the listing of its parent. In a bucket,
 * a folder has none, and gets that of its newest file.
 */
async function fillFolderTimes(folders: FlowFile[], engine: EngineClient): Promise<FlowFile[]> {
  const listings = new Map<string, Entry[]>();
  for (const [index, folder] of folders.entries()) {
    if (folder.entry.modified !== undefined) continue;
    if (folder.place.site.s3) {
      const { files } = await engine.walk(folder.place, { filter: new Filter(), links: 'keep' });
      const newest = [...files.values()].reduce((time, { modified = 0 }) => Math.max(time, modified), 0);
      folders[index] = { ...folder, entry: { ...folder.entry, modified: newest || undefined } };
      continue;
    }
    const parent = parentOf(folder.place);
    const entries = listings.get(parent.path) ?? (await engine.list(parent)).entries;
    listings.set(parent.path, entries);
    folders[index] = {
      ...folder,
      entry: entries.find(({ name }) => name === baseName(folder.relative)) ?? folder.entry,
    };
  }
  return folders;
}

/**
 * Finds all files or folders that the step applies to. Throws if a listing is incomplete, so that nothing is
 * changed on the basis of partial information.
 */
export async function findTargets(options: TargetOptions, context: StepContext): Promise<FlowFile[]> {
  const { from = [], filter } = options;
  if (!options.folders) {
    const { files, gaps } = await selectFiles(options, context);
    if (gaps.length > 0) throw incompleteListingError(gaps);
    return files;
  }
  const found: FlowFile[][] = [];
  for (const [location, scope] of expandLocations(from, context))
    found.push(await findFolders(location, scope, filter, context.engine));
  const now = Date.now();
  const unique = new Map(found.flat().map((folder) => [placeKey(folder.place), folder]));
  return [...unique.values()].filter(
    (folder) => filter.acceptsFile(folder.relative, folder.entry, now) && context.passesCondition(folder),
  );
}

/** Runs `work` on each target and reports the results. Throws at the end if `work` failed for any target. */
export async function forEachTarget(
  context: StepContext,
  targets: readonly FlowFile[],
  /** Resolves with the result to report, or with undefined to leave the file out of the run's history. */
  work: (file: FlowFile) => Promise<Omit<StepFileResult, 'bytes'> | undefined>,
  concurrency?: number,
): Promise<void> {
  const failure = await forEachFile(
    context,
    targets,
    (file) => file,
    async (file, reporter) => {
      const result = await work(file);
      if (result) await reporter.report({ ...result, bytes: 0 });
    },
    concurrency,
  );
  if (failure) throw failure;
}

function assertDeletableFolder(place: Place, dataFolder: string): void {
  const isRoot = ['', '/', place.site.root].includes(place.path) || /(^|\/)\.\.$/.test(place.path);
  if (isRoot || (isLocal(place) && pathWithin(place.path, dataFolder) !== undefined))
    throw configError(
      `${describePlace(place)} is the top of its site or holds Towline's data, so it is not deleted`,
      'Name a folder below it.',
    );
}

/**
 * Returns the reason why a file, or any file in a folder, must not be deleted. Returns 'gone' if the file no longer
 * exists, and undefined if it may be deleted.
 */
export async function findObjectionToDeleting(
  target: FlowFile,
  purpose: RemovalPurpose,
  { deliveries, engine, dataFolder }: StepContext,
): Promise<RemovalObjection | 'gone' | undefined> {
  if (target.entry.type !== 'directory') return deliveries.objectionToRemoving(target, purpose);
  assertDeletableFolder(target.place, dataFolder);
  const { files } = await engine.walk(target.place, { filter: new Filter(), links: 'keep' });
  let first: RemovalObjection | undefined;
  await inParallel(files, 256, async ([relative, entry]) => {
    const objection = await deliveries.objectionToRemoving(
      { place: placeInside(target.place, relative), relative, entry },
      purpose,
    );
    if (objection !== 'gone' && objection)
      first ??= { ...objection, reason: `${objection.reason} (${relative})` };
  });
  return first;
}

/** Deletes a file, or a folder and everything in it. Symbolic links are deleted, and never followed. */
export async function deleteTarget(
  file: FlowFile,
  { engine, dryRun, dataFolder }: StepContext,
): Promise<void> {
  const { place, entry } = file;
  if (entry.type !== 'directory') return dryRun ? undefined : engine.remove(place, seenEntryOf(file));
  assertDeletableFolder(place, dataFolder);
  const entryInParent = (await engine.list(parentOf(place))).entries.find(
    ({ name }) => name === baseName(place.path),
  );
  if (entryInParent?.type === 'link') return dryRun ? undefined : engine.remove(place);
  const { files, folders, gaps } = await engine.walk(place, { filter: new Filter(), links: 'keep' });
  if (gaps.length > 0) throw incompleteListingError(gaps);
  if (dryRun) return;
  await inParallel(files.keys(), 128, (relative) => engine.remove(placeInside(place, relative)));
  for (const relative of [...folders, ''].sort((a, b) => b.length - a.length))
    if (!(await engine.removeFolder(placeInside(place, relative))))
      throw new TowlineError(
        'in-the-way',
        `${describePlace(placeInside(place, relative))} is not empty: something is still being written there`,
        { retryable: true },
      );
}
