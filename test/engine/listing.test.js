import * as assert from 'uvu/assert';
import fc from 'fast-check';
import { parseListing } from '#dist/engine/protocols/ftp/listing.js';
import { SEEDED, suite } from '../support/suite.js';

const test = suite('FTP listings');
const NOW = Date.parse('2026-06-15T12:00Z');

function read(row, clock) {
  const { entries, gaps } = parseListing(`${row}\r\n`, { now: NOW, ...clock });
  const shown = entries.map(({ name, type, size, modified, precision }) => [
    name,
    type,
    size,
    modified && new Date(modified).toISOString().slice(0, 19),
    precision,
  ]);
  return gaps.length > 0 ? 'gap' : shown[0];
}

const [SECOND, MINUTE, DAY] = [1000, 60_000, 86_400_000];
const ROWS = {
  '03-05-26  01:07PM  <DIR>  in': ['in', 'directory', undefined, '2026-03-05T13:07:00', MINUTE],
  '03-05-2026  13:07  1,234 a.bin': ['a.bin', 'file', 1234, '2026-03-05T13:07:00', MINUTE],
  '03-05-26  12:07AM  7 a b': ['a b', 'file', 7, '2026-03-05T00:07:00', MINUTE],
  '-rw-r--r--. 1 a b 12 Mar  5 13:07 selinux': ['selinux', 'file', 12, '2026-03-05T13:07:00', MINUTE],
  '-rw-r--r-- 1 a b 12 Mar  5  2020  two spaces ': [' two spaces ', 'file', 12, '2020-03-05T00:00:00', DAY],
  '-rw-r--r-- 1 a b 12 Mar  5  2020 3 Jan 1 2001 x': [
    '3 Jan 1 2001 x',
    'file',
    12,
    '2020-03-05T00:00:00',
    DAY,
  ],
  'lrwxrwxrwx 1 a b 3 Mar  5 13:07 link -> far': ['link', 'link', 3, '2026-03-05T13:07:00', MINUTE],
  '-rw-r--r-- 1 a b 1 Feb 29 12:00 leap': ['leap', 'file', 1, '2024-02-29T12:00:00', MINUTE],
  'Type=File;Size=1; a': ['a', 'file', 1, undefined, SECOND],
  'type=file;size=1;modify=20260305130701.250; a;b=c; d': [
    'a;b=c; d',
    'file',
    1,
    '2026-03-05T13:07:01',
    SECOND,
  ],
  'type=file;size=1;modify=soon; kept': ['kept', 'file', 1, undefined, SECOND],
  'Type=CDir; in': undefined,
  'total 12': undefined,
  'something else entirely': 'gap',
};
for (const [row, expected] of Object.entries(ROWS))
  test(`reads "${row}"`, () => assert.equal(read(row), expected));

test("New Year's Eve, read on 1 January, is last year's", () => {
  assert.is(
    read('-rw-r--r-- 1 a b 1 Dec 31 23:59 a', { now: Date.parse('2027-01-01T00:01Z') })[3],
    '2026-12-31T23:59:00',
  );
});

test("LIST is read in the site's zone, and MLSD in UTC", () => {
  const timezone = 'Europe/Berlin';
  assert.is(read('-rw-r--r-- 1 a b 1 Jun  1 12:00 a', { timezone })[3], '2026-06-01T10:00:00');
  assert.is(read('type=file;modify=20260601120000; a', { timezone })[3], '2026-06-01T12:00:00');
});

test('any name comes back unchanged', () => {
  const names = fc.string({ unit: 'grapheme', minLength: 1 }).filter((name) => !/^\.\.?$/.test(name));
  const starts = fc.constantFrom(
    '-rw-r--r-- 1 a b 12 Mar  5 13:07 ',
    'type=file;size=12; ',
    '03-05-26  01:07PM  12 ',
  );
  fc.assert(
    fc.property(starts, names, (start, name) => read(start + name)[0] === name),
    SEEDED,
  );
});

test.run();
