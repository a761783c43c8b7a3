// The trash keeps the files that a sync deleted or replaced, for a limited time, with a record from which the sync can
// be undone.
import { randomUUID } from 'node:crypto';
import { jsonHash } from '../../../text/json-hash.js';
import type { EngineClient } from '../../engine.js';
import { isSameAccount, parentOf, pathWithin, placeInside, placeKey, type Place } from '../../place.js';
import type { Replacement } from '../../transfer/partial/replace-by-rename.js';
import type { BaselineStore } from '../baseline.js';
import { writeDocument } from '../deploy/server-documents.js';
import { canRenameIn } from '../deploy/staging.js';
import { displacedBy, stepsOf, type SyncPlan } from '../plan.js';
import { changedDuringSyncError } from '../results.js';
import type { Side, SideEntry, SyncRequest } from '../sides.js';
import { ChangeList, isUndoable } from './change-list.js';
import { CHANGE_RECORD_FORMAT, type ChangeRecord, type StoredPlace } from './change-record.js';
import { folderTag, formatNameTimestamp, formatRecordName, listTrash, nextStamp } from './trash-folder.js';

/** What the trash needs to know of the sync that uses it. */
export interface TrashOptions extends Pick<
  ChangeRecord,
  'pair' | 'index' | 'isTwoWay' | 'keep' | 'followsInterruption'
> {
  readonly engine: EngineClient;
  readonly baselines: BaselineStore;
  readonly request: SyncRequest;
  readonly side: Side;
  readonly folder: Place;
  /** When the sync began. */
  readonly time: number;
}

const toStored = ({ site, path }: Place): StoredPlace => ({ site: site.id, path });

/** The trash of one side, during one sync. */
export class Trash {
  readonly changes = new ChangeList();
  private readonly id = randomUUID();
  private readonly root: Place;
  /** The name of this sync's subfolder. Undefined until `open` has chosen one. */
  private stamp: string | undefined;
  /** The paths of the files that are in the trash already, and have not been replaced yet. */
  private readonly secured = new Set<string>();
  private readonly madeFolders = new Map<string, Promise<void>>();

  constructor(private readonly options: TrashOptions) {
    this.root = options.request.roots[options.side];
  }

  /** Chooses this sync's subfolder, and records the plan. Call this before anything is changed. */
  async open(plan: SyncPlan): Promise<void> {
    const { engine, baselines, request, side, folder, time } = this.options;
    const steps = stepsOf(plan).filter((step) => step.side === side && isUndoable(step));
    // An undo is recorded even if it has nothing to do, so that the run no longer counts as the last one.
    if (steps.length === 0 && request.undoes === undefined) return;
    this.changes.plan(steps);
    const keepsFiles = steps.some(displacedBy);
    // Two syncs in one second must not share a subfolder, where a rename would replace the other's file.
    const chooseStamp = async (): Promise<string> => {
      const stamp = nextStamp(await listTrash(engine, folder), time);
      if (keepsFiles) await this.makeFolder(placeInside(folder, stamp));
      return stamp;
    };
    this.stamp =
      keepsFiles || request.manifest
        ? await baselines.withLock(`trash-${jsonHash(placeKey(folder))}`, engine.caller.signal, chooseStamp)
        : formatNameTimestamp(time);
    await this.saveRecord(this.stamp, {
      ...this.changes.list('planned'),
      isComplete: false,
      isHalfSwitched: request.staged,
    });
  }

  /** Records what has really been changed. */
  async close(ending: Pick<ChangeRecord, 'isComplete' | 'isHalfSwitched'>): Promise<void> {
    if (this.stamp !== undefined)
      await this.saveRecord(this.stamp, { ...this.changes.list('started'), ...ending });
  }

  /** True if a rename can probably take this file to the trash. An object store copies it instead, on the server. */
  async canRenameFrom({ path }: SideEntry): Promise<boolean> {
    const { engine, folder } = this.options;
    return (
      isSameAccount(folder, this.root) &&
      (await engine.capabilities(folder.site)).folders &&
      (await canRenameIn(engine, parentOf(placeInside(this.root, path))))
    );
  }

  /**
   * Does all that can be done before a file is replaced by `replace`. With a hard link or a copy the file is then in
   * the trash already, so that its name is never missing.
   */
  async prepare(found: SideEntry): Promise<void> {
    if (!(await this.canRenameFrom(found))) return this.copyIn(found);
    const kept = this.placeOf(found);
    await this.makeFolder(parentOf(kept));
    if (await this.options.engine.hardLink(placeInside(this.root, found.path), kept.path))
      this.secured.add(found.path);
  }

  /** Renames a new file onto `found`, which stays in the trash. */
  async replace(found: SideEntry, replacement: Replacement): Promise<void> {
    const { engine } = this.options;
    if (!this.secured.has(found.path)) {
      if (await engine.replace({ ...replacement, keepOldAt: this.placeOf(found).path })) return;
      await this.copyIn(found);
    }
    await engine.replace(replacement);
  }

  async copyIn(found: SideEntry): Promise<void> {
    if (!this.secured.has(found.path)) await this.transferIn(found, false);
    this.secured.add(found.path);
  }

  /** Moves a file to the trash, and returns its place there. */
  moveIn(found: SideEntry): Promise<Place> {
    return this.transferIn(found, true);
  }

  private placeOf({ path }: Pick<SideEntry, 'path'>): Place {
    return placeInside(placeInside(this.options.folder, this.stamp as string), path);
  }

  private makeFolder(folder: Place): Promise<void> {
    const made = this.madeFolders.get(folder.path) ?? this.options.engine.makeFolder(folder);
    this.madeFolders.set(folder.path, made);
    return made;
  }

  private async transferIn(found: SideEntry, move: boolean): Promise<Place> {
    const { engine, request } = this.options;
    const source = placeInside(this.root, found.path);
    const { outcome, target } = await engine.transfer({
      ...{ source, entry: found.entry, target: this.placeOf(found), move, pinned: true },
      ...{ overwrite: 'rename', verify: request.verify },
    });
    if (outcome === 'deferred') throw changedDuringSyncError(source);
    this.changes.noteKeptAs(
      found.path,
      pathWithin(this.placeOf({ path: '' }).path, target.path) ?? found.path,
    );
    return target;
  }

  /** Saves the record in the data folder. A sync with a manifest may have none next time, so it also saves it in the trash. */
  private async saveRecord(
    stamp: string,
    changes: Pick<ChangeRecord, 'files' | 'folders' | 'isComplete' | 'isHalfSwitched'>,
  ): Promise<void> {
    const { engine, baselines, request, folder, time, pair, index, isTwoWay, keep, followsInterruption } =
      this.options;
    const { run, undoes, manifest, removesSources } = request;
    const { root, id } = this;
    const place = placeInside(folder, formatRecordName({ stamp, tag: folderTag(folder, root), run, undoes }));
    if (
      changes.files.length + changes.folders.length === 0 &&
      !(undoes !== undefined && changes.isComplete)
    ) {
      await baselines.changes.remove(id);
      return manifest && engine.remove(place);
    }
    const record: ChangeRecord = {
      ...{ towline_changes: CHANGE_RECORD_FORMAT, stamp, keep, pair, index, isTwoWay },
      ...{ removesSources, followsInterruption },
      manifest: manifest && isSameAccount(manifest, root) ? manifest.path : undefined,
      ...changes,
    };
    const places = {
      root: toStored(root),
      trash: toStored(folder),
      manifest: manifest && toStored(manifest),
    };
    const header = {
      id,
      run,
      undoes,
      stamp,
      time,
      expiresAt: time + keep,
      folder: placeKey(root),
      ...places,
    };
    await baselines.changes.save(header, record);
    if (manifest) await writeDocument(engine, place, `${JSON.stringify(record)}\n`);
  }
}
