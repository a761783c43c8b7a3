import { describePlace } from '../../engine/place.js';
import {
  findChanges,
  foldersChangedBy,
  nothingToUndoError,
  type UndoFolder,
  type UndoTarget,
} from '../../engine/sync/undo/find-changes.js';
import { runUndo } from '../../engine/sync/undo/undo.js';
import { objectOf, text } from '../../rules/schema/fields.js';
import { formatCount } from '../../text/format.js';
import type { Action, StepContext } from '../action.js';
import { createReportingLoop } from './report-results.js';

/**
 * Undoes a run's syncs: of `folder`, or else of all folders that the data folder has records for. Resolves with the
 * number of files that were already as before the run.
 */
export async function undoRun(run: string, context: StepContext, folder?: UndoFolder): Promise<number> {
  const { engine, dryRun, syncBaselines: baselines } = context;
  const sources = { engine, changes: baselines.changes, siteById: (id: string) => context.sites.byId(id) };
  const folders = folder ? [folder] : await foldersChangedBy(sources, run);
  if (folders.length === 0) throw nothingToUndoError(`Run ${run} has nothing to undo`);
  context.describe({ run, folder: folders.map(({ root }) => describePlace(root)).join(', ') });
  const targets: UndoTarget[] = [];
  for (const each of folders) targets.push(...(await findChanges(sources, each, run)));
  const options = {
    run: context.run,
    requestedAt: context.requestedAt,
    dryRun,
    force: context.approves('undo'),
  };
  return runUndo(targets, options, { engine, baselines, runSteps: createReportingLoop(context) });
}

/** The one step of the run that `towline undo` starts. Rule files cannot use it. */
export const undo: Action<{ readonly run: string }> = {
  name: 'undo_sync',
  summary: 'Puts back what the syncs of a run replaced or deleted, and removes what they added.',
  outputSupply: () => 'none',
  findsFiles: () => false,
  schema: () => objectOf({ run: text }),

  async run({ run }, context) {
    const unchanged = await undoRun(run, context);
    if (unchanged > 0)
      context.engine.caller.inform(`${formatCount(unchanged, 'file')} already as before the run.`);
    return [];
  },
};
