import { Filter } from '../../engine/filter.js';
import { describePlace, inside, placeKey } from '../../engine/place.js';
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

/** To a file, or to anything in a folder. */
async function objectionIn(target: FlowFile, { objectionTo, job }: StepContext): Promise<string | undefined> {
  const inner =
    target.entry.type === 'directory'
      ? (await job.walk(target.place, { filter: new Filter(), links: 'keep' })).files
      : [];
  const files = [
    target,
    ...Array.from(inner, ([relative, entry]) => ({ place: inside(target.place, relative), relative, entry })),
  ];
  return files.map((file) => objectionTo?.(file)).find(Boolean);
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
      const objection =
        earlier?.fate && earlier.fate !== 'sent'
          ? 'an earlier step did not deliver it'
          : await objectionIn(file, context);
      if (objection) {
        job.caller.warn(`${describePlace(file.place)} is not deleted: ${objection}.`);
        return { outcome: 'kept', reason: objection };
      }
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
    'Deletes files, or whole folders. It spares those that an earlier step did not deliver, and those that have changed or come since it read them.',
  role: 'deletes',
  flow: filesFromBefore,
  findsFiles: ({ from }) => from !== undefined,
  run,
  schema: (setting) =>
    converted(keyed({ from: fromKey(setting), folders: foldersKey, ...FILTER_KEYS }), targetOptions),
};
