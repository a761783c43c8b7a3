// Works out the runs that a `rule` trigger starts when another run ends.
import { describePlace, pathWithin, placeKey } from '../engine/place.js';
import type { SiteBook } from '../rules/site-book.js';
import type { FlowFile } from '../rules/variables.js';
import { workFolderOf } from '../store/folder.js';
import type { RunEvent, StoredFile } from '../store/records.js';
import type { ClaimedRun } from '../store/run-claim.js';
import type { Store } from '../store/store.js';
import { DAY } from '../time/zone.js';
import type { Outcome } from './attempt.js';
import { restoredFile, storedFile } from './position.js';

/** Each file where it is now. One that `after` has deleted gives way to its last copy. */
async function survivors(store: Store, run: string, files: readonly FlowFile[]): Promise<StoredFile[]> {
  const { delivered } = await store.repeats.remains(run);
  const { files: deletions } = await store.history.files(run, { outcome: 'deleted', limit: -1 });
  const deleted = new Set(deletions.map(({ source }) => source));
  const copies = new Map(delivered.map((row) => [row.source, row.file]));
  const moves = new Map(delivered.flatMap((row) => (row.step === 'after' ? [[row.source, row.file]] : [])));
  return files.flatMap((file) => {
    const source = describePlace(file.place);
    const found = moves.get(source) ?? (deleted.has(source) ? copies.get(source) : storedFile(file));
    const { relative, entry, unique } = file;
    // The follower's `delete` must spare it too.
    const fate = file.fate && file.fate !== 'sent' ? 'passed' : undefined;
    // A copy's time is only as exact as its disk.
    const seen = found?.path === file.place.path ? entry : { ...entry, precision: DAY };
    return found ? { site: found.site, path: found.path, relative, entry: seen, unique, fate } : [];
  });
}

export async function eventAfter(
  { id, rule, event }: ClaimedRun,
  outcome: Outcome,
  { store, sites, dataFolder }: { store: Store; sites: SiteBook; dataFolder: string },
): Promise<RunEvent> {
  const known = (event.files ?? []).filter(({ site }) => sites.byId(site));
  const last =
    'files' in outcome && outcome.files ? outcome.files : known.map((file) => restoredFile(file, sites));
  const files = await survivors(
    store,
    id,
    last.filter(({ episode }) => !episode),
  );
  const borrows = [id, ...(event.borrows ?? [])].filter((lender) =>
    files.some((file) =>
      pathWithin(workFolderOf(dataFolder, lender), placeKey(restoredFile(file, sites).place)),
    ),
  );
  const error = outcome.status === 'failed' ? outcome.error.message : '';
  return {
    trigger: 'rule',
    cause: `${rule} ${outcome.status}${files.length === 1 ? `: ${files[0]?.relative}` : ''}`,
    time: Date.now(),
    timezone: event.timezone,
    attended: event.attended,
    variables: { previous: { rule, id, status: outcome.status, error } },
    files,
    borrows,
  };
}
