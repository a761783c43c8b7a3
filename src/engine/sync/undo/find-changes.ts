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

/** Stands for the latest sync of a folder that has not been undone. */
export const LAST_RUN = 'last';

/** A folder that a sync has changed, with its trash and its manifest. */
export interface UndoFolder {
  readonly root: Place;
  readonly trash?: Place;
  readonly manifest?: Place;
}

/** All that is needed to undo one run's changes to one folder. */
export interface UndoTarget extends UndoFolder {
  readonly trash: Place;
  readonly run: string;
  /** Oldest first. A run has several if it took several attempts, or finished another run's switch. */
  readonly records: readonly ChangeRecord[];
  /** The records of earlier undos of this run that did not finish. */
  readonly unfinishedUndos: readonly ChangeRecord[];
}

/** A record that has been found, and is read only when it is needed. */
interface FoundRecord extends Pick<StoredChanges, 'run' | 'undoes' | 'stamp'> {
  readonly load: () => Promise<ChangeRecord>;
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

async function recordsInTrash(engine: EngineClient, trash: Place, root: Place): Promise<FoundRecord[]> {
  return (await listTrash(engine, trash)).flatMap((entry) => {
    const name = parseRecordName(entry.name);
    const place = placeInside(trash, entry.name);
    const load = async (): Promise<ChangeRecord> => {
      const record = await readDocument(engine, place, entry);
      if (isChangeRecord(record)) return record;
      throw nothingToUndoError(
        `${describePlace(place)} is damaged`,
        'Copy the files back from the trash yourself.',
      );
    };
    return name?.tag === folderTag(trash, root) ? { ...name, load: once(load) } : [];
  });
}

function toFoundRecord(changes: ChangeStore, header: StoredChanges): FoundRecord {
  const load = async (): Promise<ChangeRecord> => {
    const record = await changes.load(header.id);
    if (!record) throw nothingToUndoError(`The trash of run ${header.run} has just expired`);
    return record;
  };
  return { ...header, load: once(load) };
}

/** Returns the latest run that is not an undo, and has not been undone. */
async function findLastRun(all: readonly FoundRecord[]): Promise<string | undefined> {
  const undone = new Set<string>();
  let hasPassedUndoneSync = false;
  for (const { run, undoes, load } of all.toReversed()) {
    if (undone.has(run)) hasPassedUndoneSync ||= undoes === undefined;
    else if (undoes !== undefined) {
      if ((await load()).isComplete) undone.add(undoes);
    } else if (!hasPassedUndoneSync || !(await load()).isHalfSwitched) return run;
  }
  return undefined;
}

/** Returns a run's records, after those of the stopped switches that it has finished. */
async function recordsOfRun(all: readonly FoundRecord[], run: string): Promise<FoundRecord[]> {
  const own = all.filter((record) => record.run === run);
  const [first] = own;
  if (!first || first.undoes !== undefined) return own;
  for (const earlier of all.slice(0, all.indexOf(first)).reverse()) {
    if (earlier.undoes !== undefined || !(await earlier.load()).isHalfSwitched) break;
    own.unshift(earlier);
  }
  return own;
}

/** Finds what a run, or `LAST_RUN`, has changed in one folder. */
export async function findChanges(
  sources: RecordSources,
  folder: UndoFolder,
  wanted: string,
): Promise<UndoTarget> {
  const { engine, changes, siteById } = sources;
  const { root } = folder;
  const stored = await changes.find({ folder: placeKey(root) });
  const header = stored.findLast(({ run }) => run === wanted) ?? stored.at(-1);
  const toPlace = (place: StoredPlace | undefined): Place | undefined => {
    const site = place && (place.site === header?.root.site ? root.site : siteById(place.site));
    return site && { site, path: place.path };
  };
  const trash = folder.trash ?? toPlace(header?.trash) ?? placeInside(root, TRASH_NAME);
  const local = stored.map((each) => toFoundRecord(changes, each));
  const remote = (await recordsInTrash(engine, trash, root)).filter(
    (record) => !local.some(({ run, stamp }) => run === record.run && stamp === record.stamp),
  );
  // The data folder knows the order to the millisecond. Records in the trash have no two stamps alike.
  const all =
    remote.length === 0 ? local : [...local, ...remote].sort((a, b) => a.stamp.localeCompare(b.stamp));
  const run = wanted === LAST_RUN ? await findLastRun(all) : wanted;
  const found = run === undefined ? [] : await recordsOfRun(all, run);
  const latest = found.at(-1);
  if (run === undefined || !latest) {
    const known = [...new Set(all.map((record) => record.run))].slice(-5).reverse().join(', ');
    throw nothingToUndoError(
      wanted === LAST_RUN
        ? `There is no sync of ${describePlace(root)} left to undo`
        : `There is no record that run ${wanted} has changed ${describePlace(root)}`,
      known
        ? `These runs have records, newest first: ${known}.`
        : `Records are in the data folder, and with \`manifest\` also in the trash. None is in ${describePlace(trash)}; --trash-to names another trash.`,
    );
  }
  for (const other of new Set(found.map((record) => record.run)))
    if (other !== run)
      engine.caller.inform(`Run ${run} finished the switch of run ${other}, so both are undone.`);
  const path = (await latest.load()).manifest;
  const manifest =
    folder.manifest ??
    (path === undefined ? toPlace(stored.findLast((each) => each.run === run)?.manifest) : { ...root, path });
  if (!manifest && remote.includes(latest))
    throw nothingToUndoError(`The manifest of run ${run} is on another site`, 'Name it with --manifest.');
  const undos = await Promise.all(all.filter(({ undoes }) => undoes === run).map(({ load }) => load()));
  return {
    ...{ root, trash, manifest, run },
    records: await Promise.all(found.map(({ load }) => load())),
    unfinishedUndos: undos.filter(({ isComplete }) => !isComplete),
  };
}

/** Returns the folders that a run has changed, according to the data folder. The folder that it changed last comes first. */
export async function foldersChangedBy(
  { changes, siteById }: Omit<RecordSources, 'engine'>,
  run: string,
): Promise<UndoFolder[]> {
  const headers = (await changes.find({ run })).reverse();
  return [...new Map(headers.map((header) => [header.folder, header])).values()].map((header) => {
    const toPlace = ({ site: id, path }: StoredPlace): Place => {
      const site = siteById(id);
      if (site) return { site, path };
      throw nothingToUndoError(
        `Run ${run} used the site ${id}, which is not in the rule file`,
        'Put it back, or name the folder too.',
      );
    };
    const root = toPlace(header.root);
    if (placeKey(root) !== header.folder)
      throw nothingToUndoError(
        `The site ${header.root.site} has had another address since run ${run}`,
        'Name the folder too, by its old address.',
      );
    return { root, trash: toPlace(header.trash), manifest: header.manifest && toPlace(header.manifest) };
  });
}
