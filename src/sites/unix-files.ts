import { globMatcher } from '../engine/filter.js';
import { settingsOf, urlOf, type Found } from './found.js';

// ssh_config(5) and netrc(5).
const SSH_WORD = /"((?:[^"\\]|\\.)*)"|'([^']*)'|(\S+)/g;
const NETRC_WORD = /"((?:[^"\\]|\\.)*)"|“([^”\n]*)”|((?:\\ |\S)+)/g;

const ALGORITHM_KEYS = ['kexalgorithms', 'hostkeyalgorithms', 'ciphers', 'macs'];

const unquoted = ([, quoted, literal, bare = '']: RegExpExecArray): string =>
  quoted?.replace(/\\(["\\])/g, '$1') ?? literal ?? bare.replaceAll('\\ ', ' ');

export const isNetrc = (text: string): boolean => /^[ \t]*machine[ \t\n]+[^\s,;]+\s/im.test(text);
export const isSshConfig = (text: string): boolean =>
  /^[ \t]*host[ \t=]+[^\s,;][^,;#\n]*(#.*)?$/im.test(text);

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
    const [key, values] = [
      word.toLowerCase(),
      Array.from(rest.replace(/\s#.*/, '').matchAll(SSH_WORD), unquoted),
    ];
    if (word === '' && /^\s*[^\s#]/.test(line))
      remarks.push(`"${line.trim()}" is no setting, and is left out.`);
    if (key === 'match' || key === 'include') remarks.push(`"${line.trim()}" is not followed.`);
    if (key === 'host' || key === 'match')
      blocks.push({ patterns: key === 'host' ? values : [], options: [] });
    else if (values[0] !== undefined)
      blocks.at(-1)?.options.push([key, key === 'identityfile' ? values.join(' ') : values[0]]);
  }
  const aliases = [
    ...new Set(blocks.flatMap(({ patterns }) => patterns.filter((pattern) => !/[*?!]/.test(pattern)))),
  ];
  // The first value of a key counts.
  const optionsOf = (name: string): Map<string, string> =>
    new Map(blocks.flatMap((block) => (applies(block, name) ? block.options : [])).reverse());
  const jumpTo = (jump: string): string => {
    const [, user, name = '', port] = /^(?:(.*)@)?(.*?)(?::(\d+))?$/.exec(jump) ?? [];
    if (aliases.includes(jump)) return jump;
    if (!aliases.includes(name)) return `ssh://${jump}`;
    const own = optionsOf(name);
    const host = own.get('hostname')?.replaceAll('%h', name) ?? name;
    return urlOf({ scheme: 'ssh', host, port: port ?? own.get('port'), user: user ?? own.get('user') });
  };
  const sites = aliases.map((name) => {
    const options = optionsOf(name);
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
    const hop = isOneHop ? jump.replace(/^.*@|:\d+$/g, '') : '';
    const hopKey = hop !== jump && aliases.includes(hop) ? optionsOf(hop).get('identityfile') : undefined;
    if (hopKey !== undefined && hopKey !== get('identityfile'))
      remarks.push(
        `${name} would log in to ${hop} with its own key. Set its \`jump\` to the site ${hop} for that one's.`,
      );
    const own = blocks.filter(({ patterns }) => patterns.includes(name)).flatMap((block) => block.options);
    if (own.filter(([key]) => key === 'identityfile').length > 1)
      remarks.push(`Of the keys of ${name}, only the first is carried over.`);
    if (ALGORITHM_KEYS.some((key) => options.has(key)))
      remarks.push(`The algorithms of ${name} are not carried over. An old server needs \`old_algorithms\`.`);
    const settings = settingsOf({
      url: urlOf({ scheme: 'sftp', host, port: get('port'), user }),
      key: file('identityfile'),
      known_hosts: file('userknownhostsfile'),
      jump: isOneHop && jumpTo(jump),
      compress: get('compression')?.toLowerCase() === 'yes' && 'true',
    });
    return { name, settings };
  });
  return { sites, remarks };
}

export function readNetrc(text: string): Found {
  // A macro runs to the next empty line.
  const lines = text.replace(/(^|\s)macdef[ \t]+\S+[ \t]*\n(?:.*\S.*(?:\n|$))*/g, '\n').split('\n');
  const machines: Map<string, string>[] = [];
  let key: string | undefined;
  for (const line of lines.filter((each) => !/^\s*#/.test(each))) {
    for (const match of line.matchAll(NETRC_WORD)) {
      const word = unquoted(match).toLowerCase();
      // A password may start with "#", but a keyword does not.
      if (key === undefined && word.startsWith('#')) break;
      if (key !== undefined) machines.at(-1)?.set(key, unquoted(match));
      else if (word === 'machine' || word === 'default') machines.push(new Map());
      key = key === undefined && /^(machine|login|user|password|account|port)$/.test(word) ? word : undefined;
    }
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
