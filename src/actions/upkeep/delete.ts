import { Filter, hasWildcards } from '../../engine/filter.js';
import { baseName, describePlace, inside, placeKey } from '../../engine/place.js';
import { isSameVersion } from '../../engine/transfer/request.js';
import { hasCode } from '../../errors/error.js';
import { converted, keyed } from '../../rules/fields.js';
import { FILTER_KEYS } from '../../rules/shared-fields.js';
import type { FlowFile } from '../../rules/variables.js';
import { count } from '../../text/format.js';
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
async function objectionIn(target: FlowFile, { standingOf, job }: StepContext): Promise<string | undefined> {
  const inner =
    target.entry.type === 'directory'
      ? (await job.walk(target.place, { filter: new Filter(), links: 'keep' })).files
      : [];
  for (const [relative, entry] of inner) {
    const { omission, objection } =
      standingOf?.({ place: inside(target.place, relative), relative, entry }) ?? {};
    if (omission && standingOf?.(target).omission) continue;
    if (omission ?? objection) return objection ?? `an earlier step left out ${relative}`;
  }
  return standingOf?.(target).objection;
}

/** What an earlier step left out is in no copy, so it goes only if this step picks just such files, in the same terms. */
function withoutOmitted(
  targets: FlowFile[],
  { from = [], filter }: TargetOptions,
  context: StepContext,
): FlowFile[] {
  const standings = targets.map((file) => context.standingOf?.(file) ?? {});
  const clearsUp = standings.some(({ wasTaken }) => wasTaken);
  const { include = [], minSize, maxSize } = filter.toJSON();
  const masks = from.map(({ template }) => baseName(template.text)).filter(hasWildcards);
  const byMask = [...masks, ...include].some((mask) => /[^*.]/.test(mask));
  const byLimit = filter.looksAtAge || (minSize ?? maxSize) !== undefined;
  const isNamed = ({ place }: FlowFile): boolean =>
    from.some(({ fixedFolder }) => placeKey(fixedFolder) === placeKey(place));
  const wanted = targets.filter((file, index) => {
    const omission = standings[index]?.omission;
    if (!omission || isNamed(file)) return true;
    if (clearsUp) return false;
    return omission.by === 'name'
      ? byMask
      : byLimit && filter.takesFile(file.relative, file.entry, omission.at);
  });
  if (wanted.length < targets.length)
    context.job.caller.inform(
      `Sparing ${count(targets.length - wanted.length, 'file')} that an earlier step left out. To delete such files, put this step before that one.`,
    );
  return wanted;
}

async function run(options: TargetOptions, context: StepContext): Promise<FlowFile[]> {
  const { job, scope, dryRun } = context;
  context.describe(describeSources(options.from, scope));
  const targets = withoutOmitted(await targetsOf(options, context), options, context);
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
  deletesIn: ({ from = [] }) =>
    from.map(({ fixedFolder }) => ({
      ...fixedFolder,
      path: fixedFolder.path.replace(/(^|\/)[^/]*[*?[{].*/, ''),
    })),
  flow: filesFromBefore,
  findsFiles: ({ from }) => from !== undefined,
  run,
  schema: (setting) =>
    converted(keyed({ from: fromKey(setting), folders: foldersKey, ...FILTER_KEYS }), targetOptions),
};
