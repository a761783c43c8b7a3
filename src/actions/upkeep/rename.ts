import {
  baseName,
  describePlace,
  joinPath,
  parentOf,
  parentPath,
  placeKey,
  type Place,
} from '../../engine/place.js';
import type { TransferResult } from '../../engine/transfer/request.js';
import { TowlineError } from '../../errors/error.js';
import { choice, converted, keyed } from '../../rules/fields.js';
import { joinBelow } from '../../rules/location.js';
import type { Renamer } from '../../rules/naming.js';
import { FILTER_KEYS } from '../../rules/shared-fields.js';
import { withFile, type FlowFile } from '../../rules/variables.js';
import type { Action, StepContext } from '../action.js';
import { describeSources } from '../selection.js';
import { filesFromBefore, fromKey, renameField } from '../step-fields.js';
import { findTargets, foldersKey, forEachTarget, targetOptions, type TargetOptions } from './targets.js';

interface RenameOptions extends TargetOptions {
  readonly rename: Renamer;
  readonly overwrite: 'never' | 'always' | 'rename';
}

const taken = (target: Place, cure?: string): TowlineError =>
  new TowlineError('in-the-way', `${describePlace(target)} exists already`, { cure });

async function move(
  file: FlowFile,
  target: Place,
  { overwrite }: RenameOptions,
  { job, dryRun }: StepContext,
): Promise<Pick<TransferResult, 'outcome' | 'target'> & { reason?: string }> {
  const { place: source, entry, pinned } = file;
  if (entry.type === 'directory') {
    if (await job.stat(target)) throw taken(target, 'Rename or delete that folder in an earlier step.');
    if (!dryRun) await job.makeFolder(parentOf(target)).then(() => job.rename(source, target.path));
    return { outcome: 'moved', target };
  }
  const result = await job.transfer({
    source,
    entry,
    target,
    overwrite,
    verify: 'size',
    move: true,
    pinned,
    dryRun,
  });
  if (result.outcome === 'kept') throw taken(target, 'Set `overwrite` to always or rename.');
  return result;
}

async function run(options: RenameOptions, context: StepContext): Promise<FlowFile[]> {
  context.describe(describeSources(options.from, context.scope));
  // What an earlier attempt has renamed must not be renamed twice.
  const results = new Map(context.delivered);
  const done = new Set(
    [...results].flatMap(([source, made]) => [describePlace(made.place), ...(options.from ? [] : [source])]),
  );
  const found = await findTargets(options, context);
  const targets = found.filter(({ place }) => !done.has(describePlace(place)));
  const claimed = new Set(targets.map(({ place }) => placeKey(place)));
  await forEachTarget(context, targets, async (file) => {
    const name = options.rename(baseName(file.relative), withFile(context.scope, file));
    const wanted = { site: file.place.site, path: joinBelow(parentPath(file.place.path), name) };
    if (wanted.path === file.place.path)
      return { outcome: 'unchanged', reason: 'it has that name', target: file.place };
    if (claimed.has(placeKey(wanted)) && options.overwrite !== 'rename')
      throw new TowlineError(
        'name-collision',
        `${describePlace(file.place)} would become ${describePlace(wanted)}, which another file of this step is or becomes`,
      );
    claimed.add(placeKey(wanted));
    const { outcome, target, reason } = await move(file, wanted, options, context);
    if (outcome !== 'moved') return { outcome, reason };
    const made = {
      ...file,
      pinned: false,
      origin: file.consumed ? (file.origin ?? placeKey(file.place)) : undefined,
      place: target,
      relative: joinPath(parentPath(file.relative), joinPath(parentPath(name), baseName(target.path))),
    };
    results.set(describePlace(file.place), made);
    return { outcome, target, made };
  });
  const untouched = (options.from ? targets : context.files).filter(
    ({ place }) => !results.has(describePlace(place)),
  );
  return [...results.values(), ...untouched].filter(({ entry }) => entry.type !== 'directory');
}

export const rename: Action<RenameOptions> = {
  name: 'rename',
  summary: 'Gives files or folders new names where they are, and hands on the files under those.',
  flow: filesFromBefore,
  findsFiles: ({ from }) => from !== undefined,
  run,
  schema: (setting) =>
    converted(
      keyed({
        from: fromKey(setting),
        as: renameField(setting).describe('The new name.'),
        overwrite: choice(['never', 'always', 'rename'])
          .default('never')
          .describe('What to do if a file has that name. `never` fails.'),
        folders: foldersKey,
        ...FILTER_KEYS,
      }),
      (given) => ({ ...targetOptions(given), rename: given.as, overwrite: given.overwrite }),
    ),
};
