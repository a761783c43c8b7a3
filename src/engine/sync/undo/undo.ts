// Undoes what one run has changed in one folder. It is executed like a staged sync from the trash, with a trash of its
// own, so it switches at once and can itself be undone.
import { inParallel } from '../../../async/parallel.js';
import { TowlineError } from '../../../errors/error.js';
import { formatCount } from '../../../text/format.js';
import { Filter } from '../../filter.js';
import { baseName, describePlace, placeInside } from '../../place.js';
import { Baseline, readOnly, withUnknownTime, type BaselineRecords } from '../baseline.js';
import { ManifestBaseline } from '../deploy/manifest-baseline.js';
import { Manifest } from '../deploy/manifest.js';
import { canRenameIn } from '../deploy/staging.js';
import { executePlan, previewPlan } from '../execute-plan.js';
import { PlanExecutor, type CopyRecorder } from '../plan-executor.js';
import { displacedBy, stepsOf, type SyncPlan } from '../plan.js';
import { reportOnly, type SyncResult } from '../results.js';
import type { Snapshot } from '../scan.js';
import { perSideAsync, type PerSide, type SyncRequest } from '../sides.js';
import type { SyncDependencies } from '../sync.js';
import { toBaselineVersion } from '../times.js';
import type { ChangeRecord } from '../trash/change-record.js';
import { Trash } from '../trash/trash.js';
import type { UndoTarget } from './find-changes.js';
import { scanPaths } from './scan-paths.js';
import { pathInTrash, traceFile, type FileVerdict, type RecordedChange } from './trace-file.js';
import { TrashStaging } from './trash-staging.js';
import { planUndo } from './undo-plan.js';

/** How an undo is run. `run` is its own id. */
export interface UndoOptions extends Pick<SyncRequest, 'run' | 'dryRun'> {
  readonly force: boolean;
  /** When the undo was asked for. It may be resumed much later, after a kill. */
  readonly requestedAt: number;
}

type UndoDependencies = Pick<SyncDependencies, 'engine' | 'baselines' | 'runSteps'>;

class Undo {
  private readonly time = Date.now();
  private readonly verdicts = new Map<string, FileVerdict>();
  private readonly roots: SyncRequest['roots'];

  constructor(
    private readonly target: UndoTarget,
    /** The run's latest record, which has its settings. */
    private readonly record: ChangeRecord,
    private readonly options: UndoOptions,
    private readonly dependencies: UndoDependencies,
  ) {
    this.roots = { source: target.trash, destination: target.root };
  }

  /** Resolves with the number of files that were already as before the run. */
  async run(records: BaselineRecords): Promise<number> {
    const { syncedAt = 0 } = await new Baseline(this.record.index, records).loadSummary();
    if (syncedAt > this.options.requestedAt)
      throw new TowlineError(
        'conflict',
        `${describePlace(this.target.root)} has been synced since this undo was asked for, so nothing was put back`,
        { cure: 'If you still want it, undo the run again.' },
      );
    const folders = new Map(
      this.target.records
        .toReversed()
        .flatMap((record) => record.folders.map((change) => [change.path, change] as const)),
    );
    const snapshots = await this.traceFiles([...folders.keys()]);
    const { plan, changed } = planUndo(this.verdicts, folders, snapshots.destination);
    const pathsThatAre = (kind: FileVerdict['kind']): string[] =>
      [...this.verdicts].flatMap(([path, verdict]) => (verdict.kind === kind ? path : []));
    if (!this.options.force) this.assertSafe(plan, pathsThatAre('lost'));
    await this.reportLeftAlone(changed, 'changed since the run', snapshots.destination);
    await this.reportLeftAlone(pathsThatAre('lost'), 'no longer in the trash', snapshots.destination);
    if (this.options.dryRun)
      await previewPlan(plan, { roots: this.roots, undoes: this.target.run }, this.dependencies.runSteps);
    else if (stepsOf(plan).length > 0 || !this.target.isUndone) await this.execute(plan, snapshots, records);
    return pathsThatAre('as-before').length;
  }

  /** Looks at the folder and the trash, and fills `verdicts`. */
  private async traceFiles(folders: readonly string[]): Promise<PerSide<Snapshot>> {
    const { target, roots } = this;
    const { engine } = this.dependencies;
    const changes = target.records.flatMap((record) => record.files.map((file) => ({ ...file, record })));
    const byPath = new Map<string, RecordedChange[]>();
    for (const change of changes) byPath.set(change.path, [...(byPath.get(change.path) ?? []), change]);
    const paths = {
      source: changes.filter(({ before }) => before).map(pathInTrash),
      destination: [...byPath.keys(), ...folders],
    };
    const snapshots = await perSideAsync((side) => scanPaths(engine, roots[side], paths[side]));
    if (snapshots.destination.missing)
      throw new TowlineError('not-found', `Cannot read ${describePlace(target.root)}: it does not exist`);
    const halfUndone = new Set(target.unfinishedUndos.flatMap(({ files }) => files.map(({ path }) => path)));
    for (const path of [...byPath.keys()].sort()) this.verdicts.set(path, { kind: 'as-before' });
    await inParallel(byPath, 128, async ([path, ofFile]) => {
      this.verdicts.set(path, await traceFile({ engine, roots, snapshots }, ofFile, halfUndone.has(path)));
    });
    return snapshots;
  }

  private assertSafe(plan: SyncPlan, lost: readonly string[]): void {
    const { run, root } = this.target;
    const [first] = lost;
    if (first !== undefined)
      throw new TowlineError(
        'conflict',
        `The trash no longer has ${formatCount(lost.length, 'file')} that run ${run} replaced or deleted, such as ${describePlace(placeInside(root, first))}. Nothing was put back`,
        { cure: 'To undo the rest, pass --force.' },
      );
    if (this.record.removesSources && stepsOf(plan).some(displacedBy))
      throw new TowlineError(
        'conflict',
        `The rule of run ${run} removes files once it has sent them, so those in ${describePlace(root)} may be the only copies. Nothing was put back`,
        { cure: 'To move them to the trash anyway, pass --force.' },
      );
  }

  private async reportLeftAlone(paths: readonly string[], why: string, { files }: Snapshot): Promise<void> {
    const { engine, runSteps } = this.dependencies;
    if (paths.length === 0) return;
    engine.caller.warn(`The undo leaves ${formatCount(paths.length, 'file')} alone: ${why}.`);
    const describe = (path: string): SyncResult => ({
      ...{
        outcome: 'kept',
        place: placeInside(this.target.root, path),
        relative: path,
        bytes: 0,
        reason: why,
      },
      entry: files.get(path) ?? { name: baseName(path), type: 'file', precision: 1000 },
    });
    await reportOnly(runSteps, paths, describe);
  }

  private async execute(
    plan: SyncPlan,
    snapshots: PerSide<Snapshot>,
    records: BaselineRecords,
  ): Promise<void> {
    const { target, record, roots, time } = this;
    const { engine, baselines, runSteps } = this.dependencies;
    const request: SyncRequest = {
      ...{
        roots,
        mode: 'mirror',
        compare: 'time',
        conflict: 'both',
        verify: 'size',
        maxDelete: { files: Infinity, share: 1 },
      },
      ...{ filter: new Filter(), recursive: true, links: 'keep', outside: [], dryRun: false },
      ...{ run: this.options.run, undoes: target.run, manifest: target.manifest },
      trash: { folder: target.trash, keep: record.keep },
      staged: await canRenameIn(engine, target.root),
    };
    const found = target.manifest && new Manifest(engine, target.manifest, target.root);
    await found?.read();
    // A manifest that is missing stays so, because one with only these files would make all others look added.
    const manifest = found?.wasFound ? found : undefined;
    const baseline = manifest
      ? new ManifestBaseline(record.index, records, manifest, true)
      : new Baseline(record.index, records);
    await baseline.saveSummary({ ...(await baseline.loadSummary()), completeAs: undefined });
    // To a two-way sync, a file that is gone from one side was deleted, and would be deleted on the other. Without
    // their records, the files count as new instead. This comes first, in case the undo is killed.
    if (record.isTwoWay) await baseline.forget(stepsOf(plan).map(({ key }) => key));
    const { pair, index, isTwoWay, keep } = record;
    const matched = { time, snapshots, files: [], folders: new Map() };
    const trash = new Trash({
      ...{ engine, baselines, request, time, pair, index, isTwoWay, keep },
      ...{ side: 'destination', folder: target.trash },
    });
    const executor = new PlanExecutor({
      ...{ engine, request, matched, baseline, recorder: this.createRecorder(baseline) },
      staging: new TrashStaging({ engine, request, matched }),
      trash: { source: undefined, destination: trash },
    });
    await executePlan(plan, executor, runSteps, manifest);
  }

  /** A file that is put back counts as synced only if it did before, so that `on_edit` still protects an edit. */
  private createRecorder(baseline: Baseline): CopyRecorder {
    return {
      recordCopy: ({ key, path }, { arrived, digest }) => {
        const verdict = this.verdicts.get(path);
        if (this.record.isTwoWay || verdict?.kind !== 'revert' || !verdict.change.wasSynced)
          return baseline.forget([key]);
        const versions = {
          source: withUnknownTime(arrived),
          destination: toBaselineVersion(arrived, Date.now()),
        };
        return baseline.saveFiles([[key, { ...versions, digest: digest ?? verdict.change.before?.digest }]]);
      },
    };
  }
}

function undoOne(target: UndoTarget, options: UndoOptions, dependencies: UndoDependencies): Promise<number> {
  const { engine, baselines } = dependencies;
  const record = target.records.at(-1) as ChangeRecord;
  const run = (records: BaselineRecords): Promise<number> =>
    new Undo(target, record, options, dependencies).run(records);
  return options.dryRun
    ? run(readOnly(baselines.openReadOnly(record.pair)))
    : baselines.withLock(record.pair, engine.caller.signal, run);
}

/** Undoes a run's syncs, in this order. Resolves with the number of files that were already as before the run. */
export async function runUndo(
  targets: readonly UndoTarget[],
  options: UndoOptions,
  dependencies: UndoDependencies,
): Promise<number> {
  const { engine } = dependencies;
  const silent = {
    ...dependencies,
    engine: { ...engine, caller: { ...engine.caller, warn: () => undefined } },
    runSteps: () => Promise.resolve(undefined),
  };
  // If one sync cannot be undone, none is. The first checks itself before it changes anything.
  if (!options.dryRun)
    for (const target of targets.slice(1)) await undoOne(target, { ...options, dryRun: true }, silent);
  let unchanged = 0;
  for (const target of targets) unchanged += await undoOne(target, options, dependencies);
  return unchanged;
}
