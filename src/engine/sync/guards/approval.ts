import { editsOf, holdForEdits } from '../deploy/edits.js';
import { stepsOf, type SyncStep } from '../plan.js';
import { expectedResultOf, type RunSteps, type SyncResult } from '../results.js';
import type { PlannedSync } from '../scan-and-plan.js';
import { protectsEdits, type SyncRequest } from '../sides.js';
import type { HeldError } from './delete-guards.js';

const MAX_HELD_SHOWN = 1000;

/** Throws if the plan's deletions (`guard`) or its overwriting of edits need an approval that has not been given. */
export async function requireApproval(
  request: SyncRequest,
  { plan, matched }: PlannedSync,
  guard: HeldError | undefined,
  { approves, runSteps }: { approves: (hash: string) => boolean; runSteps: RunSteps },
): Promise<void> {
  const edits = protectsEdits(request) ? editsOf(matched) : [];
  const held = holdForEdits(request, edits, guard);
  if (!held || (held.deletionsHash !== undefined && approves(held.deletionsHash))) return;
  const edited = new Set(edits.map(({ key }) => key));
  const isHeld = ({ kind, key }: SyncStep): boolean =>
    (kind === 'copy' || kind === 'delete') && (edited.has(key) || (guard !== undefined && kind === 'delete'));
  const shown = request.dryRun ? stepsOf(plan) : stepsOf(plan).filter(isHeld).slice(0, MAX_HELD_SHOWN);
  const describeStep = (step: SyncStep): SyncResult => expectedResultOf(request, step);
  await runSteps(shown, describeStep, (step, onResult) =>
    onResult(request.dryRun ? describeStep(step) : { ...describeStep(step), outcome: 'held' }),
  );
  throw held;
}
