import { Filter } from '../../engine/filter.js';
import { baseName, describePlace, inside, placeKey } from '../../engine/place.js';
import { isSameVersion } from '../../engine/transfer/request.js';
import { hasCode } from '../../errors/error.js';
import { converted, keyed } from '../../rules/fields.js';
import type { Location } from '../../rules/location.js';
import { FILTER_KEYS } from '../../rules/shared-fields.js';
import type { Scope } from '../../rules/template.js';
import { withFile, type FlowFile } from '../../rules/variables.js';
import { count } from '../../text/format.js';
import type { Action, Aim, StepContext } from '../action.js';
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

const OBJECTIONS = {
  undelivered: 'an earlier step did not deliver it',
  changed: 'it has changed since it was read',
  'not-taken': 'an earlier step did not take all that is in it',
};

function aimOf(location: Location, { filter }: TargetOptions, scope: Scope): Aim {
  const { place, wild } = location.source(scope);
  const name = baseName(location.template.text.replace(/\{[{%].*?[%}]\}/g, '*'));
  return {
    folder: placeKey(wild?.folder ?? place),
    masks: [name, ...filter.masks.include.map(baseName)].filter((mask) => /[^*.]/.test(mask)),
    minAge: filter.toJSON().minAge,
  };
}

/** To a file, or to anything in a folder. */
async function objectionIn(
  target: FlowFile,
  aim: Aim,
  { objectionTo, job }: StepContext,
): Promise<keyof typeof OBJECTIONS | undefined> {
  if (!objectionTo || target.entry.type !== 'directory') return objectionTo?.(target, aim);
  const { files } = await job.walk(target.place, { filter: new Filter(), links: 'keep' });
  for (const [relative, entry] of files) {
    const objection = objectionTo({ place: inside(target.place, relative), relative, entry }, aim);
    if (objection) return objection;
  }
  return undefined;
}

/** With the objection to each, if there is one. A source that is not there must not hide the others. */
async function targetsOf(
  options: TargetOptions,
  context: StepContext,
): Promise<Map<FlowFile, string | undefined>> {
  if (!options.from) return new Map((await findTargets(options, context)).map((file) => [file, undefined]));
  const targets = new Map<string, [FlowFile, string | undefined]>();
  const spared = new Set<string>();
  const orNone = (error: unknown): Promise<FlowFile[]> =>
    hasCode(error, 'not-found') ? Promise.resolve([]) : Promise.reject(error as Error);
  for (const location of options.from)
    for (const files of location.template.uses('file')
      ? context.files.map((file) => [file])
      : [context.files]) {
      const aim = aimOf(
        location,
        options,
        location.template.uses('file') ? withFile(context.scope, files[0] as FlowFile) : context.scope,
      );
      for (const file of await findTargets({ ...options, from: [location] }, { ...context, files }).catch(
        orNone,
      )) {
        const objection = await objectionIn(file, aim, context);
        // That is the normal state of a file that is too young to be sent, and no fault of the run.
        if (objection === 'not-taken' && file.entry.type !== 'directory') spared.add(placeKey(file.place));
        else targets.set(placeKey(file.place), [file, objection && OBJECTIONS[objection]]);
      }
    }
  const left = [...spared].filter((key) => !targets.has(key));
  if (left[0] !== undefined)
    context.job.caller.inform(
      `Sparing ${count(left.length, 'file')} that no earlier step took, such as ${baseName(left[0])}. To delete such files, put this step first.`,
    );
  return new Map(targets.values());
}

async function run(options: TargetOptions, context: StepContext): Promise<FlowFile[]> {
  const { job, scope, dryRun } = context;
  context.describe(describeSources(options.from, scope));
  const targets = await targetsOf(options, context);
  if (targets.size === 0) job.caller.inform('Nothing to delete.');
  const known = new Map(context.files.map((file) => [placeKey(file.place), file]));
  const gone = new Set<string>();
  await forEachTarget(
    context,
    [...targets.keys()],
    async (file) => {
      const earlier = known.get(placeKey(file.place));
      const objection = earlier?.fate && earlier.fate !== 'sent' ? OBJECTIONS.undelivered : targets.get(file);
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
    'Deletes files, or whole folders. Where earlier steps read, it spares what they have not delivered as it is now.',
  deletesFrom: ({ from }) => from,
  flow: filesFromBefore,
  findsFiles: ({ from }) => from !== undefined,
  run,
  schema: (setting) =>
    converted(keyed({ from: fromKey(setting), folders: foldersKey, ...FILTER_KEYS }), targetOptions),
};
