// Decides how far a sync can rely on modification times, and detects a server's clock offset.
import {
  estimateTimeResolution,
  QUARTER_HOUR,
  compareFileTimes,
  MAX_ZONE_DIFFERENCE,
} from '../file-version.js';
import type { Entry } from '../place.js';
import type { BaselineVersion } from './baseline.js';

/**
 * How far two machines' clocks may differ, in milliseconds, when deciding whether a file has only just been
 * modified.
 */
const CLOCK_TOLERANCE_MS = 1000;

export { compareFileTimes };

/**
 * True if a file was modified so recently that another edit now could leave its modification time unchanged. If the
 * time is less precise than a second, its time zone is unknown too, so "recently" covers a much longer period.
 */
export function isFresh({ modified, precision }: BaselineVersion, now: number): boolean {
  if (modified === undefined) return true;
  return (
    now - modified <
    estimateTimeResolution({ modified, precision }) +
      (precision > 1000 ? MAX_ZONE_DIFFERENCE / 2 : CLOCK_TOLERANCE_MS)
  );
}

/** Returns the latest modification time that is no longer fresh at `now`, on a disk that keeps at least even seconds. */
export const latestSettledTime = (now: number): number => now - 2000 - 2 * CLOCK_TOLERANCE_MS;

/**
 * Returns the size and time to store in the baseline for a file that was seen at `now`. If the file is unchanged
 * since the last sync, pass the previously stored values as `before`.
 */
export function toBaselineVersion(
  {
    size,
    modified,
    precision,
    version: etag,
    isVersionExact,
  }: BaselineVersion & Pick<Entry, 'isVersionExact'>,
  now: number,
  before?: BaselineVersion,
): BaselineVersion {
  const version = { size, modified, precision, ...(etag !== undefined && { version: etag }) };
  if (isVersionExact && etag !== undefined) return version;
  const doubtUntil =
    modified === undefined
      ? now
      : before
        ? before.doubtUntil
        : isFresh(version, now)
          ? now + estimateTimeResolution(version)
          : undefined;
  return doubtUntil !== undefined && doubtUntil >= now ? { ...version, doubtUntil } : version;
}

/**
 * Estimates a server's clock offset by comparing the modification time of a file that was just uploaded (`arrived`)
 * with that of its original (`sent`). The uploaded file should have either the original's time or the current time,
 * so any remaining difference is the offset. Returns undefined if the offset cannot be determined.
 */
export function estimateClockOffset(
  arrived: BaselineVersion,
  sent: BaselineVersion,
  now: number,
): number | undefined {
  if (arrived.modified === undefined || sent.modified === undefined) return undefined;
  const relation = compareFileTimes(arrived, sent);
  if (relation === 'same') return 0;
  const roundToQuarterHour = (gap: number): number => Math.round(gap / QUARTER_HOUR) * QUARTER_HOUR + 0;
  const sinceNow = arrived.modified - now;
  const isCurrentTime =
    Math.abs(sinceNow - roundToQuarterHour(sinceNow)) < QUARTER_HOUR / 5 &&
    Math.abs(sinceNow) <= MAX_ZONE_DIFFERENCE;
  const offsets = new Set([
    ...(isCurrentTime ? [roundToQuarterHour(sinceNow)] : []),
    ...(relation === 'shifted' ? [roundToQuarterHour(arrived.modified - sent.modified)] : []),
  ]);
  // `offsets` has one candidate for each explanation that fits: the server kept the original's modification time, or
  // the server used the current time. With no candidate, or with two different ones, the offset is unknown.
  return offsets.size === 1 ? [...offsets][0] : undefined;
}
