import { inParallel } from '../../async/parallel.js';
import { sortByKey, sortKeyOf } from '../../deliveries/policies/ranks.js';
import { isLocal, placeInside, placeKey, type Entry } from '../../engine/place.js';
import { DEFAULT_REMOTE_SETTLE, isSettledByTimestamp } from '../../engine/unfinished-file-hints.js';
import type { FileOrder } from '../../rules/rule.js';
import { isReceiptFor } from '../../store/deliveries/records.js';
import { formatDuration } from '../../text/format.js';
import type { TriggerContext } from '../trigger.js';
import { seenVersionOf, type InboxOptions } from './options.js';

/** A new, changed or deleted file that has not been submitted for a run yet. Its times are `performance.now()` values. */
interface Candidate {
  /** The file's metadata, or undefined if it has been deleted. */
  entry: Entry | undefined;
  readonly firstSeen: number;
  /** When this version of the file was first seen. */
  readonly versionSeen: number;
  /** When to check next whether the file is complete. */
  due: number;
  /** The last logged reason why the file is waiting. */
  waitReason?: string;
  /**
   * True if the file is ready except that its marker file is missing. Such a file is checked again as soon as any
   * marker file appears.
   */
  waitsForMarker?: boolean;
}

/** Checks individual files in an inbox's folder. Paths are relative to that folder. */
export interface FileProbe {
  /** Returns the entry of a regular file, or undefined if there is no such file at the path. */
  stat(relative: string): Promise<Entry | undefined>;
  /** Finds the files that look complete but are still being written. Returns the reason for each, keyed by path. */
  findUnfinished?(relatives: readonly string[]): Promise<Map<string, string>>;
}

const RECHECK_MS = 1000;
/**
 * With the `batch` option, changes are submitted after this long (or ten times `batch`, if that is longer), even if
 * the folder never goes quiet.
 */
const MAX_BATCH_WAIT_MS = 60_000;

/** The files of a watched or polled folder that need a run, while Towline waits for them to stop changing. */
export class SettlingFiles {
  private readonly candidates = new Map<string, Candidate>();
  private lastChange = 0;
  /** Under `order`: the incomplete file that holds back complete ones, the first of those, and since when. */
  private holdUp: { blocker: string; held: string; since: number; isReported?: boolean } | undefined;

  constructor(
    private readonly options: InboxOptions,
    private readonly context: TriggerContext,
    private readonly probe: FileProbe,
    /** True if the rule moves or deletes the files. */
    private readonly removes: boolean,
  ) {}

  has(relative: string): boolean {
    return this.candidates.has(relative);
  }

  get(relative: string): Pick<Candidate, 'entry' | 'versionSeen'> | undefined {
    return this.candidates.get(relative);
  }

  delete(relative: string): void {
    this.candidates.delete(relative);
  }

  /** Starts the wait for this version of a file, unless it has started already. */
  add(relative: string, entry: Entry | undefined): void {
    const known = this.candidates.get(relative);
    if (known && seenVersionOf(known.entry) === seenVersionOf(entry)) return;
    const now = (this.lastChange = performance.now());
    this.candidates.set(relative, {
      entry,
      firstSeen: known?.firstSeen ?? now,
      versionSeen: now,
      due: now + this.options.settle,
    });
  }

  restartWait(relative: string): void {
    const known = this.candidates.get(relative);
    if (known) known.due = (this.lastChange = performance.now()) + this.options.settle;
  }

  /**
   * Called when a marker file may have appeared. Schedules an immediate check of every file that was waiting only
   * for its marker.
   */
  noteMarkerEvent(): void {
    for (const candidate of this.candidates.values()) if (candidate.waitsForMarker) candidate.due = 0;
  }

  /**
   * Checks the files whose wait has ended, and returns the files that are complete. Calls `onChanged` for each file
   * that changed during its wait. The `batch` option normally holds files back until the whole folder has been
   * quiet for a while. Pass `all` to skip that delay.
   */
  async findSettled(
    all: boolean,
    onChanged: (relative: string) => Promise<void>,
  ): Promise<Map<string, Entry | undefined>> {
    const now = performance.now();
    const due = [...this.candidates].filter(
      ([, candidate]) => candidate.due <= now && (all || this.batchCloseTime(candidate) <= now),
    );
    const settled = new Map<string, Entry | undefined>();
    await inParallel(due, 64, async ([relative, candidate]) => {
      if (await this.isSettled(relative, candidate, onChanged)) settled.set(relative, candidate.entry);
    });
    const present = [...settled].flatMap(([relative, entry]) => (entry ? relative : []));
    for (const [relative, why] of (present.length > 0 && (await this.probe.findUnfinished?.(present))) ||
      []) {
      this.postpone(relative, why);
      settled.delete(relative);
    }
    return settled;
  }

  /**
   * Sorts the complete files, and returns those that no incomplete file comes before. The others are checked again
   * together with the file that they wait for.
   */
  firstInOrder(
    settled: ReadonlyMap<string, Entry | undefined>,
    order: FileOrder,
  ): [string, Entry | undefined][] {
    const keyOf = ([relative, { entry }]: [string, Candidate]): string =>
      entry ? sortKeyOf(order, { relative, entry }) : '';
    const ready: [string, Entry | undefined][] = [];
    let blocker: { relative: string; due: number } | undefined;
    for (const [relative, candidate] of settled.size > 0 ? sortByKey(this.candidates, keyOf) : []) {
      if (!settled.has(relative)) blocker ??= candidate.entry && { relative, due: candidate.due };
      else if (!blocker) ready.push([relative, settled.get(relative)]);
      else {
        // A file is not worth a line in the log if it only waits for one that is about to settle.
        if (this.candidates.get(blocker.relative)?.waitReason)
          this.postpone(relative, `${blocker.relative} has to go first (\`order\`)`, {
            waitsForMarker: true,
          });
        candidate.due = blocker.due;
        if (this.holdUp?.blocker !== blocker.relative)
          this.holdUp = { blocker: blocker.relative, held: relative, since: performance.now() };
      }
    }
    return ready;
  }

  /** Describes an incomplete file that has held back complete ones for longer than `limit`, the first time only. */
  takeOverdueHoldUp(limit: number): string | undefined {
    const { holdUp, candidates } = this;
    const blocker = holdUp && candidates.has(holdUp.held) ? candidates.get(holdUp.blocker) : undefined;
    if (!blocker) this.holdUp = undefined;
    if (!holdUp || !blocker || holdUp.isReported || performance.now() - holdUp.since < limit)
      return undefined;
    holdUp.isReported = true;
    const why = blocker.waitReason ?? 'it is still changing';
    return `${holdUp.held} and all later files wait for ${holdUp.blocker} (\`order\`), which is not complete: ${why}`;
  }

  /** When the next file is due to be checked, as a `performance.now()` value. */
  get nextDue(): number {
    let due = Infinity;
    for (const candidate of this.candidates.values())
      due = Math.min(due, Math.max(candidate.due, this.batchCloseTime(candidate)));
    return due;
  }

  /**
   * Some files on servers must stay unchanged for longer than usual. Returns the milliseconds until the last of
   * those waits ends.
   */
  async timeToSettle(): Promise<number> {
    let latest = 0;
    await inParallel(this.candidates, 64, async ([relative, candidate]) => {
      if (candidate.entry && (await this.needsLongerToSettle(relative, candidate.entry, candidate)))
        latest = Math.max(latest, candidate.due);
    });
    return latest - performance.now();
  }

  /** The files that have not been submitted yet, each with the reason. */
  get waiting(): [string, string][] {
    return [...this.candidates].map(([relative, { waitReason }]) => [
      relative,
      waitReason ?? 'it is still changing',
    ]);
  }

  private batchCloseTime({ firstSeen }: Candidate): number {
    const { batch, settle } = this.options;
    return batch === undefined
      ? 0
      : Math.min(
          this.lastChange + Math.max(batch, settle),
          firstSeen + Math.max(MAX_BATCH_WAIT_MS, 10 * batch),
        );
  }

  private async isSettled(
    relative: string,
    candidate: Candidate,
    onChanged: (relative: string) => Promise<void>,
  ): Promise<boolean> {
    const entry = await this.probe.stat(relative);
    if (seenVersionOf(entry) !== seenVersionOf(candidate.entry)) {
      await onChanged(relative);
      return false;
    }
    if (entry && (await this.needsLongerToSettle(relative, entry, candidate))) return false;
    const marker = entry && this.options.marker?.pathFor(relative);
    if (marker === undefined || (await this.probe.stat(marker))) return true;
    this.postpone(relative, `its marker ${marker} is not there`, { waitsForMarker: true });
    return false;
  }

  /**
   * Postpones a file on a server if the file must stay unchanged for longer than usual. Returns true if the file
   * was postponed.
   * The longer wait applies if the rule removes the file and sets neither `settle` nor `marker`. The wait guards
   * against taking a half-written file: a server does not reveal whether a file is still open, and a removed file
   * cannot be fetched again.
   */
  private async needsLongerToSettle(relative: string, entry: Entry, candidate: Candidate): Promise<boolean> {
    const { folder, hasDefaultSettle, marker } = this.options;
    const [place, due] = [placeInside(folder, relative), candidate.versionSeen + DEFAULT_REMOTE_SETTLE];
    const showsUnfinished = !isLocal(folder) && !folder.site.s3;
    const applies = hasDefaultSettle && this.removes && !marker && showsUnfinished && !this.context.dryRun;
    if (!applies || performance.now() >= due) return false;
    if (isSettledByTimestamp({ place, entry }, DEFAULT_REMOTE_SETTLE)) return false;
    const copies = await this.context.tracked.occupants(placeKey(place));
    if (copies.some((copy) => isReceiptFor(copy, placeKey(place), entry))) return false;
    this.postpone(
      relative,
      `it has not been unchanged for ${formatDuration(DEFAULT_REMOTE_SETTLE)} yet (see \`settle\`)`,
    );
    candidate.due = due;
    return true;
  }

  /** Delays the next check of a file, and logs the reason if it is new. */
  postpone(relative: string, why: string, { waitsForMarker = false } = {}): void {
    const candidate = this.candidates.get(relative);
    if (!candidate) return;
    if (candidate.waitReason !== why) this.context.engine.caller.inform(`${relative} waits: ${why}.`);
    const now = performance.now();
    // The longer a file has waited, the less often it is checked.
    Object.assign(candidate, {
      waitReason: why,
      waitsForMarker,
      due: now + Math.min(RECHECK_MS + (now - candidate.firstSeen) / 10, 30_000),
    });
  }
}
