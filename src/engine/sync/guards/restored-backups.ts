// Finds files that were replaced by an older version, as when one side is restored from a backup.
import type { Place } from '../../place.js';
import type { BaselineSummary, BaselineVersion } from '../baseline.js';
import type { FilePair, ComparedFile } from '../compare-files.js';
import { perSide, otherSide, SIDES, type PerSide, type Side } from '../sides.js';
import { compareFileTimes } from '../times.js';

const HOUR = 3_600_000;
const QUARTER_HOUR = HOUR / 4;

/** Measures how far each side's file times have shifted since the baseline, as happens when a time zone changes. */
export class TimeShifts {
  private readonly counts = perSide(() => new Map<number, number>());

  /**
   * Records how far one file's modification time on `side` has moved since the last sync. Call this only if the
   * file's content is unchanged on that side.
   */
  add(side: Side, pair: FilePair): void {
    const [now, before] = [pair[side]?.entry, pair.known?.[side]];
    if (now?.modified === undefined || before?.modified === undefined) return;
    const relation = compareFileTimes(now, before);
    if (relation === 'different') return;
    const shift =
      relation === 'same' ? 0 : Math.round((now.modified - before.modified) / QUARTER_HOUR) * QUARTER_HOUR;
    this.counts[side].set(shift, (this.counts[side].get(shift) ?? 0) + 1);
  }

  /** Returns the most common shift on a side in milliseconds, or undefined if no unchanged file was counted. */
  mostCommon(side: Side): number | undefined {
    return [...this.counts[side]].sort(([, a], [, b]) => b - a)[0]?.[0];
  }
}

/** The information about both sides' clocks that is needed to tell a rollback from an ordinary edit. */
export interface ClockInfo extends Pick<BaselineSummary, 'offsets' | 'syncedAt'> {
  readonly roots: PerSide<Place>;
  readonly shifts: PerSide<number | undefined>;
  readonly now: number;
}

/**
 * Returns how far a file's modification time may move backwards, in milliseconds, before the file is suspected of
 * being restored from a backup.
 */
function backdatingTolerance(side: Side, version: BaselineVersion, { roots, shifts }: ClockInfo): number {
  // Many FTP servers report local time, which goes back an hour when summer time ends. Normally the times of
  // unchanged files move back too, so `shifts` contains that hour. In two cases `shifts` misses the change, and an
  // hour is allowed anyway. The first is that there are no unchanged files. The second is that the times come from a
  // folder listing, where an old file keeps the UTC offset that applied on its date.
  const isFtp = roots[side].site.scheme.startsWith('ftp');
  const mayHideDstShift = isFtp && (shifts[side] === undefined || version.precision > 1000);
  return Math.max(-(shifts[side] ?? 0), mayHideDstShift ? HOUR : 0);
}

function isOlder(side: Side, file: ComparedFile, clocks: ClockInfo): boolean {
  const [version, before] = [file[side]?.entry, file.known?.[side]];
  if (version?.modified === undefined || before?.modified === undefined) return false;
  const unit = Math.max(version.precision, before.precision);
  if (before.modified - version.modified < unit + backdatingTolerance(side, version, clocks)) return false;
  // If the modification time is after the last sync, the file is a new edit and not a restored backup. The previous
  // version can have an even later time, if a wrong clock dated that version in the future.
  const edited = version.modified - clocks.offsets[side];
  if (edited + version.precision > (clocks.syncedAt ?? Infinity) && edited <= clocks.now) return false;
  const opposite = otherSide(side);
  if (!file.changed[opposite]) return true;
  // The file was edited on the other side, which is enough to explain why the contents differ. On this side the file
  // may be unchanged, with a modification time that has only shifted by a time zone.
  if (file.unsure && version.size === before.size && compareFileTimes(version, before) === 'shifted')
    return false;
  // The file changed on both sides. Treat this side's file as an older version only if it is also older than the
  // other side's file was at the last sync. The time recorded for this side is not enough: a server that cannot set
  // modification times reports the time of the upload, which is too late.
  return edited < (file.known?.[opposite].modified ?? Infinity) - clocks.offsets[opposite];
}

/**
 * Returns the side, if any, on which the file now has different content and an earlier time than at the last sync.
 */
export function findRolledBackSide(file: ComparedFile, clocks: ClockInfo): Side | undefined {
  if (file.equal || file.halfWritten) return undefined;
  return SIDES.find((side) => file.changed[side] && isOlder(side, file, clocks));
}
