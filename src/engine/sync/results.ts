// How a sync reports its changes.
import { TowlineError } from '../../errors/error.js';
import {
  baseName,
  describePlace,
  placeInside,
  joinPath,
  parentPath,
  type Entry,
  type Place,
} from '../place.js';
import { conflictName } from './conflict-name.js';
import type { SyncStep } from './plan.js';
import { otherSide, type SyncRequest } from './sides.js';

/** The report of one change that a sync made, or would make. */
export interface SyncResult {
  readonly outcome: 'copied' | 'moved' | 'deleted' | 'made' | 'deferred' | 'kept' | 'held';
  readonly place: Place;
  readonly relative: string;
  readonly entry: Entry;
  readonly target?: Place;
  readonly reason: string;
  readonly bytes: number;
  /** How long the upload took, in milliseconds. Set only if it was made some time before this report. */
  readonly duration?: number;
}

/** A callback that receives the result of each change. */
export type OnResult = (syncResult: SyncResult) => Promise<void>;

/**
 * Runs `work` on the steps in parallel and reports their results. Resolves with one combined error if any step
 * failed.
 */
export type RunSteps = <T>(
  steps: readonly T[],
  describeStep: (step: T) => SyncResult,
  work: (step: T, onResult: OnResult) => Promise<void>,
) => Promise<TowlineError | undefined>;

/** Reports a result for each step, without doing any work. */
export async function reportOnly<T>(
  runSteps: RunSteps,
  steps: readonly T[],
  describeStep: (step: T) => SyncResult,
): Promise<void> {
  await runSteps(steps, describeStep, (step, onResult) => onResult(describeStep(step)));
}

/** Returns the result that a step will have if it succeeds. Dry runs report this result too. */
export function expectedResultOf(
  { roots, undoes }: Pick<SyncRequest, 'roots' | 'undoes'>,
  step: SyncStep,
): SyncResult {
  const { side, path, reason } = step;
  const place = placeInside(roots[side], path);
  if (step.kind === 'copy') {
    const { path: relative, entry } = step.original;
    return {
      outcome: 'copied',
      place: placeInside(roots[otherSide(side)], relative),
      // In the trash, a file's path begins with the name of its sync's subfolder.
      relative: undoes === undefined ? relative : path,
      entry,
      target: place,
      reason,
      bytes: 0,
    };
  }
  const entry =
    'found' in step
      ? step.found.entry
      : ({ name: baseName(path), type: 'directory', precision: 1000 } as const);
  const syncResult = { place, relative: path, entry, reason, bytes: 0 };
  if (step.kind === 'set-aside')
    return {
      ...syncResult,
      outcome: 'moved',
      target: placeInside(roots[side], joinPath(parentPath(path), conflictName(step.found))),
    };
  return { ...syncResult, outcome: step.kind === 'make-folder' ? 'made' : 'deleted' };
}

export const changedDuringSyncError = (place: Place): TowlineError =>
  new TowlineError(
    'destination-changed',
    `${describePlace(place)} changed during the sync, so it was left alone`,
  );
