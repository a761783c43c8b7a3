// Runs a sync from start to end: scans both sides, compares them, makes a plan, checks that the plan's deletions are
// safe, and executes it.
import { markHandled } from '../../async/parallel.js';
import { formatDuration } from '../../text/format.js';
import type { EngineClient } from '../engine.js';
import { describePlace, placeInside, placeKey, isLocal } from '../place.js';
import { BaselineWriter } from './baseline-writer.js';
import {
  Baseline,
  destinationIndexOf,
  pairId,
  readOnly,
  type BaselineRecords,
  type BaselineStore,
  type BaselineSummary,
} from './baseline.js';
import { editsOf, keptResultOf, listEdits } from './deploy/edits.js';
import { ManifestBaseline } from './deploy/manifest-baseline.js';
import { Manifest } from './deploy/manifest.js';
import { Staging } from './deploy/staging.js';
import { executePlan, previewPlan } from './execute-plan.js';
import { requireApproval } from './guards/approval.js';
import { checkBlockingLinks } from './guards/blocking-links.js';
import {
  checkDeletionsAfterRollback,
  checkEmptiedFolders,
  checkDeleteLimit,
} from './guards/delete-guards.js';
import { findMountPoints } from './guards/mounts.js';
import { checkMatchComplete, type MatchedSides } from './match.js';
import { PlanExecutor } from './plan-executor.js';
import { stepsOf, type SyncPlan, type SyncStep } from './plan.js';
import { reportOnly, type RunSteps } from './results.js';
import { scanAndPlan, settingsKeyOf, type PlannedSync } from './scan-and-plan.js';
import { toMatchKey, type Snapshot } from './scan.js';
import { perSide, perSideAsync, otherSide, type PerSide, type Side, type SyncRequest } from './sides.js';
import { emptyOldTrash } from './trash/empty-trash.js';
import { trashFolderOf } from './trash/trash-folder.js';
import { Trash, type TrashOptions } from './trash/trash.js';

/** The services that a sync needs from its caller. */
export interface SyncDependencies {
  /** True if the folders exist only in the engine's memory, so that they have no mount points. */
  readonly namesOnly?: boolean;
  readonly engine: EngineClient;
  readonly baselines: BaselineStore;
  /** True if a person has approved the set of deletions that has this hash. */
  readonly approves: (deletionsHash: string) => boolean;
  readonly runSteps: RunSteps;
}

/** Returns by how many files the plan changes the source's file count. */
function sourceFileCountChange(plan: SyncPlan): number {
  const growth = (step: SyncStep): number =>
    step.kind === 'delete' ? -1 : Number(step.kind === 'copy' && !step.replaced);
  return stepsOf(plan).reduce((sum, step) => sum + (step.side === 'source' ? growth(step) : 0), 0);
}

class Sync {
  private readonly manifest: Manifest | undefined;
  private readonly baseline: Baseline;

  constructor(
    private readonly request: SyncRequest,
    private readonly dependencies: SyncDependencies,
    records: BaselineRecords,
  ) {
    const { roots, manifest } = request;
    this.manifest = manifest && new Manifest(dependencies.engine, manifest, roots.destination);
    this.baseline = this.manifest
      ? new ManifestBaseline(destinationIndexOf(roots), records, this.manifest, isLocal(roots.source))
      : new Baseline(destinationIndexOf(roots), records);
  }

  async run(): Promise<string[]> {
    const { request, baseline, manifest } = this;
    const { engine, baselines } = this.dependencies;
    const [summary, time] = [await baseline.loadSummary(), Date.now()];

    // Mark the baseline as incomplete first, so that the next sync scans everything if this one is interrupted.
    await baseline.saveSummary({ ...summary, completeAs: undefined });
    const planned = await scanAndPlan(
      { engine, request, baseline, manifest, summary, time },
      request.touched,
    );
    const { matched, plan, rollbacks, isPartial } = planned;
    const { snapshots } = matched;
    const totals = this.countFiles(matched, isPartial ? summary.files : undefined);
    const missing = perSide((side) => snapshots[side].missing);
    const mounts = isPartial ? summary.mounts : await this.findCurrentMounts(summary, snapshots);
    const unmounted = perSide((side) => summary.mounts[side].filter((key) => !mounts[side].includes(key)));
    const guard =
      checkDeleteLimit(request, plan, totals, missing) ??
      checkDeletionsAfterRollback(request, plan, matched, rollbacks) ??
      // Skip the check for folders that look unmounted if only the changed paths were scanned. `scanChangedPaths`
      // has already made sure that there are no such folders.
      (isPartial ? undefined : checkEmptiedFolders(request, plan, matched, unmounted));
    await requireApproval(request, planned, guard, this.dependencies);

    // If a symbolic link prevents a file from being copied, skip all deletions. The user may have moved that file,
    // which the plan treats as a copy to the new path and a deletion of the old path. Deleting without copying would
    // leave one side without the file.
    const blocked = checkBlockingLinks(matched, request);
    const failure = checkMatchComplete(matched, request);
    const obstacle = failure ?? blocked;
    if (obstacle && request.staged) throw obstacle.reworded(`${obstacle.message}. Nothing was changed`);
    await this.reportLeftAlone(planned);
    // Empty the trash first, as the server may need the room. If that fails, the files are still synced.
    const emptying = request.dryRun ? undefined : emptyOldTrash(engine, baselines.changes, request, time);
    await Promise.allSettled([emptying]);
    const writer = new BaselineWriter(engine, request, matched, baseline);
    await this.execute(
      blocked ? { ...plan, removals: [], late: [] } : plan,
      matched,
      writer,
      summary,
    ).finally(() =>
      baseline.saveSummary({
        ...summary,
        offsets: this.updateOffsets(summary, writer),
        // Keep folders that are no longer mounted in the list of mount points until the deletions are done. The next
        // sync then still checks whether those folders look unmounted.
        mounts: perSide((side) => [...mounts[side], ...unmounted[side]]),
        completeAs: undefined,
      }),
    );
    if (failure) throw failure;
    if (blocked)
      throw plan.removals.length > 0 ? blocked.reworded(`${blocked.message}. Nothing was deleted`) : blocked;
    await baseline.saveSummary({
      offsets: perSide((side) => writer.offsets[side] ?? summary.offsets[side]),
      files: totals.source + sourceFileCountChange(plan),
      completeAs: settingsKeyOf(request),
      syncedAt: time,
      mounts,
    });
    await emptying;
    return matched.unchanged.concat(
      matched.files.flatMap(({ equal, source }) => (equal && source ? source.path : [])),
    );
  }

  private async execute(
    plan: SyncPlan,
    matched: MatchedSides,
    writer: BaselineWriter,
    summary: BaselineSummary,
  ): Promise<void> {
    const { request, baseline, manifest } = this;
    const { engine, runSteps } = this.dependencies;
    if (request.dryRun) return previewPlan(plan, request, runSteps);
    await writer.recordUnchanged();
    if (matched.snapshots.destination.missing) await engine.makeFolder(request.roots.destination);
    const staging = new Staging({ engine, request, matched });
    const followsInterruption = await this.followsInterruption(summary);
    const trash = perSide((side) => this.createTrash(side, { time: matched.time, followsInterruption }));
    const executor = new PlanExecutor({
      engine,
      request,
      matched,
      baseline,
      recorder: writer,
      staging,
      trash,
    });
    await executePlan(plan, executor, runSteps, manifest);
    await manifest?.removePartialFiles(request.roots.destination, matched.snapshots.destination.leftOut);
  }

  /** See `ChangeRecord.followsInterruption`. */
  private async followsInterruption({ syncedAt = 0 }: BaselineSummary): Promise<boolean> {
    const { request, manifest } = this;
    if (!request.staged || !request.trash) return false;
    if (manifest) return manifest.wasInterrupted;
    const earlier = await this.dependencies.baselines.changes.find({
      folder: placeKey(request.roots.destination),
    });
    return earlier.some(({ time }) => time > syncedAt);
  }

  private createTrash(
    side: Side,
    sync: Pick<TrashOptions, 'time' | 'followsInterruption'>,
  ): Trash | undefined {
    const { request } = this;
    const { engine, baselines } = this.dependencies;
    const folder = trashFolderOf(request, side);
    if (!folder || !request.trash) return undefined;
    const index = destinationIndexOf({
      source: request.roots[otherSide(side)],
      destination: request.roots[side],
    });
    const about = { pair: pairId(request.roots), index, isTwoWay: request.mode === 'two-way' || undefined };
    return new Trash({
      engine,
      baselines,
      request,
      side,
      folder,
      keep: request.trash.keep,
      ...sync,
      ...about,
    });
  }

  /** Reports the files that differ and that the plan leaves alone, and edits that it overwrites. */
  private async reportLeftAlone({ matched, kept }: PlannedSync): Promise<void> {
    const { request, manifest } = this;
    const { engine, runSteps } = this.dependencies;
    for (const file of request.mode === 'two-way' ? matched.files : []) {
      const { halfWritten: side, key } = file;
      if (side && !file[otherSide(side)])
        engine.caller.warn(
          `${describePlace(placeInside(request.roots[side], key))} was left half-written, and its original is gone. Delete it, or put the original back.`,
        );
    }
    const overwritten = manifest?.wasFound ? editsOf(matched) : [];
    if (overwritten.length > 0)
      engine.caller.warn(
        `The sync overwrites what someone has changed or added: ${listEdits(request, overwritten)}.`,
      );
    if (kept.length === 0) return;
    engine.caller.warn(`The sync keeps what someone has changed or added: ${listEdits(request, kept)}.`);
    await reportOnly(runSteps, kept, (file) => keptResultOf(request, file));
  }

  /**
   * Finds the folders that are currently mount points. A side is searched only if the sync propagates that side's
   * deletions to the other side.
   */
  private findCurrentMounts(
    summary: BaselineSummary,
    snapshots: PerSide<Snapshot>,
  ): Promise<BaselineSummary['mounts']> {
    const { request } = this;
    return perSideAsync(async (side) => {
      const needsCheck = request.mode === 'two-way' || (request.mode === 'mirror' && side === 'source');
      if (!needsCheck || this.dependencies.namesOnly) return summary.mounts[side];
      const paths = await findMountPoints(request.roots[side], snapshots[side].folders);
      return paths.map((path) => toMatchKey(request, path));
    });
  }

  /**
   * Returns the number of files on each side. If only the changed paths were scanned, pass the last sync's file
   * count as `previousTotal`, so that the files that were not scanned are counted too.
   */
  private countFiles(
    { snapshots, files, unchanged }: MatchedSides,
    previousTotal: number | undefined,
  ): PerSide<number> {
    const unseen =
      previousTotal === undefined
        ? 0
        : Math.max(0, previousTotal - unchanged.length - files.filter(({ known }) => known).length);
    return perSide((side) => unseen + snapshots[side].files.size);
  }

  /** Returns each side's clock offset after this sync, and logs any newly detected offset. */
  private updateOffsets({ offsets }: BaselineSummary, writer: BaselineWriter): PerSide<number> {
    return perSide((side) => {
      const offset = writer.offsets[side] ?? offsets[side];
      const offsetText = `${formatDuration(Math.abs(offset))} ${offset > 0 ? 'ahead' : 'behind'}`;
      if (offset !== offsets[side] && offset !== 0)
        this.dependencies.engine.caller.inform(
          `The times of ${describePlace(this.request.roots[side])} are ${offsetText}, which is allowed for.`,
        );
      return offset;
    });
  }
}

/** Runs a sync. Resolves with the source paths of the files that were already equal on both sides. */
export function runSync(request: SyncRequest, dependencies: SyncDependencies): Promise<string[]> {
  const run = (records: BaselineRecords): Promise<string[]> => new Sync(request, dependencies, records).run();
  const pair = pairId(request.roots);
  // Start logging in while the baseline is being opened. A login error is ignored here, because the scan reports it
  // again.
  for (const { site } of Object.values(request.roots)) void markHandled(dependencies.engine.logIn(site));
  return request.dryRun
    ? run(readOnly(dependencies.baselines.openReadOnly(pair)))
    : dependencies.baselines.withLock(pair, dependencies.engine.caller.signal, run);
}
