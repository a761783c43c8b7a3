// `staged`: uploads all files under temporary names, and then switches to them in one burst of renames.
import { hasCode, isRefusal, toTowlineError } from '../../../errors/error.js';
import { formatCount, formatDuration } from '../../../text/format.js';
import { placeInside } from '../../place.js';
import type { PlanExecutor } from '../plan-executor.js';
import { isCopy, type CopyStep, type SyncPlan, type SyncStep } from '../plan.js';
import { expectedResultOf, type OnResult, type RunSteps } from '../results.js';
import { splitIntoRounds } from '../rounds.js';
import { isStageable, type StagedFile } from './staging.js';

/** The files that visitors open, and that refer to the others. */
const PAGE = /\.([sx]?html?|php|aspx?|jsp|cfm)$/i;

/** Executes the copies and new folders of a plan so that nothing shows until every file is on the server. */
export class StagedSwitch {
  private readonly staged = new Map<CopyStep, StagedFile>();
  /** The steps whose original has gone since the scan. */
  private readonly vanished = new Set<SyncStep>();

  constructor(
    private readonly plan: SyncPlan,
    private readonly executor: PlanExecutor,
    private readonly runSteps: RunSteps,
  ) {}

  /** Stages all files, calls `announce`, and gives those of the plan's `early` phase their names. */
  async switchEarly(announce: () => Promise<void>): Promise<void> {
    const { plan, executor } = this;
    const { engine, request, staging } = executor.context;
    try {
      await this.run(
        [...plan.early, ...plan.late].filter(isCopy).filter(isStageable),
        async (step, onResult) => {
          const file = await staging.upload(step);
          if (file) return void this.staged.set(step, file);
          this.vanished.add(step);
          await executor.reportVanished(step, onResult);
        },
      );
      await announce();
      await this.prepare(plan.early);
    } catch (thrown) {
      const error = toTowlineError(engine.caller.signal.aborted ? engine.caller.signal.reason : thrown);
      // A run that is interrupted goes on at the next start, and a server that is down cannot be cleaned up. In both
      // cases the next sync uses the files that are already there.
      if (hasCode(error, 'interrupted') || error.wholeSite) throw thrown;
      await staging.discard(this.staged.values());
      if (engine.caller.signal.aborted) throw thrown;
      throw error.reworded(`${error.message}. Nothing was ${request.undoes ? 'put back' : 'changed'}`);
    }
    await this.renameAll(plan.early);
  }

  /** Gives their names to the files that had to wait for a deletion. */
  async switchLate(): Promise<void> {
    await this.prepare(this.plan.late);
    await this.renameAll(this.plan.late);
  }

  /** Does all that can still fail, so that only renames remain: the trash, a last look at each file, and new folders. */
  private async prepare(steps: SyncPlan['early']): Promise<void> {
    const { executor } = this;
    const { engine, request, trash } = executor.context;
    const copies = steps.filter(isCopy).filter((step) => this.staged.has(step));
    await this.run(copies, async ({ side, replaced }) => replaced && trash[side]?.prepare(replaced));
    await this.run(copies, (step) => executor.checkBeforeRename(step, this.staged.get(step) as StagedFile));
    const folders = steps.filter((step) => !isCopy(step));
    try {
      await this.run(folders, (step, onResult) => executor.execute(step, onResult));
    } catch (error) {
      for (const { side, path } of folders.toReversed())
        await engine.removeFolder(placeInside(request.roots[side], path)).catch(() => undefined);
      throw error;
    }
  }

  /** Renames the files, pages last. They are recorded only afterwards, so that nothing else delays the renames. */
  private async renameAll(steps: SyncPlan['early']): Promise<void> {
    const { executor } = this;
    const { caller } = executor.context.engine;
    const copies = steps.filter(isCopy).filter((step) => !this.vanished.has(step));
    const renamed = new Map<CopyStep, StagedFile>();
    const isPage = ({ path }: CopyStep): boolean => PAGE.test(path);
    const started = performance.now();
    try {
      for (const group of [copies.filter((step) => !isPage(step)), copies.filter(isPage)])
        for (const [index, round] of splitIntoRounds(group).entries())
          await this.run(round, async (step, onResult) => {
            const file = this.staged.get(step);
            // A later round has the names that differ only in letter case from one that has just been written.
            if (file && index > 0) await executor.checkBeforeRename(step, file);
            if (file && (await this.tryRename(step, file))) renamed.set(step, file);
            else await executor.execute(step, onResult);
          });
    } catch (thrown) {
      await this.report(renamed).catch(() => undefined);
      const error = toTowlineError(thrown);
      const progress = `The switch stopped after ${renamed.size} of ${formatCount(copies.length, 'file')}, and the next run finishes it`;
      if (!caller.signal.aborted) throw error.reworded(`${error.message}. ${progress}`);
      caller.warn(`${progress}.`);
      throw error;
    }
    if (copies.length > 0)
      caller.inform(
        `Switched ${formatCount(copies.length, 'file')} in ${formatDuration(performance.now() - started)}.`,
      );
    await this.report(renamed);
  }

  /** Returns false if the file lies elsewhere on the server and cannot be renamed from there, as across two disks. */
  private async tryRename(step: CopyStep, file: StagedFile): Promise<boolean> {
    try {
      await this.executor.rename(step, file);
      return true;
    } catch (error) {
      if (file.isOriginal && isRefusal(error)) return false;
      throw error;
    }
  }

  private report(renamed: ReadonlyMap<CopyStep, StagedFile>): Promise<void> {
    return this.run([...renamed.keys()], (step, onResult) =>
      this.executor.finishCopy(step, renamed.get(step) as StagedFile, onResult),
    );
  }

  private async run<T extends SyncStep>(
    steps: readonly T[],
    work: (step: T, onResult: OnResult) => Promise<void>,
  ): Promise<void> {
    const { request } = this.executor.context;
    const failure = await this.runSteps(steps, (step) => expectedResultOf(request, step), work);
    if (failure) throw failure;
  }
}
