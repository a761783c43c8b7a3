import { removeEmptiedFolders } from '../../deliveries/leftovers.js';
import type { RemovalObjection } from '../../deliveries/may-remove-or-replace.js';
import { removalRequest, type RemovalRequest } from '../../deliveries/step-selections.js';
import { baseName, describePlace, placeKey } from '../../engine/place.js';
import { hasCode } from '../../errors/error.js';
import { convertField, objectOf } from '../../rules/schema/fields.js';
import { FILTER_KEYS } from '../../rules/schema/shared-fields.js';
import { withFile, type FlowFile } from '../../rules/templates/variables.js';
import { formatCount } from '../../text/format.js';
import type { Action, StepContext } from '../action.js';
import type { StepFileResult } from '../for-each-file.js';
import { describeSources } from '../select-files.js';
import { requireInputFiles, fromField, removeEmptyField } from '../step-fields.js';
import {
  deleteTarget,
  findTargets,
  foldersFlag,
  forEachTarget,
  findObjectionToDeleting,
  targetOptions,
  type TargetOptions,
} from './targets.js';

/**
 * Finds the files to delete, and maps each file to the `from` locations that selected it. The locations are
 * searched separately, so that a location that does not exist cannot stop the search in the other locations.
 */
async function findDeleteTargets(
  options: TargetOptions,
  context: StepContext,
): Promise<Map<FlowFile, RemovalRequest[]>> {
  if (!options.from) return new Map((await findTargets(options, context)).map((file) => [file, []]));
  const targets = new Map<string, [FlowFile, RemovalRequest[]]>();
  const emptyIfNotFound = (error: unknown): FlowFile[] => {
    if (hasCode(error, 'not-found')) return [];
    throw error;
  };
  for (const location of options.from) {
    const isPerFile = location.template.uses('file');
    for (const files of isPerFile ? context.files.map((file) => [file]) : [context.files]) {
      const scope = isPerFile ? withFile(context.scope, files[0] as FlowFile) : context.scope;
      const request = removalRequest(location, options.filter, scope);
      for (const file of await findTargets({ ...options, from: [location] }, { ...context, files }).catch(
        emptyIfNotFound,
      ))
        targets.set(placeKey(file.place), [
          file,
          [...(targets.get(placeKey(file.place))?.[1] ?? []), request],
        ]);
    }
  }
  return new Map(targets.values());
}

/**
 * Filters out files that Towline moved to their folder less than `min_age` ago, whether by renaming or by copying
 * and removing the source. A moved file keeps its old modification time, so its age is measured from its arrival.
 */
async function filterOldEnough(
  targets: FlowFile[],
  { from, filter }: TargetOptions,
  context: StepContext,
): Promise<FlowFile[]> {
  const { minAge } = filter.toJSON();
  if (!from || minAge === undefined) return targets;
  const arrivals = await context.deliveries.arrivalTimes(targets);
  return targets.filter((file) => Date.now() - (arrivals.get(file) ?? 0) >= minAge);
}

class Deletion {
  readonly deletedKeys = new Set<string>();
  readonly unselected: FlowFile[] = [];

  constructor(private readonly context: StepContext) {}

  /**
   * Deletes a file unless it must be kept, and resolves with the result for the run's history. Resolves with
   * undefined if the file is kept because no earlier step selected it, as the history does not list each such file.
   */
  async delete(
    file: FlowFile,
    requests: readonly RemovalRequest[],
  ): Promise<Omit<StepFileResult, 'bytes'> | undefined> {
    const { deliveries } = this.context;
    let objection = await findObjectionToDeleting(file, { request: requests[0] }, this.context);
    // `missed` means that an earlier step should have delivered the file, but did not select it. That depends on
    // which `from` matched: `*.tmp`, for example, clearly means other files than a step that sends `*.csv`. So check
    // the other matching `from` locations too.
    for (const request of requests.slice(1))
      if (objection !== 'gone' && objection?.kind === 'missed')
        objection = await findObjectionToDeleting(file, { request }, this.context);
    if (objection !== undefined && objection !== 'gone') return this.keep(file, objection);
    if (!objection) await deleteTarget(file, this.context);
    this.deletedKeys.add(placeKey(file.place));
    await deliveries.recordRemoved(file);
    return { outcome: 'deleted' };
  }

  private async keep(
    file: FlowFile,
    { kind, reason }: RemovalObjection,
  ): Promise<Omit<StepFileResult, 'bytes'> | undefined> {
    const { deliveries, engine } = this.context;
    const isFile = file.entry.type !== 'directory';
    // `missed` means that no earlier step selected the file. Log no warning, because this happens routinely to files
    // that are too new to send.
    if (kind === 'missed' && isFile) return void this.unselected.push(file);
    if (kind === 'changed' && isFile) {
      await deliveries.recordChanged(file, true);
      return { outcome: 'deferred', reason };
    }
    const isTemporary = isFile && (kind === 'pending' || kind === 'other-rule');
    if (isTemporary) deliveries.removeLater(file);
    engine.caller[isTemporary ? 'inform' : 'warn'](
      `${describePlace(file.place)} is not deleted${isTemporary ? ' yet' : ''}: ${reason}.`,
    );
    return { outcome: 'kept', reason };
  }
}

async function run(options: TargetOptions, context: StepContext): Promise<FlowFile[]> {
  const { engine, scope } = context;
  context.describe(describeSources(options.from, scope));
  const requests = await findDeleteTargets(options, context);
  const targets = await filterOldEnough([...requests.keys()], options, context);
  const deletion = new Deletion(context);
  await forEachTarget(
    context,
    targets,
    (file) => deletion.delete(file, requests.get(file) ?? []),
    options.folders ? 1 : undefined,
  );
  if (options.removeEmpty && !context.dryRun)
    await removeEmptiedFolders(
      engine,
      targets.filter(({ place }) => deletion.deletedKeys.has(placeKey(place))),
    );
  const [missed] = deletion.unselected;
  if (missed)
    engine.caller.inform(
      `Sparing ${formatCount(deletion.unselected.length, 'file')} that no earlier step took, such as ${baseName(missed.place.path)}. To delete such files, put this step first.`,
    );
  if (targets.length === deletion.unselected.length) engine.caller.inform('Nothing to delete.');
  return context.files.filter(({ place }) => !deletion.deletedKeys.has(placeKey(place)));
}

export const deleteAction: Action<TargetOptions> = {
  name: 'delete',
  summary:
    'Deletes files, or whole folders. Where earlier steps read, it spares what they have not delivered as it is now.',
  route: ({ from, filter, removeEmpty }) => ({ kind: 'delete', from, filter, removeEmpty }),
  outputSupply: requireInputFiles,
  findsFiles: ({ from }) => from !== undefined,
  run,
  schema: (schemaContext) =>
    convertField(
      objectOf({
        from: fromField(schemaContext),
        folders: foldersFlag,
        remove_empty: removeEmptyField,
        ...FILTER_KEYS,
      }),
      (given) => ({ ...targetOptions(given), removeEmpty: given.remove_empty }),
    ),
};
