import type { Entry } from '../../place.js';
import { displacedBy, type CopyStep, type SyncStep } from '../plan.js';
import type { ChangeRecord, FileChange, FileState } from './change-record.js';

const toState = (
  { type, size, modified, precision, version, mode }: Entry,
  digest: string | undefined,
): FileState => ({
  ...{ size, modified, precision, version, mode, digest },
  isLink: type === 'link' || undefined,
});

/** A conflict that keeps both versions loses nothing, and so has nothing to undo. */
export const isUndoable = (step: SyncStep): boolean =>
  step.kind !== 'set-aside' && !(step.kind === 'copy' && step.conflict === 'both');

/** Collects what a sync changes on one side, for its `ChangeRecord`. */
export class ChangeList {
  private readonly started = new Set<SyncStep>();
  private readonly copies = new Map<SyncStep, FileState>();
  private readonly keptAs = new Map<string, string>();
  private readonly folderModes = new Map<string, number | undefined>();
  private planned: readonly SyncStep[] = [];

  plan(steps: readonly SyncStep[]): void {
    this.planned = steps;
  }

  noteStarted(step: SyncStep): void {
    this.started.add(step);
  }

  noteCopied(step: CopyStep, arrived: Entry, digest: string | undefined): void {
    this.copies.set(step, toState(arrived, digest));
  }

  noteFolderMode(path: string, mode: number | undefined): void {
    this.folderModes.set(path, mode);
  }

  /** Notes that the file `path` is in the trash under another name, because its own was taken. */
  noteKeptAs(path: string, pathInTrash: string): void {
    if (pathInTrash !== path) this.keptAs.set(path, pathInTrash);
  }

  /** Lists all planned changes, or only those that have been started. */
  list(which: 'planned' | 'started'): Pick<ChangeRecord, 'files' | 'folders'> {
    const steps = this.planned.filter((step) => which === 'planned' || this.started.has(step));
    return {
      files: steps.flatMap((step) =>
        step.kind === 'copy' || step.kind === 'delete' ? this.describe(step) : [],
      ),
      folders: steps.flatMap(({ kind, path, key }) =>
        kind === 'make-folder' || kind === 'remove-folder'
          ? { path, key, wasMade: kind === 'make-folder', mode: this.folderModes.get(path) }
          : [],
      ),
    };
  }

  private describe(step: SyncStep): FileChange {
    const { path, key } = step;
    const [old, previous] = [displacedBy(step), 'previous' in step ? step.previous : undefined];
    // Until the copy has been seen, expect it to have its original's size and time. It has another ETag.
    const expected = (copy: CopyStep): FileState =>
      toState({ ...copy.original.entry, version: undefined }, copy.digest);
    return {
      ...{ path, key, keptAs: this.keptAs.get(path), wasSynced: previous?.isSynced },
      before: old && toState(old.entry, previous?.digest),
      after: step.kind === 'copy' ? (this.copies.get(step) ?? expected(step)) : undefined,
    };
  }
}
