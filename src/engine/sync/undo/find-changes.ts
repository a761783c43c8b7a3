// Finds the records of the sync that is to be undone: in the data folder, and for a sync with a manifest in its trash.
import { TowlineError } from '../../../errors/error.js';
import type { EngineClient } from '../../engine.js';
import { TRASH_NAME } from '../../filter.js';
import { describePlace, placeInside, placeKey, type Place, type Site } from '../../place.js';
import { readDocument } from '../deploy/server-documents.js';
import {
  isChangeRecord,
  type ChangeRecord,
  type ChangeStore,
  type StoredChanges,
  type StoredPlace,
} from '../trash/change-record.js';
import { folderTag, listTrash, parseRecordName } from '../trash/trash-folder.js';
import { FolderHistory, type FoundRecord } from './choose-records.js';

/** Stands for the latest sync of a folder that has not been undone. */
export const LAST_RUN = 'last';

/** A folder that a sync has changed. Its trash and its manifest are given only if the user has named them. */
export interface UndoFolder {
  readonly root: Place;
  readonly trash?: Place;
  readonly manifest?: Place;
}

/** All that is needed to undo what one sync of a run has changed in one folder. */
export interface UndoTarget extends UndoFolder {
  readonly trash: Place;
  readonly run: string;
  /** Oldest first. A sync has several if it took several attempts, or finished another run's switch. */
  readonly records: readonly ChangeRecord[];
  /** The records of earlier undos of this run that did not finish. */
  readonly unfinishedUndos: readonly ChangeRecord[];
  /** True if an earlier undo of this run did finish. */
  readonly isUndone: boolean;
}

/** A record, and where it was found. `header` is set for one from the data folder. */
interface LocatedRecord extends FoundRecord {
  readonly header?: StoredChanges;
}

/** Where records are looked for, and how their sites are found. */
export interface RecordSources {
  readonly engine: EngineClient;
  readonly changes: ChangeStore;
  readonly siteById: (id: string) => Site | undefined;
}

export const nothingToUndoError = (message: string, cure?: string): TowlineError =>
  new TowlineError('conflict', message, {
    cure: cure ?? 'Only a sync with `trash` can be undone, and only for as long as its trash is kept.',
  });

function once<T>(work: () => Promise<T>): () => Promise<T> {
  let result: Promise<T> | undefined;
  return () => (result ??= work());
}

async function recordsInTrash(engine: EngineClient, trash: Place, root: Place): Promise<LocatedRecord[]> {
  return (await listTrash(engine, trash)).flatMap((entry) => {
    const name = parseRecordName(entry.name);
    const load = async (): Promise<ChangeRecord | undefined> => {
      const record = await readDocument(engine, placeInside(trash, entry.name), entry);
      return isChangeRecord(record) ? record : undefined;
    };
    return name?.tag === folderTag(trash, root) ? { ...name, load: once(load) } : [];
  });
}

/** Returns a stored place. The folder's own site is taken from `root`, which may have come with a password. */
function toPlace(
  place: StoredPlace,
  header: StoredChanges,
  root: Place | undefined,
  { siteById }: RecordSources,
): Place {
  const site = (place.site === header.root.site ? root?.site : undefined) ?? siteById(place.site);
  if (site) return { site, path: place.path };
  throw nothingToUndoError(
    `Run ${header.run} used the site ${place.site}, which is not in the rule file`,
    'Put it back, or name the folder, with --trash-to and --manifest.',
  );
}

function noRecordError(root: Place, trash: Place, wanted: string, all: readonly FoundRecord[]): TowlineError {
  const known = [...new Set(all.map(({ run }) => run))].slice(-5).reverse().join(', ');
  return nothingToUndoError(
    wanted === LAST_RUN
      ? `There is no sync of ${describePlace(root)} left to undo`
      : `There is no record that run ${wanted} has changed ${describePlace(root)}`,
    known
      ? `These runs have records, newest first: ${known}.`
      : `Records are in the data folder, and with \`manifest\` also in the trash. None is in ${describePlace(trash)}; --trash-to names another trash.`,
  );
}

/** Reads the history of a folder from the data folder and from its trash. */
async function readHistory(
  sources: RecordSources,
  { root, trash: named }: UndoFolder,
  wanted: string,
): Promise<{ history: FolderHistory<LocatedRecord>; trash: Place }> {
  const { engine, changes } = sources;
  const headers = await changes.find({ folder: placeKey(root) });
  const latest = headers.findLast(({ run }) => run === wanted) ?? headers.at(-1);
  const trash =
    named ?? (latest ? toPlace(latest.trash, latest, root, sources) : placeInside(root, TRASH_NAME));
  const local = headers.map((header) => ({ ...header, header, load: once(() => changes.load(header.id)) }));
  const remote = (await recordsInTrash(engine, trash, root)).filter(
    (record) => !local.some(({ run, stamp }) => run === record.run && stamp === record.stamp),
  );
  // The data folder knows the order to the millisecond. Records in the trash have no two stamps alike.
  const all =
    remote.length === 0 ? local : [...local, ...remote].sort((a, b) => a.stamp.localeCompare(b.stamp));
  return { history: new FolderHistory<LocatedRecord>(all), trash };
}

/** Finds what a run, or `LAST_RUN`, has changed in one folder. There is a target for each sync, the latest first. */
export async function findChanges(
  sources: RecordSources,
  folder: UndoFolder,
  wanted: string,
): Promise<UndoTarget[]> {
  const { root } = folder;
  const { inform } = sources.engine.caller;
  const { history, trash: listedTrash } = await readHistory(sources, folder, wanted);
  const named = wanted === LAST_RUN ? await history.lastSync() : wanted;
  const run = named === undefined ? undefined : await history.holderOfOldFiles(named);
  const found = run === undefined ? [] : await history.recordsOf(run);
  if (run === undefined || found.length === 0) throw noRecordError(root, listedTrash, wanted, history.all);
  if (wanted === LAST_RUN) inform(`The last sync was run ${named}.`);
  for (const other of new Set(found.map((record) => record.run)))
    if (other !== run) inform(`Run ${other} had stopped in its switch before that, and is undone too.`);
  const undos = await Promise.all(history.undosOf(run).map(({ load }) => load()));
  const unfinishedUndos = undos.flatMap((record) => (record && !record.isComplete ? record : []));
  const isUndone = undos.length > unfinishedUndos.length;

  const targets = new Map<string, UndoTarget>();
  let earlier: ChangeRecord[] = [];
  for (const { header, stamp, load, run: own } of found) {
    const record = await load();
    if (!record)
      throw nothingToUndoError(
        `The record of run ${own} is damaged`,
        `Copy its files back from ${describePlace(placeInside(listedTrash, stamp))} yourself.`,
      );
    if (own !== run) {
      earlier.push(record);
      continue;
    }
    const trash = folder.trash ?? (header ? toPlace(header.trash, header, root, sources) : listedTrash);
    const manifest =
      folder.manifest ??
      (record.manifest === undefined
        ? header?.manifest && toPlace(header.manifest, header, root, sources)
        : { ...root, path: record.manifest });
    if (!manifest && !header)
      throw nothingToUndoError(`The manifest of run ${run} is on another site`, 'Name it with --manifest.');
    const key = `${record.pair} ${placeKey(trash)}`;
    const records = [...(targets.get(key)?.records ?? earlier), record];
    targets.set(key, { root, trash, manifest, run, records, unfinishedUndos, isUndone });
    earlier = [];
  }
  return [...targets.values()].reverse();
}

/** Returns the folders that a run has changed, according to the data folder. The one that it changed last comes first. */
export async function foldersChangedBy(sources: RecordSources, run: string): Promise<UndoFolder[]> {
  const headers = (await sources.changes.find({ run })).reverse();
  return [...new Map(headers.map((header) => [header.folder, header])).values()].map((header) => {
    const root = toPlace(header.root, header, undefined, sources);
    if (placeKey(root) === header.folder) return { root };
    throw nothingToUndoError(
      `The site ${header.root.site} has had another address since run ${run}`,
      'Name the folder too, by its old address.',
    );
  });
}
