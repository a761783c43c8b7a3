import type { FileReport } from '../actions/action.js';
import { placeKey } from '../engine/place.js';
import type { FlowFile } from '../rules/variables.js';

/**
 * Why `after` must leave one of the trigger's files alone. `untouched`: no step took it. `passed`: it came to a
 * step that carries files, and has not arrived anywhere yet. `refused`: a step did not deliver it, or what was
 * made of it. `deferred`: it changed, and will be offered again. `moved`: a step has taken it away already.
 * `signal` is no hold unless a later step makes it one: so far the file has only set the rule off.
 */
export type Hold = 'untouched' | 'passed' | 'signal' | 'refused' | 'deferred' | 'moved';

const OPEN: readonly (Hold | undefined)[] = ['untouched', 'passed', 'signal'];
const DELIVERIES: readonly FileReport['outcome'][] = ['copied', 'moved', 'unchanged', 'made'];

/** Whether a file has been put to use outside the run. */
export const isDelivery = ({ outcome }: FileReport, toWorkFolder: boolean): boolean =>
  DELIVERIES.includes(outcome) && !toWorkFolder;

/** Follows the trigger's files through the steps, to tell which are safe to delete afterwards. */
export class Holds {
  private readonly brought: ReadonlyMap<string, FlowFile>;
  private readonly holds: Map<string, Hold>;

  constructor(files: readonly FlowFile[], saved?: readonly [string, Hold][]) {
    this.brought = new Map(files.map((file) => [placeKey(file.place), file]));
    this.holds = new Map(saved ?? files.map(({ relative }) => [relative, 'untouched']));
  }

  /** The trigger's files. */
  get files(): FlowFile[] {
    return [...this.brought.values()];
  }

  get all(): [string, Hold][] {
    return [...this.holds];
  }

  /** By relative path. */
  get final(): Map<string, Hold> {
    return new Map(this.all.filter(([, hold]) => hold !== 'signal'));
  }

  get areAllDeferred(): boolean {
    return (
      this.brought.size > 0 && this.files.every(({ relative }) => this.holds.get(relative) === 'deferred')
    );
  }

  mark(files: readonly FlowFile[], hold: 'passed' | 'signal'): void {
    for (const { relative } of files.flatMap((file) =>
      hold === 'passed' ? this.rootsOf(file) : (this.brought.get(placeKey(file.place)) ?? []),
    )) {
      const now = this.holds.get(relative);
      if (now === 'untouched' || now === 'signal') this.holds.set(relative, hold);
    }
  }

  note(report: FileReport, toWorkFolder: boolean): void {
    const { file, outcome } = report;
    const own = this.brought.get(placeKey(file.place));
    const roots = this.rootsOf(file);
    if (outcome === 'kept' || outcome === 'deferred') {
      for (const root of roots)
        this.holds.set(root.relative, own && outcome === 'deferred' ? 'deferred' : 'refused');
      // There is no telling which of the trigger's files this one was made from.
      if (roots.length === 0) this.refuseAll();
    } else if (own && (outcome === 'moved' || outcome === 'deleted')) this.holds.set(own.relative, 'moved');
    // A program may have taken the file in, or only looked at it. If a step that carries files follows, that decides.
    else if (outcome === 'processed') {
      for (const { relative } of roots)
        if (OPEN.includes(this.holds.get(relative))) this.holds.set(relative, 'signal');
    } else if (isDelivery(report, toWorkFolder)) {
      for (const { relative } of roots)
        if (OPEN.includes(this.holds.get(relative))) this.holds.delete(relative);
    } else if (own && outcome !== 'changed') this.mark([own], 'passed');
  }

  /** The trigger's file of which a part was left out is the only copy of that part. */
  refuseSourcesOf(files: readonly FlowFile[]): void {
    for (const { relative } of files.flatMap((file) => this.rootsOf(file)))
      if (!['deferred', 'moved'].includes(this.holds.get(relative) ?? ''))
        this.holds.set(relative, 'refused');
  }

  private rootsOf({ place, origin = [] }: FlowFile): FlowFile[] {
    const own = this.brought.get(placeKey(place));
    return own ? [own] : [origin].flat().flatMap((key) => this.brought.get(key) ?? []);
  }

  refuseAll(): void {
    this.refuseSourcesOf(this.files);
  }
}
