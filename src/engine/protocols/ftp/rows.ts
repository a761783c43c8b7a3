import { DAY, fromWallTime, wallTime } from '../../../time/zone.js';
import type { Entry } from '../session.js';

export interface ListingClock {
  readonly now: number;
  /** The zone of LIST's times. MLSD is always UTC. */
  readonly timezone?: string;
}

/** An entry; `null` for a row that rightly has none; `undefined` for a row that is not understood. */
export type Row = Entry | null | undefined;

export const MINUTE = 60_000;
const MONTHS = ['jan', 'feb', 'mar', 'apr', 'may', 'jun', 'jul', 'aug', 'sep', 'oct', 'nov', 'dec'];
export const monthNumber = (name: string): number => MONTHS.indexOf(name.toLowerCase()) + 1;

/** A time as MDTM and MLSD give it (RFC 3659, 2.3). Fractions are dropped: few servers can set them. */
export function parseTimeValue(text: string): number | undefined {
  const parts = /^(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)(\.\d+)?$/.exec(text.trim());
  const [year = 0, month = 0, day = 0, ...time] = parts?.slice(1, 7).map(Number) ?? [];
  return parts ? wallTime(year, month, day, ...time) : undefined;
}

export function formatTimeValue(time: number): string {
  return new Date(time).toISOString().slice(0, 19).replace(/\D/g, '');
}

export function parseFactsRow(row: string): Row {
  const [, factText, name] = /^((?:[^ ;=]+=[^;]*;)+) (.+)$/s.exec(row) ?? [];
  if (factText === undefined || name === undefined) return undefined;
  const fact = (key: string): string | undefined =>
    new RegExp(`(?:^|;)${key}=([^;]*)`, 'i').exec(factText)?.[1];
  const kind = fact('type')?.toLowerCase();
  if (kind === undefined) return undefined;
  if (kind === 'cdir' || kind === 'pdir') return null;
  const type =
    kind === 'file' ? 'file' : kind === 'dir' ? 'directory' : /link/.test(kind) ? 'link' : undefined;
  if (type === undefined) return kind.startsWith('os.') ? null : undefined;
  const size = /^\d+$/.test(fact('size') ?? '') ? Number(fact('size')) : undefined;
  return { name, type, size, modified: parseTimeValue(fact('modify') ?? ''), precision: 1000 };
}

export function inZone(wall: number | undefined, clock: ListingClock): number | undefined {
  return wall === undefined || clock.timezone === undefined ? wall : fromWallTime(wall, clock.timezone);
}

/** `ls` leaves out the year of recent files. A day's allowance covers a server in a zone ahead of ours. */
function latestPast(month: number, day: number, time: string, clock: ListingClock): number | undefined {
  const [hour, minute] = time.split(':').map(Number);
  const newest = new Date(clock.now).getUTCFullYear() + 1;
  for (let year = newest; year > newest - 10; year--) {
    const instant = inZone(wallTime(year, month, day, hour, minute), clock);
    if (instant !== undefined && instant <= clock.now + DAY) return instant;
  }
  return undefined;
}

/** NetWare has its rights in brackets. */
const UNIX_MODE = /^([-dlbcps])(?:[-rwxsStTlL]{9,10}[.+@]?| ?\[[-A-Z]{8}\])\s/;
const UNIX_REST =
  /\s(\d+)\s+(?:(\p{L}{3,4})\.?\s+(\d{1,2})|(\d{1,2})\.?\s+(\p{L}{3,4})\.?|(\d{4})-(\d\d)-(\d\d))\s+(\d{1,2}:\d\d|\d{4})(?::\d\d)? (.+)$/su;

/** East Asian dates, and the fractions and zone of `ls --full-time`. Only what comes right after the size is touched. */
function inUsualForm(row: string): string {
  return row
    .replace(
      /^((?:\S+\s+){2,4}?\d+\s+)(\d{1,2})[月월]\s*(\d{1,2})[日일]?(\s+(?:\d{4}|\d\d?:\d\d))[年년]? /u,
      (_, start: string, month: string, day: string, rest: string) =>
        `${start}${MONTHS[Number(month) - 1]} ${day}${rest} `,
    )
    .replace(/^((?:\S+\s+){2,4}?\d+\s+\d{4}-\d\d-\d\d \d\d:\d\d:\d\d)\.\d+ [-+]\d{4} /, '$1 ');
}

export function parseUnixRow(row: string, clock: ListingClock): Row {
  const kind = UNIX_MODE.exec(row)?.[1];
  const parts = kind === undefined ? null : UNIX_REST.exec(inUsualForm(row));
  if (!parts) return undefined;
  const type = kind === '-' ? 'file' : kind === 'd' ? 'directory' : kind === 'l' ? 'link' : undefined;
  if (type === undefined) return null;
  const [
    ,
    size,
    monthFirst,
    daySecond,
    dayFirst,
    monthSecond,
    isoYear,
    isoMonth,
    isoDay,
    timeOrYear = '',
    rest = '',
  ] = parts;
  const month = isoMonth ? Number(isoMonth) : monthNumber(monthFirst ?? monthSecond ?? '');
  const day = Number(isoDay ?? daySecond ?? dayFirst);
  const hasTime = timeOrYear.includes(':');
  const modified = !hasTime
    ? inZone(wallTime(Number(timeOrYear), month, day), clock)
    : isoYear
      ? inZone(wallTime(Number(isoYear), month, day, ...timeOrYear.split(':').map(Number)), clock)
      : latestPast(month, day, timeOrYear, clock);
  const name = type === 'link' ? (rest.split(' -> ')[0] ?? rest) : rest;
  return { name, type, size: Number(size), modified, precision: hasTime ? MINUTE : DAY };
}

const DOS_ROW =
  /^(\d\d)[-/](\d\d)[-/](\d{4}|\d\d)\s+(\d{1,2}):(\d\d) ?([AP]M)?\s+(?:<(DIR|JUNCTION)>\s+|([\d,]+) )(.+)$/is;

export function parseDosRow(row: string, clock: ListingClock): Row {
  const parts = DOS_ROW.exec(row);
  if (!parts) return undefined;
  const [month = 0, day = 0, shortYear = 0, hour = 0, minute = 0] = parts.slice(1, 6).map(Number);
  const [half, folder, size, name = ''] = parts.slice(6);
  const year = shortYear > 99 ? shortYear : shortYear + (shortYear < 70 ? 2000 : 1900);
  const hour24 = half ? (hour % 12) + (half.toUpperCase() === 'PM' ? 12 : 0) : hour;
  return {
    name,
    type: folder === undefined ? 'file' : folder.toUpperCase() === 'DIR' ? 'directory' : 'link',
    size: size === undefined ? undefined : Number(size.replaceAll(',', '')),
    modified: inZone(wallTime(year, month, day, hour24, minute), clock),
    precision: MINUTE,
  };
}
