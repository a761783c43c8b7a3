// What a run has delivered, and what it has only made or passed over.
import type { FileReport } from '../actions/action.js';
import { placeKey } from '../engine/place.js';
import type { FlowFile } from '../rules/variables.js';
import { isDelivery } from './holds.js';
import type { Position } from './position.js';
import { isWorkFile } from './step.js';

/** What one step does with each file, for the steps after it. */
export class Fates {
  private readonly fates: Map<string, FlowFile['fate']>;

  /** A file that the step is to carry counts as passed over until it is reported. */
  constructor(
    private readonly delivers: boolean,
    toCarry: readonly FlowFile[],
  ) {
    this.fates = new Map(toCarry.map(({ place, fate }) => [placeKey(place), fate ?? 'passed']));
  }

  note(report: FileReport): void {
    const key = placeKey(report.file.place);
    if (report.outcome === 'kept') this.fates.set(key, 'refused');
    else if (this.delivers && this.fates.get(key) !== 'refused' && isDelivery(report, false))
      this.fates.set(key, 'sent');
  }

  marked(files: readonly FlowFile[]): readonly FlowFile[] {
    if (this.fates.size === 0) return files;
    return files.map((file) => {
      const fate = this.fates.get(placeKey(file.place)) ?? file.fate;
      return fate === file.fate ? file : { ...file, fate };
    });
  }
}

export function noteDelivery(
  position: Position,
  step: string,
  report: FileReport,
  toWorkFolder: boolean,
): void {
  const { outcome } = report;
  const isDelivered = isDelivery(report, toWorkFolder);
  if (isDelivered && !position.fruitful?.includes(step)) (position.fruitful ??= []).push(step);
  if (outcome === 'kept' || outcome === 'deferred' || position.delivery === 'short')
    position.delivery = 'short';
  else if (isDelivered) position.delivery = 'made';
  else if (outcome === 'processed' && position.delivery !== 'made') position.delivery = 'used';
  else if (toWorkFolder) position.delivery = 'pending';
}

/** Work files that a step passed over. They go with the run. */
export function strandedAmong(files: readonly FlowFile[], dataFolder: string): FlowFile[] {
  return files.filter(({ fate, place }) => fate === 'passed' && isWorkFile(dataFolder, place));
}

/** An undelivered work file that is lost because a step with `from` hands on only its own files. */
export function firstDropped(
  before: readonly FlowFile[],
  next: readonly FlowFile[],
  wasPending: boolean,
  dataFolder: string,
): FlowFile | undefined {
  const kept = new Set(next.map(({ place }) => placeKey(place)));
  return before.find(
    ({ fate, place }) =>
      (fate === 'passed' || (wasPending && !fate)) &&
      isWorkFile(dataFolder, place) &&
      !kept.has(placeKey(place)),
  );
}
