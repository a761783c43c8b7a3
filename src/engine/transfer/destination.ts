// Decides where a transfer writes, and what happens to a file that already has that name.
import { hasCode, isRefusal, TowlineError, unlessRefused } from '../../errors/error.js';
import { compareFileTimes } from '../file-version.js';
import {
  baseName,
  describePlace,
  foldCase,
  placeInside,
  isLocal,
  parentOf,
  placeKey,
  splitExtension,
  type Entry,
  type Place,
} from '../place.js';
import type { PoolClient } from '../pools/pool-client.js';
import { digestOf } from './digest.js';
import { decideOverwrite, type OverwriteDecision, type TransferDirection } from './overwrite.js';
import { newPartialId, type PartialJournal } from './partial/journal.js';
import { hiddenPath, insertIdInName } from './partial/partial-names.js';
import type { TransferRequest } from './request.js';

const COMPARED_TAIL_BYTES = 64 * 1024;

/** The place that a transfer will write to, together with the result of applying `overwrite` there. */
export interface Destination extends OverwriteDecision {
  readonly place: Place;
  /** The file that is currently at `place`, if there is one. */
  readonly existing?: Entry;
  /** True if the account is not allowed to check whether the file exists. */
  readonly isHidden?: boolean;
}

function directionOf({ source, target }: TransferRequest): TransferDirection {
  if (isLocal(source)) return isLocal(target) ? 'local' : 'upload';
  return isLocal(target) ? 'download' : 'remote';
}

async function statTarget(
  poolClient: PoolClient,
  { target, overwrite }: TransferRequest,
): Promise<Entry | 'hidden' | undefined> {
  try {
    return await poolClient.stat(target);
  } catch (error) {
    // An account that may only upload cannot check whether the target exists. Carry on without that check if
    // `overwrite` allows an existing file to be replaced anyway.
    const replaces = overwrite === 'changed' || overwrite === 'always';
    if (replaces && isRefusal(error) && !hasCode(error, 'not-found')) return 'hidden';
    throw error;
  }
}

/**
 * An object store shows the time of a file's upload. This returns the entry with the time that the upload's source
 * had instead, if the store has kept that and `overwrite` depends on it.
 */
async function withSourceTime(
  poolClient: PoolClient,
  { target, overwrite, text }: TransferRequest,
  source: Entry,
  existing: Entry,
): Promise<Entry> {
  const isDecidedBySize = overwrite === 'changed' && !text && source.size !== existing.size;
  if (overwrite === 'always' || overwrite === 'rename' || isDecidedBySize) return existing;
  if ((await poolClient.capabilities(target.site)).keepsTimes) return existing;
  const origin = await unlessRefused(poolClient.origin(target));
  return origin?.modified === undefined ? existing : { ...existing, modified: origin.modified, precision: 1 };
}

/** Adds a number to the file name: "a.txt" becomes "a (1).txt", and "a.tar.gz" becomes "a (1).tar.gz". */
export function withNumberSuffix(target: Place, number: number): Place {
  const name = baseName(target.path);
  const { stem } = splitExtension(name.replace(/(?<=.\.tar)\.\w+$/i, ''));
  return placeInside(parentOf(target), `${stem} (${number})${name.slice(stem.length)}`);
}

/** True if the existing file looks like the first part of the source, so that the rest can be appended to it. */
async function isPrefixOfSource(
  poolClient: PoolClient,
  request: TransferRequest,
  entry: Entry,
  existing: Entry,
): Promise<boolean> {
  const { source, target } = request;
  const end = existing.size ?? 0;
  const [from, to] = [await poolClient.capabilities(source.site), await poolClient.capabilities(target.site)];
  const canResume = from.readOffset && to.writeOffset && !poolClient.memory(source.site).has('reads-once');
  // This function compares only the tail of the existing file. That is not enough proof if the source will be deleted
  // afterwards, so such a transfer never appends.
  const isLastCopy = request.move === true || request.lastCopy === true;
  if (!canResume || isLastCopy || request.text || end === 0 || end > (entry.size ?? 0)) return false;
  const tailOf = ({ site, path }: Place, expected: Entry): Promise<string> =>
    poolClient.use(site, 'bulk', (session) =>
      digestOf(
        session.read(
          path,
          { start: Math.max(0, end - COMPARED_TAIL_BYTES), end, expected },
          poolClient.caller,
        ),
        'sha256',
      ),
    );
  return (await tailOf(target, existing)) === (await tailOf(source, entry));
}

/**
 * Checks whether a file exists at the target, and applies the `overwrite` policy. If the policy calls for a
 * numbered name such as "a (1).txt", the `reserve` callback claims that name. `reserve` returns false if another
 * Towline transfer is about to use the name.
 */
export async function chooseDestination(
  poolClient: PoolClient,
  request: TransferRequest,
  entry: Entry,
  reserve: (place: Place) => boolean,
): Promise<Destination> {
  const { target } = request;
  const existing = await statTarget(poolClient, request);
  if (!existing || existing === 'hidden')
    return { place: target, verdict: 'overwrite', reason: 'new', isHidden: existing === 'hidden' };
  if (existing.type === 'directory' && entry.type !== 'link') {
    throw new TowlineError('in-the-way', `Cannot write ${describePlace(target)}: a folder has that name`);
  }
  const decision = decideOverwrite(request.overwrite, {
    source: entry,
    existing: await withSourceTime(poolClient, request, entry, existing),
    direction: directionOf(request),
    distrust: [request.changed, request.move, request.lastCopy && request.overwrite === 'changed'].includes(
      true,
    ),
    text: request.text === true,
    wasSent: request.keepTime === false && request.wasSent,
  });
  if (decision.verdict === 'resume' && !(await isPrefixOfSource(poolClient, request, entry, existing))) {
    return { place: target, existing, verdict: 'overwrite', reason: 'it cannot be resumed' };
  }
  if (decision.verdict !== 'rename') return { ...decision, place: target, existing };
  for (let number = 1; ; number++) {
    const place = withNumberSuffix(target, number);
    if (!(await poolClient.stat(place)) && reserve(place)) return { ...decision, place };
  }
}

/**
 * Throws if the source and the destination are the same file, because a move or an in-place write would destroy it.
 * Two sites, or a symbolic link, can lead to the same folder. To detect that, an empty probe file is written at the
 * destination and looked for at the source.
 */
export async function assertNotSameFile(
  poolClient: PoolClient,
  source: Place,
  entry: Entry,
  { place, existing }: Destination,
  journal: PartialJournal,
): Promise<void> {
  if (!existing || existing.size !== entry.size || compareFileTimes(existing, entry) === 'different') return;
  const realPath = ({ site, path }: Place): Promise<string> =>
    poolClient.use(site, 'query', (session) => session.realPath(path, poolClient.caller));
  const sameName = foldCase(baseName(source.path)) === foldCase(baseName(place.path));
  let same = placeKey(source) === placeKey(place);
  if (!same && isLocal(source) && isLocal(place)) same = (await realPath(source)) === (await realPath(place));
  else if (!same && sameName && !source.site.link)
    same = await isSameFolder(poolClient, source, place, journal);
  if (same)
    throw new TowlineError(
      'name-collision',
      `${describePlace(source)} and ${describePlace(place)} are the same file`,
      { cure: 'Name another folder under `to`.' },
    );
}

async function isSameFolder(
  poolClient: PoolClient,
  source: Place,
  target: Place,
  journal: PartialJournal,
): Promise<boolean> {
  const id = newPartialId();
  const seenAtSource = (path: string): Promise<boolean> =>
    isProbeVisibleAtSource(poolClient, source, target, { id, path }, journal);
  // If the server refuses names that start with a dot, give the empty test file a name like the real file's, such as
  // "a.ID.csv".
  const plainName = placeInside(parentOf(target), insertIdInName(baseName(target.path), id)).path;
  return (await unlessRefused(seenAtSource(hiddenPath(target.path, id)))) ?? seenAtSource(plainName);
}

async function isProbeVisibleAtSource(
  poolClient: PoolClient,
  source: Place,
  target: Place,
  { id, path }: { id: string; path: string },
  journal: PartialJournal,
): Promise<boolean> {
  const key = `${placeKey(target)}/probe`;
  // Record the empty test file (the probe) in the journal of unfinished files. If a crash left an earlier probe
  // behind, reuse that probe.
  const leftoverProbe = await journal.take(key, (all) => all.find((other) => other.id !== id));
  const probe = leftoverProbe ?? {
    id,
    key,
    site: target.site.id,
    path,
    target: target.path,
    source: '',
    resumable: false,
  };
  await journal.save(probe);
  await poolClient.use(target.site, 'small', (session) =>
    session.write(probe.path, [], { offset: 0 }, poolClient.caller),
  );
  try {
    return (await poolClient.stat(placeInside(parentOf(source), baseName(probe.path)))) !== undefined;
  } finally {
    await poolClient
      .use(target.site, 'query', (session) => session.remove(probe.path, poolClient.caller))
      .then(() => journal.forget(probe))
      .catch(() => undefined);
  }
}
