// Keeps the baseline up to date while a sync runs.
import { inParallel } from '../../async/parallel.js';
import type { EngineClient } from '../engine.js';
import { isSameVersion } from '../file-version.js';
import { placeInside, isLocal } from '../place.js';
import type { Baseline, BaselineFile } from './baseline.js';
import type { MatchedSides } from './match.js';
import type { CopyRecorder } from './plan-executor.js';
import type { CopyStep } from './plan.js';
import {
  perSide,
  otherSide,
  protectsEdits,
  SIDES,
  type PerSide,
  type SideEntry,
  type Side,
  type SyncRequest,
} from './sides.js';
import { compareFileTimes, estimateClockOffset, toBaselineVersion } from './times.js';

/** Records in the baseline the files that a sync finds equal, and those that it copies. */
export class BaselineWriter implements CopyRecorder {
  /** The clock offset of each side, as detected from the files uploaded so far. */
  readonly offsets: Partial<Record<Side, number>> = {};

  constructor(
    private readonly engine: EngineClient,
    private readonly request: SyncRequest,
    private readonly matched: MatchedSides,
    private readonly baseline: Baseline,
  ) {}

  /** Records the files and folders that already match, and drops the records that no longer apply. */
  async recordUnchanged(): Promise<void> {
    const { request, baseline } = this;
    const { files, folders, staleKeys, time } = this.matched;
    const records: [string, BaselineFile][] = [];
    await inParallel(files, 128, async ({ key, source, destination, known, changed, equal, digest }) => {
      if (!equal || !source || !destination) return;
      const entries = { source, destination };
      const versions = perSide((side) => {
        const matchesBaseline =
          known && !changed[side] && compareFileTimes(entries[side].entry, known[side]) === 'same';
        return toBaselineVersion(entries[side].entry, time, matchesBaseline ? known[side] : undefined);
      });
      const weak = request.compare === 'size' && digest === undefined;
      const trusted = isLocal(request.roots.destination) ? 'destination' : 'source';
      records.push([key, await this.withDigest(entries, { ...versions, digest, weak }, trusted)]);
    });
    // In update mode, a file that was deleted from the source stays in the destination. Drop its baseline record, so
    // that a later two-way sync does not delete it.
    const orphans =
      request.mode === 'update'
        ? files.filter(({ known, source }) => known && !source).map(({ key }) => key)
        : [];
    const shared = [...folders.values()].filter(
      ({ source, destination, known }) => !known && source !== undefined && destination !== undefined,
    );
    await Promise.all([
      baseline.saveFiles(records),
      baseline.saveFolders(shared.map(({ key }) => key)),
      baseline.forget(staleKeys),
      baseline.forgetOrphans(orphans),
    ]);
  }

  async recordCopy(
    { key, side, path, original }: CopyStep,
    { sent, arrived, digest }: Parameters<CopyRecorder['recordCopy']>[1],
  ): Promise<void> {
    const { request } = this;
    if (!isLocal(request.roots[side]))
      this.offsets[side] = estimateClockOffset(arrived, sent, Date.now()) ?? this.offsets[side];
    const found = perSide((each) =>
      each === side ? { path, entry: arrived } : { path: original.path, entry: sent },
    );
    const versions = perSide((each) =>
      toBaselineVersion(found[each].entry, each === side ? Date.now() : this.matched.time),
    );
    const trusted = isLocal(request.roots[side]) ? side : otherSide(side);
    await this.baseline.saveFiles([[key, await this.withDigest(found, { ...versions, digest }, trusted)]]);
  }

  /**
   * Completes the record of a file that is now equal on both sides. It gets a digest of the content if size and time
   * may not be enough to detect a later edit. The digest is computed from the file on the side `trusted`.
   */
  private async withDigest(
    found: PerSide<SideEntry>,
    versions: BaselineFile,
    trusted: Side,
  ): Promise<BaselineFile> {
    const { engine, request } = this;
    // A two-way sync always hashes a local file: it is cheap to read, and the digest distinguishes an edit from a
    // time zone shift. The same goes for `on_edit`.
    const looksForEdits = request.mode === 'two-way' || protectsEdits(request);
    const needsDigest =
      request.compare === 'hash' ||
      (looksForEdits && isLocal(request.roots[trusted])) ||
      SIDES.some((side) => versions[side].doubtUntil !== undefined);
    if (!needsDigest || versions.digest !== undefined || versions.weak) return versions;
    const { path, entry } = found[trusted];
    const place = placeInside(request.roots[trusted], path);
    const digest = await engine.digest(place, entry).catch(() => undefined);
    const after = entry.type === 'link' ? entry : await engine.stat(place);
    return after && isSameVersion(entry, after) ? { ...versions, digest } : versions;
  }
}
