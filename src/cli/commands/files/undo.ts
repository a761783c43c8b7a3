import { undoRun } from '../../../actions/sync/undo.js';
import { LAST_RUN } from '../../../engine/sync/undo/find-changes.js';
import { configError } from '../../../rules/config-error.js';
import { BUILT_INS } from '../../../service/registry.js';
import { createUndo } from '../../../service/runs/ad-hoc-rule.js';
import { assertUndoable } from '../../../service/runs/undo-run.js';
import { EXIT, type CommandContext } from '../../command.js';
import { loadValidRules } from '../../rule-file.js';
import { runRule } from '../rules/run.js';
import type { SiteFlags } from './one-off-setup.js';
import { runOneOffStep } from './one-off-step.js';
import { prepareWithOptional } from './sync.js';

interface UndoFlags extends SiteFlags {
  readonly trashTo?: string;
  readonly manifest?: string;
  readonly dryRun?: boolean;
  readonly force?: boolean;
}

/** Undoes a run that is in the history. The undo is a run too. */
async function undoStoredRun(context: CommandContext<UndoFlags>, id: string): Promise<number> {
  const { instance, flags, terminal } = context;
  const nameFolder = `name the folder that was synced too: \`towline undo ${id} FOLDER\`.`;
  if (id === LAST_RUN)
    throw configError(`"${LAST_RUN}" is the last sync of one folder`, `To say which, ${nameFolder}`);
  if (flags.trashTo !== undefined || flags.manifest !== undefined)
    throw configError('--trash-to and --manifest go with a folder', `Leave them out, or ${nameFolder}`);
  const store = await instance.existingStore();
  const run = await store?.history.summary(id);
  if (!store || !run)
    throw configError(
      `There is no run ${id} in ${instance.dataFolder}`,
      `\`towline runs${instance.cliFlags}\` lists them. After \`towline sync\`, or with another data folder, ${nameFolder}`,
    );
  await assertUndoable(store, run);
  const ruleSet = await loadValidRules(context, BUILT_INS);
  // A run that was killed, or waits for a retry, would otherwise go on later and send its files again.
  if (run.finished === null && !flags.dryRun && (await store.controls.cancel(id)))
    terminal.print(`Canceled run ${id}, which had not ended.`);
  const { rule, event } = createUndo(instance, ruleSet, run, flags.force);
  const outcome = await runRule(context, ruleSet, rule, event);
  terminal.printJson(outcome);
  return outcome.status === 'failed' ? EXIT.failed : EXIT.ok;
}

/** Handles `towline undo`. With a folder it needs no rule file and no history, like `towline sync`. */
export async function undo(context: CommandContext<UndoFlags>, id: string, folder?: string): Promise<number> {
  if (folder === undefined) return undoStoredRun(context, id);
  const { setup, locations } = await prepareWithOptional(context, [
    folder,
    context.flags.trashTo,
    context.flags.manifest,
  ]);
  return runOneOffStep(context, setup, (step) => {
    const [root, trash, manifest] = locations.map((location) => location?.resolveSource(step.scope).place);
    return undoRun(id, step, root && { root, trash, manifest });
  });
}
