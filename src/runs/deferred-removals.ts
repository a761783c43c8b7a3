// Carries out the deletions that steps had to defer because a later step or another rule still needed the file.
import { inParallel } from '../async/parallel.js';
import { removeEmptiedFolders } from '../deliveries/leftovers.js';
import type { RunRemovals } from '../deliveries/removals.js';
import { deliveryOf, type RunFiles } from '../deliveries/run-files.js';
import { describePlace } from '../engine/place.js';
import { toTowlineError, hasCode, type TowlineError } from '../errors/error.js';
import { seenEntryOf } from '../rules/templates/variables.js';
import { isOpen, type DeferredRemoval, type TrackedFile } from '../store/deliveries/records.js';
import type { RunContext } from './context.js';
import { toFileRecord } from './progress/recorder.js';

/** The result of carrying out a run's deferred removals. */
export interface DeferredRemovalResult {
  removed: number;
  /** The first error, and the step that had requested that deletion. */
  failure?: { readonly step: string; readonly error: TowlineError };
}

/**
 * Removes the files that nothing needs any more. A file that is still pending, or that another rule needs, stays
 * scheduled for removal.
 */
export async function performDeferredRemovals(
  run: RunContext,
  files: RunFiles,
  removals: RunRemovals,
): Promise<DeferredRemovalResult> {
  const { engine, steps } = files.environment;
  const result: DeferredRemovalResult = { removed: 0 };
  const giveUp = (source: TrackedFile, removal: DeferredRemoval): void =>
    files.change(source, { removals: source.removals?.filter((other) => other !== removal) });
  const due = files.all.flatMap((source) =>
    isOpen(source) && !files.withdrawn.has(source)
      ? (source.removals?.map((removal) => [source, removal] as const) ?? [])
      : [],
  );
  await inParallel(due, 128, async ([source, removal]) => {
    const { step, route } = steps.find(({ key }) => key === removal.step) ?? {};
    // The rule has been edited, and the step that requested this deletion no longer exists.
    if (!step) return giveUp(source, removal);
    const origin = { source, part: removal.part, depth: removal.depth };
    const file = files.toFlowFile(removal.file, origin);
    const moved = removal.isMove ? deliveryOf(origin, removal.step)?.result : undefined;
    const copy = moved && files.toFlowFile(moved, origin);
    const report = { file, target: copy?.place, bytes: 0, duration: 0 };
    try {
      const objection = await removals.objectionTo(file, {
        isDelivery: removal.isMove,
        wasCopied: removal.isMove,
      });
      if (objection !== undefined && objection !== 'gone') {
        if (objection.kind === 'pending' || objection.kind === 'other-rule') return;
        engine.caller.warn(`${describePlace(file.place)} is not deleted: ${objection.reason}.`);
        return giveUp(source, removal);
      }
      if (!objection && !run.dryRun) await engine.remove(file.place, seenEntryOf(file));
      await removals.recordRemoved(file, copy);
      if (route?.removeEmpty && !run.dryRun) await removeEmptiedFolders(engine, [file]);
      result.removed++;
      await run.recorder.saveFile(
        toFileRecord(step.id, { ...report, outcome: copy ? 'moved' : 'deleted' }, run.secrets),
      );
    } catch (thrown) {
      const error = toTowlineError(thrown);
      engine.caller.signal.throwIfAborted();
      if (hasCode(error, 'data-folder', 'database')) throw error;
      result.failure ??= {
        step: step.name ?? step.id,
        error: error.reworded(`${file.relative} was sent, but is not deleted. ${error.message}`),
      };
      await run.recorder.saveFile(
        toFileRecord(step.id, { ...report, outcome: 'failed', error }, run.secrets),
      );
    }
  });
  return result;
}
