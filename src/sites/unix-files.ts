import { globMatcher } from '../engine/filter.js';
import { settingsOf, urlOf, type Found } from './found.js';

// ssh_config(5) and netrc(5).
const wordsOf = (line: string): string[] =>
  Array.from(
    line.matchAll(/"((?:[^"\\]|\\.)*)"|(\S+)/g),
    ([, quoted, bare]) => quoted?.replace(/\\(["\\])/g, '$1') ?? bare ?? '',
  );

interface HostBlock {
  readonly patterns: string[];
  readonly options: [key: string, value: string][];
}

function applies({ patterns }: HostBlock, alias: string): boolean {
  const fitting = patterns.filter((pattern) => globMatcher(pattern.replace(/^!/, ''), true)(alias));
  return fitting.length > 0 && !fitting.some((pattern) => pattern.startsWith('!'));
}

export function readSshConfig(text: string): Found {
  const blocks: HostBlock[] = [{ patterns: ['*'], options: [] }];
  const remarks: string[] = [];
  for (const line of text.split('\n')) {
    const [, word = '', rest = ''] = /^\s*(\w+)(?:\s*=\s*|\s+)(.*)$/.exec(line) ?? [];
    const [key, values] = [word.toLowerCase(), wordsOf(rest.replace(/\s#.*/, ''))];
    if (key === 'match' || key === 'include') remarks.push(`"${line.trim()}" is not followed.`);
    if (key === 'host' || key === 'match')
      blocks.push({ patterns: key === 'host' ? values : [], options: [] });
    else if (values[0] !== undefined) blocks.at(-1)?.options.push([key, values[0]]);
  }
  const aliases = [
    ...new Set(blocks.flatMap(({ patterns }) => patterns.filter((pattern) => !/[*?!]/.test(pattern)))),
  ];
  const sites = aliases.map((name) => {
    // The first value of a key counts.
    const options = new Map(blocks.flatMap((block) => (applies(block, name) ? block.options : [])).reverse());
    const get = (key: string): string | undefined =>
      options.get(key) === 'none' ? undefined : options.get(key);
    const [host, user] = [get('hostname')?.replaceAll('%h', name) ?? name, get('user')];
    const file = (key: string): string | undefined =>
      get(key)
        ?.replace('%d', '~')
        .replaceAll('%h', host)
        .replaceAll('%r', user ?? '');
    const jump = get('proxyjump')?.replace(/^ssh:\/\//, '');
    const isOneHop = jump !== undefined && !jump.includes(',');
    if (get('proxycommand') ?? (jump && !isOneHop))
      remarks.push(`The way to ${name} is not carried over: set its \`jump\` or \`proxy\`.`);
    const settings = settingsOf({
      url: urlOf({ scheme: 'sftp', host, port: get('port'), user }),
      key: file('identityfile'),
      known_hosts: file('userknownhostsfile'),
      jump: isOneHop && (aliases.includes(jump) ? jump : `ssh://${jump}`),
      compress: get('compression')?.toLowerCase() === 'yes' && 'true',
    });
    return { name, settings };
  });
  return { sites, remarks };
}

export function readNetrc(text: string): Found {
  // A macro runs to the next empty line.
  const words = wordsOf(
    text.replace(/^[ \t]*#.*$/gm, '').replace(/(^|\s)macdef[ \t]+\S+[ \t]*\n(?:.*\S.*(?:\n|$))*/g, '\n'),
  );
  const machines: Map<string, string>[] = [];
  while (words.length > 0) {
    const key = words.shift()?.toLowerCase() ?? '';
    if (key === 'machine' || key === 'default') machines.push(new Map());
    if (['machine', 'login', 'user', 'password', 'account', 'port'].includes(key))
      machines.at(-1)?.set(key, words.shift() ?? '');
  }
  const sites = machines.flatMap((machine) => {
    const host = machine.get('machine');
    if (!host) return [];
    const url = urlOf({
      scheme: 'ftp',
      host,
      port: machine.get('port'),
      user: machine.get('login') ?? machine.get('user'),
    });
    return {
      name: host,
      settings: settingsOf({ url, password: machine.get('password'), account: machine.get('account') }),
    };
  });
  return {
    sites,
    remarks:
      sites.length > 0
        ? ['A .netrc names no protocol, so its sites are plain FTP. Change the url of those that have more.']
        : [],
  };
}
