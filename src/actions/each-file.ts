import type { Place } from '../engine/place.js';
import { classified, type TowlineError } from '../errors/error.js';
import type { FlowFile } from '../rules/variables.js';
import { count } from '../text/format.js';
import { inParallel } from '../time/turns.js';
import type { FileReport, StepContext } from './action.js';

/** Enough to keep every connection full, and few enough to keep memory flat. */
const FILES_AT_ONCE = 256;

export type FileResult = Omit<FileReport, 'file' | 'duration'>;

function summarise(errors: readonly TowlineError[], total: number): TowlineError | undefined {
  // If one failure may pass, the step is worth another try.
  const leading =
    errors.find(({ wholeSite }) => wholeSite) ?? errors.find(({ retryable }) => retryable) ?? errors[0];
  if (!leading || total === 1 || leading.wholeSite) return leading;
  return leading.reworded(`${errors.length} of ${count(total, 'file')} failed. ${leading.message}`);
}

/**
 * Works on many files at once and reports each. One file's failure does not stop the others,
 * unless the whole site is at fault. Resolves with one error for all that failed.
 */
export async function forEachFile(
  context: StepContext,
  files: readonly FlowFile[],
  work: (file: FlowFile, aimAt: (target: Place) => void) => Promise<FileResult>,
): Promise<TowlineError | undefined> {
  const { signal } = context.job.caller;
  const errors: TowlineError[] = [];
  let siteIsDown = false;
  await inParallel(files, FILES_AT_ONCE, async (file) => {
    signal.throwIfAborted();
    if (siteIsDown) return;
    const started = performance.now();
    let target: Place | undefined;
    let result: FileResult;
    try {
      result = await work(file, (place) => (target = place));
    } catch (thrown) {
      signal.throwIfAborted();
      const error = classified(thrown);
      errors.push(error);
      siteIsDown ||= error.wholeSite;
      result = { outcome: 'failed', target, bytes: 0, error };
    }
    await context.report({ file, duration: Math.round(performance.now() - started), ...result });
  });
  return summarise(errors, files.length);
}
