import { foldCase } from '../place.js';
import type { SyncStep } from './plan.js';

/**
 * Splits steps into rounds that run one after another. Copies whose paths differ only in letter case go in
 * different rounds, so that the later copy sees the file that the earlier one wrote.
 */
export function splitIntoRounds<T extends SyncStep>(steps: readonly T[]): T[][] {
  const rounds: T[][] = [];
  const seen = new Map<string, number>();
  const depth = Math.max(
    0,
    ...new Set(steps.map(({ kind, path }) => (kind === 'remove-folder' ? path.split('/').length : 0))),
  );
  for (const step of steps) {
    const name = foldCase(step.path);
    const earlierCopies = step.kind === 'copy' ? (seen.get(name) ?? 0) : 0;
    if (step.kind === 'copy') seen.set(name, earlierCopies + 1);
    // Folders are removed after all files, and the deepest folders first.
    (rounds[step.kind === 'remove-folder' ? depth + 1 - step.path.split('/').length : earlierCopies] ??=
      []).push(step);
  }
  return rounds.filter(Boolean);
}
