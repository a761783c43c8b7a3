// Decides whether a file has changed on each side since the baseline, and whether the two sides are equal. File
// content is read only if size and time are not enough to decide.
import { hasCode } from '../../errors/error.js';
import type { BaselineFile, BaselineVersion } from './baseline.js';
import type { ObjectComparison } from './compare-objects.js';
import {
  perSide,
  otherSide,
  SIDES,
  type PerSide,
  type CompareOptions,
  type SideEntry,
  type Side,
} from './sides.js';
import { isFresh, compareFileTimes } from './times.js';

/** One file's entries on both sides, and its baseline record (`known`). Any of the three may be missing. */
export interface FilePair extends PerSide<SideEntry | undefined> {
  /** The normalized path by which the two sides are matched. See `toMatchKey`. */
  readonly key: string;
  readonly known: BaselineFile | undefined;
  /** The side on which an interrupted sync left this file half-written under its final name. */
  readonly halfWritten?: Side;
}

/** A file pair with the result of comparing it. */
export interface ComparedFile extends FilePair {
  /** Whether each side has changed since the baseline. A file without a baseline record counts as changed. */
  readonly changed: PerSide<boolean>;
  /**
   * True if the file counts as changed on one of the sides, but the change is not certain. If such a file is in
   * conflict, the sync keeps both versions.
   */
  readonly unsure?: boolean;
  readonly equal: boolean;
  /** The content hash of both sides. It is set only if they are equal and the hash is available. */
  readonly digest?: string;
  /** The content hash of each side, where the comparison has learned it. */
  readonly digests?: Partial<PerSide<string>>;
  /** Set if someone else has changed the destination's file, or may have. It says how, for the sync's report. */
  readonly edit?: string;
}

/** Stands for the hash of a file that the account may not read. No other file has it, so the file counts as changed. */
const UNREADABLE = 'unreadable';

/** For the `catch` of a request for the hash of a file that someone else may have put at the destination. */
export function unreadableIfRefused(error: unknown): string {
  if (hasCode(error, 'permission-denied', 'refused')) return UNREADABLE;
  throw error;
}

type CompareSettings = Pick<CompareOptions, 'compare' | 'mode' | 'manifest'>;

/**
 * Compares a file's current size and modification time on one side with those at the last sync. Returns:
 * - `same` or `changed` if size and time give a clear answer.
 * - `content` if they do not (the time may only have shifted by a time zone, for example), and the baseline has a
 * digest to compare the content with.
 * - `unsure` if they do not, and the baseline has no digest.
 */
function compareWithBaseline(
  now: BaselineVersion,
  before: BaselineVersion,
  known: BaselineFile,
  { compare, manifest }: CompareSettings,
): 'same' | 'changed' | 'unsure' | 'content' {
  if (now.size !== before.size) return 'changed';
  if (compare === 'size' && now.size !== undefined) return 'same';
  const relation = compareFileTimes(now, before);
  if (compare !== 'hash' && relation === 'different' && !manifest) return 'changed';
  const isCertain =
    before.doubtUntil === undefined &&
    !known.weak &&
    (now.version ?? before.version) === (before.version ?? now.version);
  if (compare !== 'hash' && relation === 'same' && isCertain) return 'same';
  return known.digest === undefined ? 'unsure' : 'content';
}

/** True if size and time alone show that both sides still match the baseline. This is the case for most files. */
export function isUnchangedByMetadata(pair: FilePair, settings: CompareSettings): boolean {
  const { known } = pair;
  return (
    known !== undefined &&
    !pair.halfWritten &&
    SIDES.every(
      (side) => pair[side] && compareWithBaseline(pair[side].entry, known[side], known, settings) === 'same',
    )
  );
}

/** Compares one file's two sides with the baseline and with each other. It calls `digestOf` only where necessary. */
export async function compareFiles(
  pair: FilePair,
  settings: CompareSettings,
  now: number,
  digestOf: (side: Side, sideEntry: SideEntry, length?: number) => Promise<string>,
  compareObjects: (files: PerSide<SideEntry>) => Promise<ObjectComparison>,
): Promise<ComparedFile> {
  const { source, destination, known, halfWritten } = pair;
  const { compare, mode, manifest } = settings;
  if (halfWritten) {
    const [halfWrittenFile, completeFile] = [pair[halfWritten], pair[otherSide(halfWritten)]];
    const length = halfWrittenFile?.entry.size ?? 0;
    // An interrupted sync left this file half-written, but someone may have replaced the file afterwards. So a
    // two-way sync overwrites the file only if its content still equals the beginning of the complete file on the
    // other side.
    const isFromInterruptedSync =
      mode !== 'two-way' ||
      !halfWrittenFile ||
      !completeFile ||
      length === 0 ||
      (await digestOf(halfWritten, halfWrittenFile)) ===
        (await digestOf(otherSide(halfWritten), completeFile, length));
    if (isFromInterruptedSync)
      return { ...pair, changed: perSide((side) => side === otherSide(halfWritten)), equal: false };
    return { ...pair, halfWritten: undefined, changed: perSide(() => true), equal: false, unsure: true };
  }
  const digests: Partial<Record<Side, string>> = {};
  const digest = async (side: Side, sideEntry: SideEntry): Promise<string> =>
    (digests[side] ??= await digestOf(side, sideEntry));

  const baselineResults = perSide((side) =>
    pair[side] && known ? compareWithBaseline(pair[side].entry, known[side], known, settings) : 'changed',
  );
  const changed = { source: false, destination: false };
  for (const side of SIDES) {
    const sideEntry = pair[side];
    changed[side] =
      sideEntry && baselineResults[side] === 'content'
        ? (await digest(side, sideEntry)) !== known?.digest
        : baselineResults[side] !== 'same';
    if (!changed[side] && compare !== 'size') digests[side] ??= known?.digest;
  }

  const unsure = SIDES.some((side) => baselineResults[side] === 'unsure');
  const isEqual = async (a: SideEntry, b: SideEntry): Promise<boolean> => {
    if (!changed.source && !changed.destination) return true;
    if (a.entry.type !== b.entry.type || (a.entry.size ?? b.entry.size) !== (b.entry.size ?? a.entry.size))
      return false;
    if (compare === 'size' && a.entry.size !== undefined) return true;
    if (manifest) return (await digest('source', a)) === (await digest('destination', b));
    const relation = compareFileTimes(a.entry, b.entry);
    const areTimesReliable = [a, b].every(({ entry }) => entry.precision <= 1000 && !isFresh(entry, now));
    const isConflict = mode === 'two-way' && changed.source && changed.destination;
    if (compare === 'time' && !known && !isConflict && relation === 'same' && areTimesReliable) return true;
    const hasObject = a.entry.isVersionExact ?? b.entry.isVersionExact;
    const asObjects =
      compare === 'time' && !known && hasObject
        ? await compareObjects({ source: a, destination: b })
        : undefined;
    if (asObjects === 'equal' || (asObjects === 'same-time' && !isConflict)) return true;
    // In a two-way sync, a changed file causes a conflict if its modification time is earlier than at the last sync.
    // Compare the content before assuming a change, because restoring a backup may only have rounded the time down.
    const isBackdated =
      mode === 'two-way' &&
      SIDES.some((side) => (pair[side]?.entry.modified ?? NaN) < (known?.[side].modified ?? NaN));
    const needsDigest =
      compare === 'hash' ||
      isConflict ||
      isBackdated ||
      relation !== 'different' ||
      unsure ||
      asObjects === 'unsure';
    return needsDigest && (await digest('source', a)) === (await digest('destination', b));
  };
  const equal = source !== undefined && destination !== undefined && (await isEqual(source, destination));
  const baselineDigest = changed.source && changed.destination ? undefined : known?.digest;
  return {
    ...pair,
    changed,
    unsure,
    equal,
    digests,
    digest: equal ? (digests.source ?? digests.destination ?? baselineDigest) : undefined,
  };
}
