// A "wall time" is what a clock in some zone shows, held as if it were milliseconds of UTC.

export const DAY = 86_400_000;

const formats = new Map<string | undefined, Intl.DateTimeFormat>();

function formatFor(zone: string | undefined): Intl.DateTimeFormat {
  let format = formats.get(zone);
  if (!format) {
    format = new Intl.DateTimeFormat('en-US', { timeZone: zone, timeZoneName: 'longOffset' });
    formats.set(zone, format);
  }
  return format;
}

export function isTimeZone(zone: string): boolean {
  try {
    formatFor(zone);
    return true;
  } catch {
    return false;
  }
}

/** The wall time at `instant`. No zone means this machine's. */
export function toWallTime(instant: number, zone: string | undefined): number {
  const [, sign, hours = 0, minutes = 0] = /GMT([+-])(\d+):(\d+)/.exec(formatFor(zone).format(instant)) ?? [];
  return instant + (sign === '-' ? -1 : 1) * (Number(hours) * 60 + Number(minutes)) * 60_000;
}

/** A wall time that comes twice gives its first instant; one that clocks skip is pushed past the gap. */
export function fromWallTime(wall: number, zone: string | undefined): number {
  const byOffsetAt = (instant: number): number => wall - (toWallTime(instant, zone) - instant);
  const [before, after] = [byOffsetAt(wall - DAY), byOffsetAt(wall + DAY)];
  return toWallTime(before, zone) !== wall && toWallTime(after, zone) === wall ? after : before;
}

/** Like Date.UTC with months from 1, but undefined for a date that does not exist. */
export function wallTime(
  year: number,
  month: number,
  day: number,
  hour = 0,
  minute = 0,
  second = 0,
): number | undefined {
  const date = new Date(Date.UTC(year, month - 1, day, hour, minute, second));
  const exists = date.getUTCMonth() === month - 1 && date.getUTCDate() === day && minute < 60 && second < 60;
  return exists ? date.getTime() : undefined;
}
