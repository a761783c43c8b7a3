import { retryDelay } from '../../async/retry.js';
import type { PlannedStep } from '../../deliveries/rule-plan.js';
import { HeldError } from '../../engine/sync/guards/delete-guards.js';
import type { Failure, TowlineError } from '../../errors/error.js';
import { DEFAULT_RUN_RETRY } from '../../rules/rule.js';
import { formatDuration } from '../../text/format.js';
import type { AttemptState } from '../attempt-state.js';
import type { WaitingOutcome } from '../outcome.js';
import { completionKeyOf } from '../progress/progress.js';

/**
 * How often a run that is waiting for approval is retried automatically. The problem that required approval, such
 * as an unmounted network share, may have been fixed in the meantime.
 */
const HELD_RECHECK_MS = 5 * 60_000;

/**
 * Decides whether the run waits after a failed step, either for a retry or for approval. Returns undefined if it
 * does not wait.
 */
export function decideWait(
  { run, progress }: AttemptState,
  planned: PlannedStep,
  error: TowlineError,
): (WaitingOutcome & { readonly error: Failure }) | undefined {
  const { id, rule, event, log, dryRun, approved } = run;
  // Make the run wait for approval, with two exceptions in which the run fails instead. The first is that a user is
  // waiting for the result (`attended`). The second is that the run is already approved, and the error has no list
  // of deletions that the user could approve (`deletionsHash`).
  if (error instanceof HeldError && !event.attended && (error.deletionsHash !== undefined || !approved)) {
    const approvalHint = `See the plan with \`towline runs ${id}\`, and then add --approve or --reject.`;
    const failure = {
      ...error.toJSON(),
      cure: error.deletionsHash === undefined ? error.cure : approvalHint,
    };
    log.add('warn', `${failure.message}. The run waits. ${failure.cure}`);
    return {
      status: 'waiting',
      error: failure,
      due: Date.now() + HELD_RECHECK_MS,
      held: error.deletionsHash ?? '',
    };
  }
  const { step } = planned;
  // The default retry policy does not apply to a run that retries pending files (files that an earlier run could
  // not deliver). Pending files have their own retry schedule, and a run that waits for a retry would delay newer
  // runs.
  const policy =
    step.retry ?? rule.retry ?? (event.attended || event.isForPending ? undefined : DEFAULT_RUN_RETRY);
  if (dryRun || !policy || !(error.retryable || (error.code === 'program-failed' && step.retry)))
    return undefined;
  const failures = (progress.failures?.[completionKeyOf(planned)] ?? 0) + 1;
  progress.failures = { ...progress.failures, [completionKeyOf(planned)]: failures };
  const delay = retryDelay(policy, failures, error.retryAfter);
  if (delay === undefined) return undefined;
  log.add(
    'warn',
    `${error.message}. Attempt ${failures + 1} of ${policy.attempts} follows in ${formatDuration(delay)}. ${error.cure}`,
  );
  return { status: 'waiting', error: error.toJSON(), due: Date.now() + delay };
}
