import { inParallel } from '../async/parallel.js';
import type { Place } from '../engine/place.js';
import { toTowlineError, hasCode, type TowlineError } from '../errors/error.js';
import type { FlowFile } from '../rules/templates/variables.js';
import { formatCount } from '../text/format.js';
import type { FileReport, StepContext } from './action.js';

/** How many files a step works on at once: enough to keep every connection busy, while memory use stays bounded. */
const FILE_CONCURRENCY = 256;

/**
 * The result of a step's work on one file. `forEachFile` builds a `FileReport` from this result by adding the
 * `file` and `duration` properties where they are missing.
 */
export type StepFileResult = Omit<FileReport, 'file' | 'duration'> &
  Partial<Pick<FileReport, 'file' | 'duration'>>;

/** Passed to the callback of `forEachFile`, which uses it to report the result for one file. */
export interface FileReporter {
  /**
   * The file's destination. The `forEachFile` callback sets this early, so that a failure report can name the
   * destination.
   */
  target?: Place;
  readonly report: (result: StepFileResult) => Promise<void>;
}

function combineErrors(errors: readonly TowlineError[], total: number): TowlineError | undefined {
  // Prefer a retryable error: if any of the failures may be temporary, the step is worth retrying.
  const mainError =
    errors.find(({ wholeSite }) => wholeSite) ?? errors.find(({ retryable }) => retryable) ?? errors[0];
  if (!mainError || total === 1 || mainError.wholeSite) return mainError;
  return mainError.reworded(`${errors.length} of ${formatCount(total, 'file')} failed. ${mainError.message}`);
}

/**
 * Runs `work` on many files concurrently, and reports each file that fails. A failure does not stop the other
 * files, unless the error affects the whole site. Resolves with one error that summarizes all failures, or with
 * undefined if there were none. If the rule has `order`, the files go one at a time, and a failure stops the rest.
 */
export async function forEachFile<T>(
  context: StepContext,
  items: readonly T[],
  fileOf: (item: T) => FlowFile,
  work: (item: T, reporter: FileReporter) => Promise<void>,
  concurrency = FILE_CONCURRENCY,
): Promise<TowlineError | undefined> {
  const { signal } = context.engine.caller;
  const errors: TowlineError[] = [];
  let siteIsDown = false;
  const { order } = context.deliveries.policies ?? {};
  /** Under `order`, the file that has failed or become pending, and that the remaining files wait for. */
  let stuck: FlowFile | undefined;
  await inParallel(order?.sort(items, fileOf) ?? items, order ? 1 : concurrency, async (item) => {
    signal.throwIfAborted();
    if (stuck) return order?.holdBack(fileOf(item), stuck.relative);
    if (siteIsDown) return;
    const started = performance.now();
    const reporter: FileReporter = {
      report: (result) =>
        context.report({ file: fileOf(item), duration: Math.round(performance.now() - started), ...result }),
    };
    try {
      await work(item, reporter);
    } catch (thrown) {
      signal.throwIfAborted();
      const error = toTowlineError(thrown);
      if (hasCode(error, 'data-folder', 'database')) throw error;
      errors.push(error);
      siteIsDown ||= error.wholeSite;
      await reporter.report({ outcome: 'failed', target: reporter.target, bytes: 0, error });
    }
    if (order && (errors.length > 0 || order.isPending(fileOf(item)))) stuck = fileOf(item);
  });
  return combineErrors(errors, items.length);
}
