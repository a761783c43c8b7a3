// The part of a sync that changes nothing: it scans both sides, compares them, and makes the plan.
import { formatCount } from '../../text/format.js';
import type { EngineClient } from '../engine.js';
import { foldersAbove } from '../filter.js';
import { describePlace } from '../place.js';
import { FOLDER_KEY_SUFFIX, type Baseline, type BaselineSummary } from './baseline.js';
import { checkScanComplete } from './guards/delete-guards.js';
import { editsToKeep, markEdits, withoutFiles, type EditedFile } from './deploy/edits.js';
import type { Manifest } from './deploy/manifest.js';
import { matchSides, type MatchedSides } from './match.js';
import { makePlan, type SyncPlan } from './plan.js';
import { findRolledBackSide } from './guards/restored-backups.js';
import { assertNotNested, scanAll, scanChangedPaths, type Snapshot } from './scan.js';
import {
  perSide,
  perSideAsync,
  protectsEdits,
  SIDES,
  type PerSide,
  type Side,
  type SyncRequest,
} from './sides.js';

/** A plan, together with the comparison that it was made from. */
export interface PlannedSync {
  readonly matched: MatchedSides;
  readonly plan: SyncPlan;
  /** The files that `on_edit: keep` leaves alone. They are not in `matched.files`. */
  readonly kept: readonly EditedFile[];
  readonly rollbacks: ReadonlyMap<string, Side>;
  /** True if only the changed paths in `request.touched` were scanned, and not the whole tree. */
  readonly isPartial: boolean;
}

interface PlanInputs {
  readonly engine: EngineClient;
  readonly request: SyncRequest;
  readonly baseline: Baseline;
  readonly manifest: Manifest | undefined;
  readonly summary: BaselineSummary;
  /** When the sync began. */
  readonly time: number;
}

/**
 * If the last sync had at least this many files, all connections are opened at once, without waiting for the first
 * listing.
 */
const WARM_UP_FILE_COUNT = 1000;

/** Returns the value for `BaselineSummary.completeAs`. */
export const settingsKeyOf = ({ roots, mode, compare, filter, recursive, links }: SyncRequest): string =>
  JSON.stringify([describePlace(roots.source), mode, compare, filter, recursive, links]);

/** Scans both sides and loads their baseline records. If possible, it scans only the changed paths in `batch`. */
async function scan(
  { engine, request, baseline, summary }: PlanInputs,
  batch: readonly string[] | undefined,
): Promise<{ snapshots: PerSide<Snapshot>; records: Map<string, string>; isPartial: boolean }> {
  // With a manifest, another machine may have changed any file since the last sync from this one.
  const touched = summary.completeAs === settingsKeyOf(request) && !request.manifest ? batch : undefined;
  const partialScan = touched && (await scanChangedPaths(engine, request, touched));
  if (touched && partialScan) {
    const keys = touched.flatMap((path) => [
      path,
      ...[...foldersAbove(path)].map((folder) => folder + FOLDER_KEY_SUFFIX),
    ]);
    const records = await baseline.load([...new Set(keys)]);
    // Fall back to a full scan if a previously synced file or folder is missing from the destination. More files
    // may be missing outside the changed paths, and the safety checks on deletions need to see all of them.
    const { files, folders } = partialScan.destination;
    if (
      [...records.keys()].every(
        (key) => files.has(key) || folders.has(key.slice(0, -FOLDER_KEY_SUFFIX.length)),
      )
    )
      return { snapshots: partialScan, records, isPartial: true };
  }
  if (summary.files >= WARM_UP_FILE_COUNT || request.manifest)
    for (const side of SIDES) engine.warmUp(request.roots[side].site);
  await assertNotNested(engine, request.roots);
  const [snapshots, records] = await Promise.all([
    scanAll(engine, request, summary.files > 0 || request.manifest !== undefined),
    baseline.load(),
  ]);
  return { snapshots, records, isPartial: false };
}

/** Makes the plan of a sync. `touched` are the only paths that can have changed, if that is known. */
export async function scanAndPlan(inputs: PlanInputs, touched?: readonly string[]): Promise<PlannedSync> {
  const { engine, request, baseline, manifest, summary, time } = inputs;
  const { snapshots, records, isPartial } = await scan(inputs, touched);
  const scanError = checkScanComplete(request, snapshots);
  if (scanError) throw scanError;
  const hasRecords = manifest?.wasFound === true || summary.syncedAt !== undefined || summary.files > 0;
  const compared = await matchSides(engine, request, { snapshots, time }, baseline, records);
  const looksForEdits = manifest !== undefined || protectsEdits(request);
  const withEdits = looksForEdits
    ? await markEdits({ engine, request, manifest, hasRecords }, compared)
    : compared;
  const kept = editsToKeep(request, withEdits);
  const matched = withoutFiles(withEdits, kept);
  const isTwoWay = request.mode === 'two-way';
  const shifts = perSide((side) => matched.shifts.mostCommon(side));
  const clocks = { ...summary, roots: request.roots, shifts, now: time };
  const rollbacks = new Map<string, Side>();
  for (const file of isTwoWay ? matched.files : []) {
    const side = findRolledBackSide(file, clocks);
    if (side) rollbacks.set(file.key, side);
  }
  const can = await perSideAsync((side) => engine.capabilities(request.roots[side].site));
  const withoutEmptyFolders = SIDES.filter((side) => !can[side].folders);
  const plan = makePlan(matched, { ...request, offsets: summary.offsets, rollbacks, withoutEmptyFolders });
  // Restoring a backup makes some files older and removes others, and the two effects may be reported in separate
  // batches of changed paths. So if this scan covered only the changed paths and found older or missing files, plan
  // again from a full scan.
  if (isPartial && isTwoWay && (rollbacks.size > 0 || plan.removals.length > 0)) return scanAndPlan(inputs);
  if (isPartial)
    engine.caller.inform(`Looking only at ${formatCount(touched?.length ?? 0, 'changed file')}.`);
  return { matched, plan, kept, rollbacks, isPartial };
}
