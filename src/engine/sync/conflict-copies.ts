// Keeps both versions of a file that is in conflict in a two-way sync.
import type { EngineClient } from '../engine.js';
import { baseName, placeInside, joinPath, parentPath, type Entry, type Place } from '../place.js';
import type { TransferRequest, TransferResult } from '../transfer/request.js';
import { ConflictNameFinder } from './conflict-name.js';
import type { MatchedSides } from './match.js';
import type { CopyStep, FileStep } from './plan.js';
import { changedDuringSyncError, expectedResultOf, type OnResult } from './results.js';
import { toMatchKey } from './scan.js';
import { perSide, otherSide, type SideEntry, type Side, type SyncRequest } from './sides.js';

/** Saves a file on both sides under a name like "a (conflict …).txt". */
export class ConflictCopies {
  private readonly names: ConflictNameFinder;

  constructor(
    private readonly engine: EngineClient,
    private readonly request: SyncRequest,
    private readonly matched: Pick<MatchedSides, 'snapshots' | 'files' | 'folders'>,
    /** Copies a file to the other side, and records it in the baseline. */
    private readonly copy: (step: CopyStep, onResult: OnResult) => Promise<void>,
  ) {
    this.names = new ConflictNameFinder(engine, request, matched);
  }

  /** Saves the file on `side` before a conflict overwrites it. */
  async save(side: Side, found: SideEntry, pathOpposite: string, onResult: OnResult): Promise<void> {
    const folders = perSide((each) => parentPath(each === side ? found.path : pathOpposite));
    const { paths, isFree } = await this.names.find(
      folders,
      { ...found, path: pathOpposite },
      { ...found, side },
    );
    if (!isFree) return;
    const name = paths[otherSide(side)];
    const [place, reason] = [this.placeOf(side, found.path), `conflict: the version of the ${side}`];
    const kept = await this.transfer(place, found.entry, this.placeOf(otherSide(side), name), {
      pinned: true,
    });
    if (kept.outcome === 'deferred') throw changedDuringSyncError(place);
    await onResult({
      outcome: 'copied',
      place,
      relative: found.path,
      entry: kept.entry,
      target: kept.target,
      reason,
      bytes: kept.bytes,
    });
    await this.copyNew(
      otherSide(side),
      joinPath(parentPath(name), baseName(kept.target.path)),
      parentPath(found.path),
      kept.entry,
      onResult,
    );
  }

  /** Renames a file whose name is that of a folder on the other side. `forget` drops its baseline record. */
  async setAside(step: FileStep, onResult: OnResult, forget: () => Promise<void>): Promise<void> {
    const { side, found } = step;
    const syncResult = expectedResultOf(this.request, step);
    this.engine.caller.warn(`${found.path}: ${step.reason}.`);
    const folder = parentPath(found.path);
    const folderOpposite = this.matched.folders.get(parentPath(step.key))?.[otherSide(side)] ?? folder;
    const folders = perSide((each) => (each === side ? folder : folderOpposite));
    const { paths } = await this.names.find(folders, found);
    const { target, entry } = await this.transfer(
      syncResult.place,
      found.entry,
      this.placeOf(side, paths[side]),
      {
        move: true,
      },
    );
    await Promise.all([forget(), onResult({ ...syncResult, target })]);
    await this.copyNew(side, joinPath(folder, baseName(target.path)), folderOpposite, entry, onResult);
  }

  /** Copies a newly created conflict copy from the side `from` to the other side. */
  private async copyNew(
    from: Side,
    path: string,
    folderOpposite: string,
    entry: Entry,
    onResult: OnResult,
  ): Promise<void> {
    const original = {
      path,
      entry: (entry.type === 'link' ? undefined : await this.engine.stat(this.placeOf(from, path))) ?? entry,
    };
    const key = toMatchKey(this.request, path);
    const step = {
      key,
      side: otherSide(from),
      path: joinPath(folderOpposite, baseName(path)),
      reason: 'conflict: kept on both sides',
    };
    await this.copy({ kind: 'copy', ...step, original, replaced: undefined }, onResult);
  }

  private placeOf(side: Side, path: string): Place {
    return placeInside(this.request.roots[side], path);
  }

  private transfer(
    source: Place,
    entry: Entry,
    target: Place,
    overrides: Partial<TransferRequest>,
  ): Promise<TransferResult> {
    return this.engine.transfer({
      source,
      entry,
      target,
      overwrite: 'rename',
      verify: this.request.verify,
      ...overrides,
    });
  }
}
