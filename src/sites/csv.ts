import { parse } from 'csv-parse/sync';
import { mistake } from '../rules/mistake.js';
import { isUrl } from '../rules/url.js';
import type { ManagedSite, SettingValue } from '../store/managed-sites.js';
import { csvLine } from '../text/csv.js';
import { settingsOf, urlOf, type Found } from './found.js';

const COLUMNS = {
  name: /^(name|site|sitename|label|title|session)$/,
  url: /^(url|link)$/,
  host: /^(host|hostname|server|address|hostaddress)$/,
  port: /^port(number)?$/,
  protocol: /^(protocol|scheme|type)$/,
  user: /^(user|username|login|userid)$/,
  password: /^(password|pass|pwd)$/,
  key: /^(key|keyfile|privatekey|identityfile)$/,
  remote: /^(remote|path|folder|directory|remote(dir|directory|folder|path))$/,
  local: /^local(dir|directory|folder|path)?$/,
  group: /^(group|category)$/,
  notes: /^(notes?|comments?|description)$/,
};

const SCHEME_OF_PORT: Partial<Record<string, string>> = { 22: 'sftp', 990: 'ftps', 80: 'http', 443: 'https' };

function schemeOf(protocol: string, port: string): string {
  const words = protocol.toLowerCase();
  if (words === '') return SCHEME_OF_PORT[port] ?? 'ftp';
  if (/^(sftp|ssh|scp)/.test(words)) return 'sftp';
  if (/implicit/.test(words)) return 'ftps';
  // People call both kinds FTPS, and the port tells which.
  return /explicit|ftp.*(tls|ssl)/.test(words) || (words === 'ftps' && port !== '990')
    ? port === '990'
      ? 'ftps'
      : 'ftpes'
    : words;
}

export function readCsv(whole: string): Found {
  const [, named, text = ''] = /^(?:"?sep=(.)"?\n)?\s*([^]*)$/i.exec(whole) ?? [];
  const [heading = ''] = text.split('\n', 1);
  const delimiter =
    named ?? [',', ';', '\t'].sort((a, b) => heading.split(b).length - heading.split(a).length)[0];
  let rows: string[][];
  try {
    rows = parse(text, {
      delimiter,
      relax_column_count: true,
      relax_quotes: true,
      skip_records_with_empty_values: true,
      skip_empty_lines: true,
      comment: '#',
      comment_no_infix: true,
    });
  } catch (error) {
    // The library's words would quote the cell, which may be a password.
    throw mistake(
      `The CSV cannot be read near line ${(error as { lines?: number }).lines}`,
      'Check its quotes.',
    );
  }
  const titles = rows.shift()?.map((title) => title.toLowerCase().replace(/[^a-z]/g, '')) ?? [];
  const at = (column: keyof typeof COLUMNS): number =>
    titles.findIndex((title) => COLUMNS[column].test(title));
  if (at('url') < 0 && at('host') < 0)
    throw mistake(
      'This is no file of FileZilla, WinSCP or ssh, no .netrc, and no CSV with a column "url" or "host"',
      'Give the CSV a first row such as: name,host,protocol,user,password',
    );
  const unused = titles.filter(
    (title) => title !== '' && !Object.values(COLUMNS).some((pattern) => pattern.test(title)),
  );
  const sites = rows.map((row) => {
    // An apostrophe keeps a spreadsheet from taking the cell for a formula.
    const cell = (column: keyof typeof COLUMNS): string =>
      (row[at(column)] ?? '').replace(/^'(?=[=+\-@])/, '');
    const get = (column: keyof typeof COLUMNS): string => cell(column).trim();
    const address = get('url') || get('host');
    const isWhole = isUrl(address) || /^[./~]/.test(address);
    const url = isWhole
      ? address
      : urlOf({
          scheme: schemeOf(get('protocol'), get('port')),
          host: address,
          port: get('port'),
          user: get('user'),
          path: get('remote'),
        });
    const settings = settingsOf({
      url,
      user: isWhole && get('user'),
      password: cell('password'),
      key: get('key'),
    });
    return {
      name: get('name') || (URL.parse(url)?.hostname ?? ''),
      group: get('group'),
      notes: get('notes'),
      local: get('local'),
      settings,
    };
  });
  return { sites, remarks: unused.length > 0 ? [`These columns are not used: ${unused.join(', ')}.`] : [] };
}

export function writeCsv(sites: readonly ManagedSite[]): string {
  const text = (value: SettingValue | undefined): string =>
    typeof value === 'string' ? value.replaceAll('$${', '${') : '';
  const rows = sites.map(({ name, group, local, notes, settings: { url, user, password, key } }) => [
    name,
    group,
    text(url),
    text(user),
    text(password),
    text(key),
    local,
    notes,
  ]);
  return `\ufeff${[['name', 'group', 'url', 'user', 'password', 'key', 'local', 'notes'], ...rows].map(csvLine).join('')}`;
}
