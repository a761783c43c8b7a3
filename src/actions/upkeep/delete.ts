import { placeKey } from '../../engine/place.js';
import { isSameVersion } from '../../engine/transfer/request.js';
import { hasCode } from '../../errors/error.js';
import { converted, keyed } from '../../rules/fields.js';
import { FILTER_KEYS } from '../../rules/shared-fields.js';
import type { FlowFile } from '../../rules/variables.js';
import type { Action, StepContext } from '../action.js';
import { describeSources } from '../selection.js';
import { filesFromBefore, fromKey } from '../step-fields.js';
import {
  erase,
  findTargets,
  foldersKey,
  forEachTarget,
  targetOptions,
  type TargetOptions,
} from './targets.js';

/** A source that is not there has nothing to delete, and must not hide the others. */
async function targetsOf(options: TargetOptions, context: StepContext): Promise<FlowFile[]> {
  if (!options.from) return findTargets(options, context);
  const found: FlowFile[][] = [];
  const orNone = (error: unknown): Promise<FlowFile[]> =>
    hasCode(error, 'not-found') ? Promise.resolve([]) : Promise.reject(error as Error);
  for (const location of options.from)
    for (const files of location.template.uses('file')
      ? context.files.map((file) => [file])
      : [context.files])
      found.push(await findTargets({ ...options, from: [location] }, { ...context, files }).catch(orNone));
  return [...new Map(found.flat().map((file) => [placeKey(file.place), file])).values()];
}

async function run(options: TargetOptions, context: StepContext): Promise<FlowFile[]> {
  const { job, scope, dryRun } = context;
  context.describe(describeSources(options.from, scope));
  const targets = await targetsOf(options, context);
  if (targets.length === 0) job.caller.inform('Nothing to delete.');
  const known = new Map(context.files.map((file) => [placeKey(file.place), file]));
  const gone = new Set<string>();
  await forEachTarget(
    context,
    targets,
    async (file) => {
      const earlier = known.get(placeKey(file.place));
      if (earlier?.unsent) return { outcome: 'kept', reason: 'an earlier step did not deliver it' };
      const now = earlier && !dryRun && file.entry.type === 'file' ? await job.stat(file.place) : undefined;
      if (earlier && now && !isSameVersion(earlier.entry, now))
        return { outcome: 'deferred', reason: 'it has changed since it was seen' };
      await erase(file, context);
      gone.add(placeKey(file.place));
      return { outcome: 'deleted' };
    },
    options.folders ? 1 : undefined,
  );
  return context.files.filter(({ place }) => !gone.has(placeKey(place)));
}

export const deleteAction: Action<TargetOptions> = {
  name: 'delete',
  summary:
    'Deletes files, or whole folders. It spares a file that has changed since it came, or that an earlier step did not deliver.',
  flow: filesFromBefore,
  findsFiles: ({ from }) => from !== undefined,
  run,
  schema: (setting) =>
    converted(keyed({ from: fromKey(setting), folders: foldersKey, ...FILTER_KEYS }), targetOptions),
};
