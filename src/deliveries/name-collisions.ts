// Prevents a transfer from overwriting the last copy of a different file that has the same name. A "last copy" is a
// delivered file whose original the rule removes from the source.
import { lstat } from 'node:fs/promises';
import { sleep } from '../async/abort.js';
import { isSameVersion } from '../engine/file-version.js';
import { describePlace, placeKey, type Place } from '../engine/place.js';
import { canReplace, type OverwritePolicy } from '../engine/transfer/overwrite.js';
import { isRefusal, TowlineError } from '../errors/error.js';
import type { FlowFile } from '../rules/templates/variables.js';
import {
  partsOverlap,
  excludeOwnOccupants,
  type Delivery,
  type NameOccupant,
} from '../store/deliveries/records.js';
import type { TrackedFileWithRunState } from '../store/deliveries/tracked-files.js';
import { isWorkFile } from './environment.js';
import { decideReplacement } from './may-remove-or-replace.js';
import { isAtSource, originsOf, type RunFiles } from './run-files.js';
import { supersede } from './superseded-files.js';

/**
 * The polling interval and the timeout, in milliseconds, for waiting on another transfer to the same name. After
 * the timeout, the step fails and is retried later.
 */
const CLAIM_WAIT = { every: 50, most: 5000 };
/**
 * A copy becomes visible at its destination slightly before Towline records its arrival time. So a new source file
 * that appears up to this long before the recorded time is treated as having appeared after the copy arrived.
 */
const ARRIVAL_SLACK_MS = 250;
/** File timestamps come from a coarse kernel clock, which can lag by up to this much. */
const FILE_CLOCK_SLACK_MS = 20;

/** The permission to write under a destination name, and the `overwrite` policy to use for it. */
export interface NameClaim {
  readonly overwrite: OverwritePolicy;
  /**
   * The earlier deliveries that wrote a file under this name. They stop reserving the name once the new file has
   * arrived.
   */
  readonly replaces: readonly NameOccupant[];
  /**
   * True if the file already at the destination is the only remaining copy of a different source file. It must not
   * be mistaken for the new file, even if size and time match.
   */
  readonly isOthersCopy?: boolean;
  /** True if the latest file that was sent under this name is this same version of this file. */
  readonly wasSent?: boolean;
  readonly warning?: string;
}

const STAYS_PENDING_HINT = 'It stays pending until that name is free.';

/** Describes a file for messages, by the source file that it came from. */
export function sourceNameOf(file: FlowFile): string {
  const [origin] = originsOf(file);
  if (!origin) return describePlace(file.place);
  return origin.part === ''
    ? origin.source.source
    : `${origin.part.split('\n').at(-1)} of ${origin.source.source}`;
}

export function nameCollisionError(
  file: FlowFile,
  target: Place,
  other: string,
  retryable = false,
): TowlineError {
  const sourceName = sourceNameOf(file);
  const both = sourceName === other ? `Two versions of ${sourceName}` : `${other} and ${sourceName}`;
  return new TowlineError('name-collision', `${both} would both become ${describePlace(target)}`, {
    cure: `${STAYS_PENDING_HINT} Change \`to\` or \`as\` so that each file has a name of its own, or set \`overwrite: rename\`.`,
    retryable,
  });
}

/**
 * Returns the time when the file appeared in its source folder. For a local file this is based on the ctime, so it
 * can be earlier than the time when Towline first saw the file.
 */
export async function waitingSince(file: FlowFile): Promise<number> {
  const times = originsOf(file).map(async (origin) => {
    const { seenAt, putThereAt = seenAt, file: source } = origin.source;
    // The key of a local file is its path, even if the rule reaches it through a named site.
    const isOnLocalDisk = isAtSource({ ...origin, depth: 0 }) && origin.source.key === source.path;
    const stats = isOnLocalDisk ? await lstat(source.path).catch(() => undefined) : undefined;
    return Math.min(putThereAt, (stats?.ctimeMs ?? Infinity) + FILE_CLOCK_SLACK_MS);
  });
  return (await Promise.all(times)).reduce((earliest, time) => Math.min(earliest, time), Infinity);
}

async function occupantsOf(
  files: RunFiles,
  file: FlowFile,
  target: Place,
  { intents, waits }: { intents: readonly (readonly [string, Delivery])[]; waits: boolean },
): Promise<NameOccupant[]> {
  const { store, engine } = files.environment;
  const key = placeKey(target);
  if (intents.length === 0) {
    const own = originsOf(file).map(({ source, part }) => ({ file: source.id, part }));
    return excludeOwnOccupants(await store.occupants(key), own);
  }
  for (let waited = 0; waited < CLAIM_WAIT.most; waited += CLAIM_WAIT.every) {
    const occupants = await store.claim(key, intents, waits);
    if (occupants) return occupants;
    await sleep(CLAIM_WAIT.every, engine.caller.signal);
  }
  const sender = (await store.occupants(key)).find(({ delivery }) => delivery.state === 'sending');
  throw nameCollisionError(file, target, sender?.file.source ?? 'Another file', true);
}

/**
 * True if a delivered copy still has to be forwarded from its destination. The forwarder is either another rule, or
 * a follow-up run triggered by the run that delivered the copy.
 */
async function isAwaited(files: RunFiles, { file, delivery }: NameOccupant): Promise<boolean> {
  const { store, event, rule } = files.environment;
  const { key } = delivery.receipt;
  if (key === null) return false;
  const isWaiting = ({ file: other }: TrackedFileWithRunState): boolean =>
    other.state === 'pending' && other.rule !== rule;
  if ((await store.findOpen(key)).some(isWaiting)) return true;
  const precedingRun = delivery.isNeeded ? file.followedFrom : undefined;
  return (
    precedingRun !== undefined &&
    !event.follows?.includes(precedingRun) &&
    store.hasUnfinishedFollowers(precedingRun)
  );
}

/**
 * True if the copy already at the destination was made from another version of `file`. If `file` is a temporary
 * file passed on by a preceding rule, names are compared instead of paths, because each version is in a different
 * run's work folder.
 */
function isOtherVersion(files: RunFiles, file: FlowFile, { file: other, delivery }: NameOccupant): boolean {
  const { rule, event, dataFolder } = files.environment;
  const isWorkFileOfRule =
    event.follows !== undefined && other.rule === rule && isWorkFile(dataFolder, file.place);
  return (
    !other.hasLeft &&
    originsOf(file).some(
      ({ source, part }) =>
        (source.key === other.key || (isWorkFileOfRule && source.name === other.name)) &&
        partsOverlap(part, delivery.part),
    )
  );
}

/** A request to write a file under a destination name. */
export interface NameRequest {
  readonly file: FlowFile;
  readonly target: Place;
  /** The key of the step. */
  readonly step: string;
  /** The step's `overwrite`, if it sets one explicitly. */
  readonly stepOverwrite: OverwritePolicy | undefined;
  /** The step is a clean-up move of files that have already been delivered. */
  readonly isFiling?: boolean;
  /**
   * Delivery records in the `sending` state, each with the id of its file. They are stored before the transfer, so
   * that no other process takes the destination name meanwhile. Empty unless the rule removes the source file,
   * which makes the new copy the only one.
   */
  readonly intents: readonly (readonly [file: string, delivery: Delivery])[];
}

/**
 * Returns the `overwrite` policy for a file. By default, a podcast episode or an irreplaceable archive gets a
 * number added to its name if the name is taken. For such files, an existing file with the same name is a different
 * file and not an older version.
 */
export function overwritePolicyFor(
  file: FlowFile,
  stepOverwrite: OverwritePolicy = 'changed',
): OverwritePolicy {
  if (stepOverwrite !== 'changed') return stepOverwrite;
  if (file.isAnnounced) return [{ size: 'same', date: 'same', then: 'skip' }, { then: 'rename' }];
  return file.archive === 'irreplaceable' ? 'rename' : stepOverwrite;
}

/**
 * Decides whether a file may be written under a name, and with which `overwrite` policy. Throws `name-collision` if
 * it may not.
 */
export async function claimName(
  files: RunFiles,
  { file, target, step, stepOverwrite, intents, isFiling }: NameRequest,
): Promise<NameClaim> {
  const overwrite = overwritePolicyFor(file, stepOverwrite);
  // Even a file that would not replace another must wait until that one has arrived. Otherwise it could take that
  // copy for its own, if the two have the same size and time.
  const all = await occupantsOf(files, file, target, { intents, waits: overwrite !== 'rename' });
  const arrived = all.filter(({ delivery }) => delivery.state !== 'sending');
  const exact = arrived.filter(({ delivery }) => delivery.receipt.key === placeKey(target));
  const candidates = exact.length > 0 ? exact : arrived;
  const rank = ({ delivery }: NameOccupant): number =>
    delivery.time + (delivery.receipt.to === '' ? -1e15 : 0);
  // Pick the latest delivery to this name. Prefer a delivery that wrote the file over a delivery that was skipped
  // because the destination already had the file.
  const [occupant] = candidates.toSorted((a, b) => rank(b) - rank(a));
  if (!occupant) return { overwrite, replaces: [] };

  const { file: other, delivery } = occupant;
  const { guard, started, isArchive = false, size } = delivery.receipt;
  if (isArchive && guard === undefined && other.state === 'pending' && !files.has(other.id)) {
    // If an older backup archive with this name is still pending, replace it instead of waiting. Nothing is lost,
    // because all the files in the older archive are still at their source.
    const keys = new Set(originsOf(file).map(({ source }) => source.key));
    const isOlder = ({ file: each }: NameOccupant): boolean =>
      each.rule === files.environment.rule && keys.has(each.key);
    if (delivery.isNeeded && exact.some(isOlder)) {
      await supersede(
        files,
        exact.map((each) => each.file.id),
        { losesArchive: true },
      );
      return { overwrite, replaces: exact };
    }
  }
  const isSameSource = isOtherVersion(files, file, occupant);
  const isSameEvent = files.has(other.id) && delivery.step === step;
  const verdict = decideReplacement({
    incoming: {
      since:
        guard === 'last-copy' && !isSameSource
          ? await waitingSince(file)
          : (originsOf(file)[0]?.source.seenAt ?? 0),
      isArchive: file.archive !== undefined,
      hasOwnOverwrite: stepOverwrite !== undefined,
      alwaysOverwrites: stepOverwrite === 'always',
      isFiledAway: isFiling === true,
    },
    occupant: {
      since: other.seenAt,
      arrived: Math.max(started, delivery.time - ARRIVAL_SLACK_MS),
      isLastCopy: guard === 'last-copy',
      isInUse:
        (other.state === 'pending' && delivery.isNeeded === true) ||
        (isSameEvent && !isSameSource) ||
        (guard === 'last-copy' && !isSameSource && (await isAwaited(files, occupant))),
      ...{ isArchive, isSameSource },
    },
  });
  if (verdict === 'replace' && guard !== 'last-copy') {
    const isSourceItself = delivery.depth === 0 && other.key === placeKey(file.place);
    return {
      overwrite,
      replaces: exact,
      wasSent: isSourceItself && isSameVersion(other.file.entry, file.entry),
    };
  }
  // Check that the old copy still exists, as the recipient may have removed it. This also handles names that differ
  // only in letter case, which collide only on a case-insensitive server.
  const present = await files.environment.engine.stat(target).catch((error: unknown) => {
    // An account that may only upload cannot see whether the name is free, so it must count as taken.
    if (isRefusal(error) && verdict === 'wait' && guard === 'last-copy' && !isSameSource && exact.length > 0)
      throw nameCollisionError(file, target, other.source);
    return undefined;
  });
  if (!present || (exact.length === 0 && present.size !== size)) return { overwrite, replaces: exact };
  const taken = { overwrite, replaces: candidates, isOthersCopy: true };
  if (verdict === 'replace' || !canReplace(overwrite)) return taken;
  if (verdict === 'number') return { ...taken, overwrite: 'rename' };
  if (verdict === 'wait') throw nameCollisionError(file, target, other.source);
  const warning =
    `${describePlace(target)} was the last copy of an earlier file, and has been replaced. ` +
    'To keep both, set `overwrite: rename`. To replace without this warning, set `overwrite: always`.';
  return { ...taken, warning };
}
