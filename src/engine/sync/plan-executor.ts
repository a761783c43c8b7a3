// Executes the steps of a sync plan, and records the result of each.
import { toTowlineError, hasCode, isRefusal, TowlineError } from '../../errors/error.js';
import type { EngineClient } from '../engine.js';
import { isSameVersion } from '../file-version.js';
import { describePlace, foldCase, placeInside, type Entry, type Place } from '../place.js';
import { FOLDER_KEY_SUFFIX, type Baseline } from './baseline.js';
import { ConflictCopies } from './conflict-copies.js';
import { isStageable, type StagedFile, type Staging } from './deploy/staging.js';
import type { MatchedSides } from './match.js';
import type { CopyStep, FileStep, FolderStep, SyncStep } from './plan.js';
import { changedDuringSyncError, expectedResultOf, type OnResult } from './results.js';
import { sendOriginal, type SentFile } from './send-original.js';
import { perSide, otherSide, type PerSide, type Side, type SyncRequest } from './sides.js';
import type { Trash } from './trash/trash.js';

/** Records the files that a plan copies. */
export interface CopyRecorder {
  /** `sent` is the version of the original that was read, and `arrived` the metadata of its copy. */
  recordCopy(step: CopyStep, copy: { sent: Entry; arrived: Entry; digest?: string }): Promise<void>;
}

/** What a `PlanExecutor` works with. */
export interface ExecutorContext {
  readonly engine: EngineClient;
  readonly request: SyncRequest;
  readonly matched: Pick<MatchedSides, 'time' | 'snapshots' | 'files' | 'folders'>;
  readonly baseline: Baseline;
  readonly recorder: CopyRecorder;
  readonly staging: Staging;
  readonly trash: PerSide<Trash | undefined>;
}

/** Executes single steps of a plan. */
export class PlanExecutor {
  private readonly conflicts: ConflictCopies;
  private caseFoldedCounts: PerSide<Map<string, number>> | undefined;

  constructor(readonly context: ExecutorContext) {
    const { engine, request, matched } = context;
    this.conflicts = new ConflictCopies(engine, request, matched, (...args) => this.copy(...args));
  }

  execute(step: SyncStep, onResult: OnResult): Promise<void> {
    const { baseline, trash } = this.context;
    trash[step.side]?.changes.noteStarted(step);
    if (step.kind === 'copy') return this.copy(step, onResult);
    if (!('found' in step)) return this.changeFolder(step, onResult);
    return step.kind === 'delete'
      ? this.delete(step, onResult)
      : this.conflicts.setAside(step, onResult, () => baseline.forget([step.key]));
  }

  /** Throws unless a step's target is still as the scan found it, and its staged file is still there. */
  async checkBeforeRename(step: CopyStep, staged: StagedFile): Promise<void> {
    const { engine } = this.context;
    const target = this.targetOf(step);
    const [existing, waiting] = await Promise.all([engine.stat(target), engine.stat(staged.place)]);
    if (existing?.type === 'directory')
      throw this.explainObstacle(
        step,
        new TowlineError('in-the-way', `Cannot write ${describePlace(target)}: a folder has that name`),
      );
    const isAsFound = step.replaced ? existing && isSameVersion(step.replaced.entry, existing) : !existing;
    if (!isAsFound) throw this.blockedTargetError(step);
    if (!waiting)
      throw new TowlineError(
        'destination-changed',
        `The upload of ${describePlace(target)} was removed before it got its name, perhaps by another sync`,
      );
  }

  /** Gives a staged file its final name. The file that it replaces goes to the trash, if there is one. */
  async rename(step: CopyStep, staged: StagedFile): Promise<void> {
    const { engine, staging } = this.context;
    const trash = this.context.trash[step.side];
    const replacement = staging.replacementFor(staged, this.targetOf(step));
    trash?.changes.noteStarted(step);
    await (trash && step.replaced ? trash.replace(step.replaced, replacement) : engine.replace(replacement));
  }

  /** Records and reports a file that now has its final name. */
  async finishCopy(
    step: CopyStep,
    { sent, digest, bytes, duration }: SentFile,
    onResult?: OnResult,
  ): Promise<void> {
    const { engine, request, baseline, recorder, trash } = this.context;
    const record = async (): Promise<void> => {
      const arrived = sent.type === 'link' ? sent : await engine.stat(this.targetOf(step));
      // Someone has already removed or edited the copy. Drop its baseline record, so that the next sync compares it
      // afresh.
      if (!arrived || (arrived.size ?? sent.size) !== sent.size) return baseline.forget([step.key]);
      trash[step.side]?.changes.noteCopied(step, arrived, digest);
      await recorder.recordCopy(step, { sent, arrived, digest });
    };
    const result = { ...expectedResultOf(request, step), entry: sent, bytes };
    await Promise.all([record(), onResult?.(duration === undefined ? result : { ...result, duration })]);
  }

  /** Reports that a step's original has gone since the scan. */
  reportVanished(step: CopyStep, onResult: OnResult): Promise<void> {
    const result = expectedResultOf(this.context.request, step);
    return onResult({ ...result, outcome: 'deferred', reason: 'it is no longer there' });
  }

  private targetOf({ side, path }: SyncStep): Place {
    return placeInside(this.context.request.roots[side], path);
  }

  private async copy(step: CopyStep, onResult: OnResult): Promise<void> {
    const { engine, matched } = this.context;
    const { side, original, replaced, conflict } = step;
    const trash = this.context.trash[side];
    if (conflict) engine.caller.warn(`${original.path}: ${step.reason}.`);
    if (replaced && conflict === 'both') await this.conflicts.save(side, replaced, original.path, onResult);
    else if (replaced && trash) {
      if (await this.tryReplaceByRename(step, trash, onResult)) return;
      await trash.copyIn(replaced);
    }
    // `replaces` is the only file that the transfer may overwrite. Null forbids overwriting any file. Undefined turns
    // this check off, which is necessary in two cases. First, an incomplete listing may have missed an existing file.
    // Second, the existing file may be a link, which would never match because the transfer's `stat` follows links.
    const mayBeUnlisted = !replaced && matched.snapshots[side].gaps.length > 0;
    const replaces = mayBeUnlisted || replaced?.entry.type === 'link' ? undefined : (replaced?.entry ?? null);
    const options = {
      target: this.targetOf(step),
      overwrite: mayBeUnlisted ? 'changed' : 'always',
      replaces,
    } as const;
    const file = await sendOriginal(this.context, step, options).catch((error: unknown) => {
      throw this.explainObstacle(step, toTowlineError(error));
    });
    if (!file) return this.reportVanished(step, onResult);
    if (file.outcome === 'deferred') throw this.blockedTargetError(step);
    await this.finishCopy(step, file, file.outcome === 'copied' ? onResult : undefined);
  }

  /**
   * Uploads a file under a temporary name, so that the old file can go to the trash without being transferred.
   * Returns false, having changed nothing, if the server does not allow that.
   */
  private async tryReplaceByRename(step: CopyStep, trash: Trash, onResult: OnResult): Promise<boolean> {
    const { staging } = this.context;
    if (!step.replaced || !isStageable(step) || !(await trash.canRenameFrom(step.replaced))) return false;
    const staged = await staging.upload(step).catch((error: unknown) => {
      if (isRefusal(error) || hasCode(error, 'bad-name')) return undefined;
      throw error;
    });
    if (!staged) return false;
    try {
      await trash.prepare(step.replaced);
      await this.checkBeforeRename(step, staged);
    } catch (error) {
      await staging.discard([staged]);
      throw error;
    }
    await this.rename(step, staged);
    await this.finishCopy(step, staged, onResult);
    return true;
  }

  /** If a folder has the name of the file to copy, adds to the error why the sync does not remove that folder. */
  private explainObstacle({ key }: CopyStep, error: TowlineError): TowlineError {
    const { request, matched } = this.context;
    if (error.code !== 'in-the-way' || !matched.folders.has(key)) return error;
    const why =
      request.mode === 'update' ? 'an update never deletes' : 'it holds files that the sync leaves out';
    return error.reworded(`${error.message}, and ${why}`);
  }

  /** Returns the error for a copy that did not happen because an unexpected file was at its target. */
  private blockedTargetError(step: CopyStep): TowlineError {
    const { side, path, original, replaced } = step;
    const place = this.targetOf(step);
    if (
      replaced ||
      this.countCaseVariants(side, path) + this.countCaseVariants(otherSide(side), original.path) < 2
    )
      return changedDuringSyncError(place);
    return new TowlineError(
      'name-collision',
      `${describePlace(place)} is taken by a name that differs only in letter case`,
      {
        cure: 'Rename one of the two. If they are meant to be one file, set `ignore_case`.',
      },
    );
  }

  /** Counts the files on `side` whose path equals `path`, ignoring letter case. */
  private countCaseVariants(side: Side, path: string): number {
    this.caseFoldedCounts ??= perSide((each) => {
      const counts = new Map<string, number>();
      for (const name of this.context.matched.snapshots[each].files.keys())
        counts.set(foldCase(name), (counts.get(foldCase(name)) ?? 0) + 1);
      return counts;
    });
    return this.caseFoldedCounts[side].get(foldCase(path)) ?? 0;
  }

  /**
   * Deletes a file. It first checks both sides again with `stat`, so that a deletion never relies on a listing
   * alone.
   */
  private async delete(step: FileStep, onResult: OnResult): Promise<void> {
    const { engine, request, baseline, trash } = this.context;
    const { side, found } = step;
    const syncResult = expectedResultOf(request, step);
    const opposite = placeInside(request.roots[otherSide(side)], found.path);
    const [currentEntry, oppositeEntry] = await Promise.all([
      found.entry.type === 'link' ? found.entry : engine.stat(syncResult.place),
      request.undoes !== undefined || this.countCaseVariants(otherSide(side), found.path) > 0
        ? undefined
        : engine.stat(opposite),
    ]);
    if (oppositeEntry?.type === 'file') throw changedDuringSyncError(opposite);
    if (currentEntry && !isSameVersion(found.entry, currentEntry))
      throw changedDuringSyncError(syncResult.place);
    const target = currentEntry && (await trash[side]?.moveIn(found));
    if (currentEntry && !target) await engine.remove(syncResult.place, currentEntry);
    await Promise.all([
      baseline.forget([step.key]),
      onResult({
        ...syncResult,
        reason: target ? `${syncResult.reason}; kept as ${describePlace(target)}` : syncResult.reason,
      }),
    ]);
  }

  private async changeFolder(step: FolderStep, onResult: OnResult): Promise<void> {
    const { engine, request, baseline, trash } = this.context;
    const syncResult = expectedResultOf(request, step);
    const { place } = syncResult;
    if (step.kind === 'make-folder') {
      await engine.makeFolder(place);
      if (step.mode !== undefined && (await engine.stat(place))?.mode !== step.mode)
        await engine.chmod(place, step.mode);
      // The baseline lists the folders that both sides have. An undo changes one side only.
      const keys = request.undoes === undefined ? [step.key] : [];
      await Promise.all([baseline.saveFolders(keys), onResult(syncResult)]);
      return;
    }
    trash[step.side]?.changes.noteFolderMode(step.path, (await engine.stat(place))?.mode);
    if (await engine.removeFolder(place))
      await Promise.all([baseline.forget([step.key + FOLDER_KEY_SUFFIX]), onResult(syncResult)]);
  }
}
