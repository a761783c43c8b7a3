import { nothingToUndoError } from '../../engine/sync/undo/find-changes.js';
import type { RunSummary } from '../../store/runs/records.js';
import type { Store } from '../../store/store.js';

/** Throws unless the run has changed something that can be undone. */
export async function assertUndoable(store: Store, run: RunSummary): Promise<void> {
  const changes = await store.syncBaselines.changes.find({ run: run.id });
  if (changes.length === 0) throw nothingToUndoError(`Run ${run.id} has changed nothing that can be undone`);
}

/** Says whether a run can be undone, and which run has last done that. */
export async function undoStateOf(
  { syncBaselines: { changes } }: Pick<Store, 'syncBaselines'>,
  run: RunSummary,
): Promise<{ undoable: boolean; undone_by: string | null }> {
  const [first] = run.finished === null ? [] : await changes.find({ run: run.id });
  const ofFolder = first ? await changes.find({ folder: first.folder }) : [];
  return {
    undoable: first !== undefined,
    undone_by: ofFolder.findLast(({ undoes }) => undoes === run.id)?.run ?? null,
  };
}
