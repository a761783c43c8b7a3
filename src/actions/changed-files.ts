import { createHash } from 'node:crypto';
import { placeKey } from '../engine/place.js';
import { grainOf } from '../engine/time-grain.js';
import type { FlowFile } from '../rules/variables.js';
import { count } from '../text/format.js';
import type { StepContext } from './action.js';

const MARK_LENGTH = 12;

function markOf({ place, entry: { size, modified, version } }: FlowFile): string {
  return createHash('sha256')
    .update(JSON.stringify([placeKey(place), size, modified, version]))
    .digest('base64url')
    .slice(0, MARK_LENGTH);
}

/** An edit after the backup could leave this time as it is. A date far ahead cannot come from an edit. */
function couldHideEdit({ entry }: FlowFile, now: number): boolean {
  return Math.abs(now - (entry.modified ?? NaN)) < grainOf(entry);
}

/** Goes by a list of what was backed up, and not by a date: a file that is moved in keeps its old time. */
export async function changedSince(
  files: readonly FlowFile[],
  { memory, job }: StepContext,
): Promise<FlowFile[]> {
  const before = new Set((await memory.recall())?.split(' '));
  const marks = files.map(markOf);
  const now = Date.now();
  memory.keep(marks.filter((_, index) => !couldHideEdit(files[index] as FlowFile, now)).join(' '));
  const changed = files.filter(
    ({ entry }, index) => entry.modified === undefined || !before.has(marks[index] ?? ''),
  );
  if (changed.length < files.length)
    job.caller.inform(`${count(files.length - changed.length, 'file')} unchanged since the last success.`);
  return changed;
}
