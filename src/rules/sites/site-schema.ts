import {
  normalizeFingerprint,
  LOCAL_SITE,
  parseHostKey,
  SITE_DEFAULTS,
  type Site,
} from '../../engine/place.js';
import { findHeader } from '../../engine/api-call.js';
import { percentDecode } from '../../text/percent.js';
import { pick } from '../../text/pick.js';
import { configError } from '../config-error.js';
import { joinBelow } from '../join-below.js';
import {
  convertField,
  either,
  flag,
  integer,
  objectOf,
  oneOrMore,
  scalar,
  size,
  text,
  timerDuration,
  timeZone,
  type Field,
} from '../schema/fields.js';
import { bandwidthField, retryField } from '../schema/shared-fields.js';
import { resolveLocal, findSiteName } from '../templates/location.js';
import { connectionKeys, toConnectionSettings } from './connection-schema.js';
import { parsePartialName } from './partial-name.js';
import { S3_CONNECTIONS, toS3Site } from './s3-schema.js';
import { isUrl, parseServerUrl, splitUrlPath } from './url.js';

/** A parsed site definition, before `buildSite` gives it a name and looks up its SSH jump host, `jumpName`. */
export type SiteSettings = Omit<Site, 'id' | 'name'> & { readonly jumpName?: string };
type SiteAddress = Pick<Site, 'scheme' | 'host' | 'port' | 'root' | 'user' | 'password'>;

function parseAddress(written: string, folder: string): SiteAddress {
  const address = written.trim();
  if (isUrl(address) && !/^file:/i.test(address)) {
    const { rest, ...server } = parseServerUrl(address);
    if (server.scheme.startsWith('http') && rest.includes('?'))
      throw configError(
        "A site's url cannot have a query",
        'Leave it out, or write the whole URL in the step.',
      );
    const { base, path } = splitUrlPath({ ...server, rest });
    return { ...server, root: joinBelow(base, percentDecode(path)) };
  }
  // Reject a host name without a scheme. If "ftp.example.com" were treated as a local folder, every file would
  // silently go to the wrong place.
  const looksRemote =
    /^[\w-]+(\.[\w-]+)+([:/]|$)|^[^/]*@/.test(address) || (findSiteName(address)?.length ?? 0) > 1;
  if (looksRemote || address === '') {
    throw configError(
      'The url has no scheme',
      'Start it with sftp://, ftpes://, ftps://, ftp:// or s3://. A local folder starts with "./" or "/".',
    );
  }
  return {
    scheme: 'local',
    host: LOCAL_SITE.host,
    port: LOCAL_SITE.port,
    root: resolveLocal(address, folder),
  };
}

/** Returns the schema of one site: a URL, or a map of keys. Relative paths are resolved against `folder`. */
export function siteSchema(folder: string): Field<SiteSettings> {
  const url = scalar('a URL or a local folder', (value) => parseAddress(value, folder));
  const file = scalar('a file', (value) => {
    if (value.includes('\n'))
      throw configError(
        'This key takes the name of a file, not its contents',
        'Save the text to a file, and name that.',
      );
    return resolveLocal(value, folder);
  });
  const hostKey = scalar('a fingerprint or public key', (value) => {
    if (parseHostKey(value)) return value;
    throw configError(
      'This is not an SSH host key',
      'Write its fingerprint (SHA256:…) or its line from ssh-keyscan.',
    );
  });
  const agent = scalar(
    'true, false or a socket',
    (value) => (/^(true|yes|on|false|no|off)$/i.test(value) ? /^(true|yes|on)$/i.test(value) : value),
    { type: ['boolean', 'string'] },
  );

  const fields = {
    url: url.describe(
      '`sftp://`, `ftpes://` (explicit TLS), `ftps://` (implicit TLS), `ftp://`, `http(s)://`, `s3://bucket/prefix`, or a local folder.',
    ),
    user: text.optional().describe('Replaces the user in the URL.'),
    password: text.optional().describe('Best given as `${NAME}`. Also answers a keyboard-interactive login.'),
    key: file.optional().describe('A private SSH key. Without one, those in `~/.ssh` are tried.'),
    passphrase: text.optional().describe('Unlocks `key`, a key in `~/.ssh`, or `client_key`.'),
    agent: agent
      .optional()
      .describe('Whether to ask the SSH agent. By default only if there is no `key` or `password`.'),
    host_key: oneOrMore(hostKey).optional().describe('The only SSH host keys to accept.'),
    known_hosts: file.optional().describe('Trusted host keys. `~/.ssh/known_hosts` by default.'),
    ca: file.optional().describe("Certificate authorities to trust, in place of Node's."),
    cert: scalar(
      'a fingerprint or a file',
      (value) => normalizeFingerprint(value) ?? resolveLocal(value, folder),
    )
      .optional()
      .describe('The only server certificate to accept.'),
    connections: integer(1, 64)
      .optional()
      .describe(
        `The most connections at once, for all rules together. ${SITE_DEFAULTS.connections} by default, and ${S3_CONNECTIONS} for S3.`,
      ),
    bandwidth: bandwidthField
      .optional()
      .describe('A speed limit, or limits by time of day, of which the first that fits counts.'),
    timeout: timerDuration(100).prefault('30s').describe('How long the server may stay silent.'),
    idle: timerDuration(100).prefault('60s').describe('How long an unused connection stays open.'),
    retry: retryField(SITE_DEFAULTS.retry)
      .optional()
      .describe('Quick retries of one file: 3 attempts, from 500ms apart.'),
    rollback: size
      .prefault('64KiB')
      .describe('How much is sent again before the point at which a transfer resumes.'),
    timezone: timeZone
      .optional()
      .describe("The zone of the times in an FTP server's LIST output. UTC by default."),
    pipeline: flag.default(true).describe('False sends one request at a time.'),
    atomic: flag
      .optional()
      .describe(
        'False writes under the final name at once, for servers that forbid partial names. It is so with `listing: vms` or `zos`.',
      ),
    partial_name: scalar('a template', parsePartialName)
      .optional()
      .describe(
        "The name of a file until it is whole, such as `'{{ file.name }}.tmp'`. It may name a folder: absolute, or relative to the file's own. It has `file.name`, `file.stem`, `file.ext` and a random `id`.",
      ),
    ...connectionKeys(file),
  };
  const keys = objectOf(fields, undefined, ['for_each']);
  return either<SiteSettings>({
    text: convertField(url, (address) => ({
      ...SITE_DEFAULTS,
      ...address,
      ...(address.scheme === 's3' && {
        connections: S3_CONNECTIONS,
        ...toS3Site(address.host, address.root, {}),
      }),
    })),
    map: convertField(keys, (parsed) => {
      const address = parsed.url;
      if (parsed.partial_name && parsed.atomic === false)
        throw configError('`partial_name` has no effect with `atomic: false`', 'Take one of them out.');
      if ((parsed.user ?? address.user) && findHeader(parsed.headers, 'authorization'))
        throw configError('A user and an Authorization header cannot both be sent', 'Take one of them out.');
      const isS3 = address.scheme === 's3';
      if (isS3 && (parsed.user ?? parsed.password) !== undefined)
        throw configError('S3 has no `user` or `password`', 'Write `access_key` and `secret_key` instead.');
      if (isS3 && parsed.partial_name)
        throw configError(
          '`partial_name` has no effect on S3, where an object appears whole',
          'Take it out.',
        );
      return {
        ...address,
        ...(isS3 && toS3Site(address.host, address.root, parsed)),
        connections: parsed.connections ?? (isS3 ? S3_CONNECTIONS : SITE_DEFAULTS.connections),
        ...pick(parsed, 'key', 'passphrase', 'agent', 'ca', 'cert', 'timezone', 'pipeline'),
        ...pick(parsed, 'bandwidth', 'timeout', 'idle', 'rollback'),
        user: parsed.user?.trim() ?? address.user,
        password: parsed.password ?? address.password,
        hostKeys: parsed.host_key,
        knownHosts: parsed.known_hosts,
        retry: parsed.retry ?? SITE_DEFAULTS.retry,
        atomic: parsed.atomic ?? (parsed.listing !== 'vms' && parsed.listing !== 'zos'),
        partialName: parsed.partial_name,
        jumpName: parsed.jump?.trim(),
        ...toConnectionSettings(parsed, address.scheme),
      };
    }),
  });
}
