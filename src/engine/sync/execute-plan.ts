// Executes a whole plan, in an order in which an error or a kill loses nothing.
import { inParallel } from '../../async/parallel.js';
import { isLocal, placeInside } from '../place.js';
import type { Manifest } from './deploy/manifest.js';
import { StagedSwitch } from './deploy/staged-switch.js';
import type { PlanExecutor } from './plan-executor.js';
import { isCopy, stepsOf, type SyncPlan, type SyncStep } from './plan.js';
import { expectedResultOf, reportOnly, type RunSteps } from './results.js';
import { splitIntoRounds } from './rounds.js';
import { SIDES } from './sides.js';

/** Waits for all of `work` even if a part fails, so that nothing goes on after the sync has ended. */
async function allSettled(work: readonly unknown[]): Promise<void> {
  for (const result of await Promise.allSettled(work)) if (result.status === 'rejected') throw result.reason;
}

/** Adds the hashes of the local originals, for the manifest and for the names of staged files. */
async function withDigests(plan: SyncPlan, { context }: PlanExecutor): Promise<SyncPlan> {
  const { engine, request } = context;
  const { source } = request.roots;
  if (!(request.manifest ?? request.staged) || !isLocal(source) || request.undoes !== undefined) return plan;
  const hashed = new Map<SyncStep, SyncPlan['early'][number]>();
  await inParallel(stepsOf(plan).filter(isCopy), 64, async (step) => {
    const { path, entry } = step.original;
    // If the file cannot be read, its transfer reports that.
    const digest =
      step.digest ?? (await engine.digest(placeInside(source, path), entry).catch(() => undefined));
    hashed.set(step, { ...step, digest });
  });
  const replace = (steps: SyncPlan['early']): SyncPlan['early'] =>
    steps.map((step) => hashed.get(step) ?? step);
  return { ...plan, early: replace(plan.early), late: replace(plan.late) };
}

/** Reports what a plan would do, in the order in which it would do it. */
export async function previewPlan(
  plan: SyncPlan,
  request: Parameters<typeof expectedResultOf>[0],
  runSteps: RunSteps,
): Promise<void> {
  for (const round of [plan.early, plan.removals, plan.late].flatMap(splitIntoRounds<SyncStep>))
    await reportOnly(runSteps, round, (step) => expectedResultOf(request, step));
}

/**
 * Executes the plan in rounds. A round starts only if all earlier rounds succeeded, so nothing is deleted after an
 * error. Before the first change, the manifest and the trash note what is about to happen.
 */
export async function executePlan(
  given: SyncPlan,
  executor: PlanExecutor,
  runSteps: RunSteps,
  manifest: Manifest | undefined,
): Promise<void> {
  const { engine, request, staging, trash } = executor.context;
  const plan = await withDigests(given, executor);
  const trashes = SIDES.flatMap((side) => trash[side] ?? []);
  const announce = (): Promise<void> =>
    allSettled([manifest?.announce(plan), ...trashes.map((each) => each.open(plan))]);
  const runRounds = async (steps: readonly SyncStep[]): Promise<void> => {
    for (const round of splitIntoRounds(steps)) {
      const failure = await runSteps<SyncStep>(
        round,
        (step) => expectedResultOf(request, step),
        (step, onResult) => executor.execute(step, onResult),
      );
      const skipsDeletions = plan.removals.length > 0 && steps === plan.early;
      if (failure)
        throw skipsDeletions ? failure.reworded(`${failure.message}. Nothing was deleted`) : failure;
    }
  };
  let hasSwitched = false;
  const execute = async (): Promise<void> => {
    const staged = request.staged ? new StagedSwitch(plan, executor, runSteps) : undefined;
    await (staged ? staged.switchEarly(announce) : announce().then(() => runRounds(plan.early)));
    hasSwitched = true;
    // A sync that never stages a file leaves them alone, as they may be those of another that is under way.
    if (staged ?? manifest ?? request.trash) await staging.removeLeftovers();
    await runRounds(plan.removals);
    await (staged ? staged.switchLate() : runRounds(plan.late));
  };
  const finish = async (isComplete: boolean): Promise<void> => {
    const ending = { isComplete, isHalfSwitched: request.staged && !hasSwitched };
    // A staged sync that has failed before its switch leaves even the manifest as it was.
    const savesManifest = isComplete || !request.staged || manifest?.isAnnounced;
    await allSettled([savesManifest && manifest?.save(), ...trashes.map((each) => each.close(ending))]);
  };
  const entries = stepsOf(plan).flatMap((step) => (isCopy(step) ? step.original.entry : []));
  try {
    await engine.withPlannedFiles(entries, execute);
  } catch (error) {
    // What was announced stays true if this fails too, and the first error is the one to report.
    await finish(false).catch(() => undefined);
    throw error;
  }
  await finish(true);
}
