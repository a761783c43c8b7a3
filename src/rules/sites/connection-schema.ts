// The site keys for networks and servers that need special handling: proxies, TLS, and FTP and SSH options.
import {
  FTP_SWITCHES,
  LISTING_STYLES,
  PROXY_PORTS,
  TLS_VERSIONS,
  type FtpSettings,
  type ProxyServer,
  type Scheme,
  type Site,
} from '../../engine/place.js';
import { configError } from '../config-error.js';
import {
  choice,
  convertField,
  either,
  flag,
  objectOf,
  listOf,
  oneOrMore,
  scalar,
  text,
  type Field,
  type ParsedKeys,
} from '../schema/fields.js';
import { charsetField } from '../schema/shared-fields.js';
import { parseBoolean, parseChoice, parseInteger } from '../schema/units.js';
import { siteHeadersField } from './headers-schema.js';
import { S3_KEYS } from './s3-schema.js';
import { SSH_LOGIN_KEYS, sshLoginKeys, toSshLoginSettings } from './ssh-login-schema.js';
import { isUrl, parseServerUrl } from './url.js';

/* eslint-disable @typescript-eslint/explicit-function-return-type -- the return types are inferred from the schemas */
const CIPHERS = [
  'aes128-gcm@openssh.com',
  'aes256-gcm@openssh.com',
  'chacha20-poly1305@openssh.com',
  'aes128-ctr',
  'aes192-ctr',
  'aes256-ctr',
  'aes128-cbc',
  'aes192-cbc',
  'aes256-cbc',
  '3des-cbc',
] as const;

const PROXY_LOGIN = ['USER %s', 'PASS %w'];
const GATEWAY_SCRIPTS = {
  'user@host': [...PROXY_LOGIN, 'USER %u@%h', 'PASS %p', 'ACCT %a'],
  site: [...PROXY_LOGIN, 'SITE %h', 'USER %u', 'PASS %p', 'ACCT %a'],
  open: [...PROXY_LOGIN, 'OPEN %h', 'USER %u', 'PASS %p', 'ACCT %a'],
};

/** Parses a proxy URL. Returns null for "none" and its synonyms, which mean a direct connection. */
export function parseProxy(written: string): ProxyServer | null {
  if (/^\s*(none|off|false|no|)\s*$/i.test(written)) return null;
  const [, scheme = '', rest] = /^\s*(\w+):\/\/(.*?)\/?\s*$/.exec(written) ?? [];
  const kind = scheme.toLowerCase().replace(/^socks(5h)?$/, 'socks5') as ProxyServer['kind'];
  if (rest === undefined || !Object.hasOwn(PROXY_PORTS, kind))
    throw configError(
      'This is not the URL of a proxy',
      'Start it with socks5://, socks4a://, socks4:// or http://, or write none. An FTP proxy goes under `ftp_proxy`.',
    );
  const { host, port, user, password } = parseServerUrl(`ftp://${rest}`);
  return { kind, host, port: /:\d+$/.test(rest) ? port : PROXY_PORTS[kind], user, password };
}

export const proxyField = scalar('a proxy URL, or none', parseProxy);

const singleLine = scalar(
  'one line',
  (value) => {
    if (/\p{Cc}/u.test(value)) throw configError('This must be one line', 'Write several as a list.');
    return value;
  },
  { type: ['string', 'number'] },
);

const portRange = scalar(
  'a range of ports',
  (value): [number, number] => {
    const [first = '', last = first] = value.split('-');
    return [parseInteger(first, 1, 65_535), parseInteger(last, Number(first), 65_535)];
  },
  { type: ['string', 'integer'] },
);

const BOOLEAN = /^\s*(true|false|yes|no|on|off)\s*$/i;
const tlsVersion = scalar(
  '1.0, 1.1, 1.2 or 1.3',
  (value) => parseChoice(value.replace(/^\s*tls ?v?/i, '').replace(/^1$/, '1.0'), TLS_VERSIONS),
  { type: ['string', 'number'] },
);

const FTP_KEYS = {
  mode: choice(['passive', 'active'])
    .optional()
    .describe('Who opens data connections. `passive` by default.'),
  active: objectOf({
    ports: portRange.optional().describe('Where to listen, such as 50000-50019.'),
    address: singleLine.optional().describe('The public address or name to give the server.'),
    upnp: scalar(
      "true, or the URL of the router's description",
      (value) => (URL.canParse(value) ? value : parseBoolean(value)),
      { type: ['boolean', 'string'] },
    )
      .optional()
      .describe('Has the router forward each port.'),
    any_peer: flag.optional().describe("Takes data connections from other addresses than the server's."),
  })
    .optional()
    .describe('Settings for `mode: active`.'),
  ftp_proxy: objectOf({
    url: scalar('a URL', (value) =>
      parseServerUrl(isUrl(value.trim()) ? value.trim() : `ftp://${value.trim()}`),
    ).describe('With its own login, if it wants one.'),
    login: convertField(choice(['user@host', 'site', 'open']), (name) => GATEWAY_SCRIPTS[name])
      .prefault('user@host')
      .describe("How it is told the server. The site's `login` replaces this."),
  })
    .optional()
    .describe('An FTP proxy. It may lie behind `proxy`.'),
  first_login: objectOf({
    user: singleLine.describe('Its user.'),
    password: singleLine.optional().describe('Its password.'),
  })
    .optional()
    .describe("A login that comes before the site's own."),
  login: listOf(singleLine)
    .optional()
    .describe(
      'Your own login commands, with %u, %p, %a, %h (host), and %s and %w for the proxy or first login.',
    ),
  account: singleLine.optional().describe('Sent as ACCT if the server asks.'),
  otp: flag
    .optional()
    .describe('`password` is the pass phrase of one-time passwords (RFC 2289). It makes `connections` 1.'),
  after_login: oneOrMore(singleLine).optional().describe('Commands to send on each new connection.'),
  auth_ssl: flag.optional().describe('Says AUTH SSL in place of AUTH TLS.'),
  clear_data: flag.optional().describe('Sends files and listings unencrypted (PROT C).'),
  clear_control: flag
    .optional()
    .describe('Sends commands unencrypted after the login (CCC), for firewalls that must read them.'),
  listing: choice(LISTING_STYLES)
    .optional()
    .describe('The form of LIST. By default each row is tried against all.'),
  list_options: scalar('options, or none', (value) => {
    if (/^\s*(none|-[a-z]+)\s*$/i.test(value)) return value.trim().replace(/^none$/i, '');
    throw configError(`"${value}" is not an option of LIST`, 'Write it like -la, or none.');
  })
    .optional()
    .describe('For LIST. By default `-a` is tried.'),
  disable: oneOrMore(choice(FTP_SWITCHES)).optional().describe('Commands never to send.'),
  comb: flag.optional().describe('Uploads large files in parts, if the server can join them with COMB.'),
  fxp: flag.optional().describe('Lets files go straight to and from other sites that have this too.'),
};

const SSH_KEYS = {
  jump: text
    .optional()
    .describe('An SSH server to go through: another site, or a URL that uses the same `key`.'),
  ciphers: oneOrMore(choice(CIPHERS)).optional().describe('The only SSH ciphers to offer, in order.'),
  old_algorithms: flag.optional().describe('Also offers SHA-1, MD5, CBC, DSA and small groups.'),
};

export function connectionKeys(file: Field<string>) {
  return {
    proxy: proxyField
      .optional()
      .describe(
        "`socks5://`, `socks4a://`, `socks4://` or `http://`, with any login. `none` passes by the engine's.",
      ),
    compress: either<boolean | string[]>({
      text: scalar(
        'true or an ending',
        (value) => (BOOLEAN.test(value) ? parseBoolean(value) : value.split(/[,;\s]+/).filter(Boolean)),
        { type: ['boolean', 'string'] },
      ),
      list: listOf(text),
    })
      .optional()
      .describe('Compresses on the wire. Over FTP (MODE Z) it may be for some endings only.'),
    tls_min: tlsVersion.optional().describe('The oldest TLS to accept. 1.2 by default.'),
    tls_max: tlsVersion.optional().describe('The newest TLS to offer.'),
    client_cert: file.optional().describe('A client certificate, as PEM or PKCS #12.'),
    client_key: file.optional().describe('Its key, unless that is in the same file.'),
    charset: charsetField.optional().describe('Of the names on an FTP or SFTP server. UTF-8 by default.'),
    headers: siteHeadersField
      .optional()
      .describe('HTTP headers for every request to a web server, such as `Authorization`.'),
    trust_index: flag
      .optional()
      .describe("A web server's index pages hide nothing, so a folder that looks empty may be deleted."),
    ...sshLoginKeys(file),
    ...SSH_KEYS,
    ...FTP_KEYS,
    ...S3_KEYS,
  };
}

type ParsedConnectionKeys = ParsedKeys<ReturnType<typeof connectionKeys>>;

const SCHEME_RESTRICTIONS: readonly (readonly [keys: readonly string[], schemes: RegExp, words: string])[] = [
  [['auth_ssl'], /^ftpes$/, 'ftpes://'],
  [['clear_data', 'clear_control'], /^ftpe?s$/, 'ftpes:// and ftps://'],
  [
    ['tls_min', 'tls_max', 'client_cert', 'client_key'],
    /^(ftpe?s|https|s3)$/,
    'ftpes://, ftps://, https:// and s3://',
  ],
  [['headers'], /^http/, 'http:// and https://'],
  [['charset'], /^(ftp|sftp)/, 'FTP, FTPS and SFTP'],
  [Object.keys(FTP_KEYS), /^ftp/, 'FTP and FTPS'],
  [Object.keys(SSH_KEYS), /^sftp$/, 'SFTP'],
  [SSH_LOGIN_KEYS, /^sftp$/, 'SFTP'],
  [Object.keys(S3_KEYS), /^s3$/, 's3://'],
];

function validateConnectionKeys(parsed: ParsedConnectionKeys, scheme: Scheme): void {
  if (scheme === 's3' && parsed.headers)
    throw configError(
      '`headers` is for web servers',
      'Headers for S3 objects go under `object_headers`, by mask.',
    );
  for (const [keys, schemes, description] of SCHEME_RESTRICTIONS) {
    const key = keys.find((name) => parsed[name as keyof ParsedConnectionKeys] !== undefined);
    // A site that is a local folder accepts the settings of every protocol. A user can therefore replace any server
    // with a local folder and leave the site's other settings as they are.
    if (key && scheme !== 'local' && !schemes.test(scheme))
      throw configError(`\`${key}\` is for ${description} only`, "Take it out, or check the site's url.");
  }
  if (parsed.active && parsed.mode !== 'active')
    throw configError('`active` has no effect in passive mode', 'Add `mode: active`.');
  if (parsed.mode === 'active' && parsed.proxy)
    throw configError('A server cannot connect back through a proxy', 'Use passive mode.');
  if (parsed.tls_min && parsed.tls_max && parsed.tls_min > parsed.tls_max)
    throw configError('`tls_min` is above `tls_max`', 'Change one of them.');
  if (parsed.client_key && !parsed.client_cert)
    throw configError('`client_key` needs `client_cert`', 'Name the certificate too.');
}

function toFtpSettings(parsed: ParsedConnectionKeys): FtpSettings | undefined {
  const { ftp_proxy: gateway, active, login, account, otp, listing, comb, fxp } = parsed;
  const settings = {
    ...{ account, otp, listing, comb, fxp },
    active:
      parsed.mode === 'active'
        ? { ports: active?.ports, address: active?.address, upnp: active?.upnp, anyPeer: active?.any_peer }
        : undefined,
    gateway: gateway && { host: gateway.url.host, port: gateway.url.port },
    firstLogin: parsed.first_login ?? (gateway && { user: gateway.url.user, password: gateway.url.password }),
    loginScript: login ?? gateway?.login,
    afterLogin: parsed.after_login,
    authSsl: parsed.auth_ssl,
    clearData: parsed.clear_data,
    clearControl: parsed.clear_control,
    listOptions: parsed.list_options,
    disabled: parsed.disable,
  };
  return Object.values(settings).some((value) => value !== undefined) ? settings : undefined;
}

/**
 * Converts a site's parsed connection keys to `Site` properties. Throws if the keys conflict with each other or
 * with the scheme.
 */
export function toConnectionSettings(parsed: ParsedConnectionKeys, scheme: Scheme): Partial<Site> {
  validateConnectionKeys(parsed, scheme);
  const { proxy, ciphers, compress, charset } = parsed;
  return {
    proxy,
    ciphers,
    compress: Array.isArray(compress)
      ? compress.map((extension) =>
          extension
            .trim()
            .replace(/^\*?\./, '')
            .toLowerCase(),
        )
      : compress,
    oldAlgorithms: parsed.old_algorithms,
    tlsMin: parsed.tls_min,
    tlsMax: parsed.tls_max,
    clientCert: parsed.client_cert,
    clientKey: parsed.client_key,
    headers: scheme === 'local' ? undefined : parsed.headers,
    trustIndex: parsed.trust_index,
    charset: charset && !/^utf-?8$/i.test(charset) ? charset : undefined,
    ftp: toFtpSettings(parsed),
    // Allow only one connection, because two simultaneous logins would be asked for the same one-time password.
    ...(parsed.otp && { connections: 1 }),
    ...toSshLoginSettings(parsed),
  };
}
