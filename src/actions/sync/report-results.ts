import type { RunSteps, SyncResult } from '../../engine/sync/results.js';
import type { FlowFile } from '../../rules/templates/variables.js';
import type { StepContext } from '../action.js';
import { forEachFile } from '../for-each-file.js';
import type { SyncDeliveries } from './sync-deliveries.js';

const fileOf = ({ place, relative, entry }: SyncResult): FlowFile => ({ place, relative, entry });

/** Returns the function that runs a sync's steps, and passes their results to the run's history and to `deliveries`. */
export function createReportingLoop(context: StepContext, deliveries?: SyncDeliveries): RunSteps {
  return (steps, about, work) =>
    forEachFile(
      context,
      steps,
      (step) => fileOf(about(step)),
      (step, reporter) =>
        work(step, async (result) => {
          const { outcome, target, reason, bytes, duration } = result;
          const file = fileOf(result);
          const made = outcome === 'copied' && target ? { ...file, place: target } : undefined;
          if (outcome === 'kept') deliveries?.recordKept(file, reason);
          await Promise.all([
            made && deliveries?.recordCopy(file, made),
            reporter.report({
              file,
              outcome,
              target,
              reason,
              bytes,
              made,
              ...(duration !== undefined && { duration }),
            }),
          ]);
        }),
    );
}
