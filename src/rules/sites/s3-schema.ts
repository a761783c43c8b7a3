// The site keys for S3, and the settings that follow from them.
import { Filter } from '../../engine/filter.js';
import {
  METADATA_PREFIX,
  OBJECT_HEADERS,
  OWN_METADATA,
  type ObjectHeaderRule,
  type Site,
} from '../../engine/place.js';
import { suggest } from '../../text/suggest.js';
import { configError } from '../config-error.js';
import { convertField, flag, mapOf, scalar, text, type ParsedKeys } from '../schema/fields.js';
import { readAwsDefaults } from './aws-config.js';
import { assertHeaderNames, parseHeaderValue } from './headers-schema.js';

/** Stores take many connections, and each carries one request at a time. */
export const S3_CONNECTIONS = 8;

const AWS_HOST = 's3.amazonaws.com';

/** Returns the URL in one spelling, so that equal endpoints compare equal. `where` names its source in an error. */
export function parseEndpoint(written: string, where = 'The endpoint'): string {
  const given = written.trim();
  const url = URL.parse(given.includes('://') ? given : `https://${given}`);
  if (!url || !/^https?:$/.test(url.protocol) || url.search || url.hash || url.username || url.password)
    throw configError(
      `${where} is not the URL of a store`,
      'Write it like https://s3.example.com, with no bucket, key or query.',
    );
  return url.origin + url.pathname.replace(/\/+$/, '');
}

export function parseRegion(written: string): string {
  if (/^[a-z\d][\w-]*$/i.test(written.trim())) return written.trim();
  throw configError(`"${written}" is not the name of a region`, 'Write it like eu-central-1.');
}

const credential = scalar(
  'text',
  (value) => {
    if (/^[ -~]+$/.test(value.trim())) return value.trim();
    throw configError(
      value.trim() === '' ? 'The value is empty' : 'The value has a character that no key has',
      'Check the variable that should hold it.',
    );
  },
  { type: ['string', 'number'] },
);

function parseObjectHeaders(headers: Record<string, string>): Record<string, string> {
  assertHeaderNames(Object.keys(headers));
  const entries = Object.entries(headers).map(([written, value]) => {
    const name = written.toLowerCase();
    if (Object.values(OWN_METADATA).some((own) => name === METADATA_PREFIX + own))
      throw configError(`The header "${written}" is Towline's to set`, 'Give yours another name.');
    if (
      !Object.hasOwn(OBJECT_HEADERS, name) &&
      !(name.startsWith(METADATA_PREFIX) && name !== METADATA_PREFIX)
    )
      throw configError(
        `S3 does not store the header "${written}"`,
        `${suggest(name, Object.keys(OBJECT_HEADERS), 'headers')} Your own start with ${METADATA_PREFIX}.`,
      );
    return [name, value] as const;
  });
  return Object.fromEntries(entries);
}

const objectHeaders = convertField(
  mapOf(
    'a map from masks to headers',
    convertField(mapOf('a map of headers', convertField(text, parseHeaderValue)), parseObjectHeaders),
  ),
  (byMask): ObjectHeaderRule[] =>
    Object.entries(byMask).map(([mask, headers]) => {
      const filter = new Filter({ include: [mask] });
      if (filter.masks.include.length === 0) throw configError('A mask is empty', "Write '*' for all files.");
      return { mask, headers, matches: (relative) => filter.acceptsName(relative) };
    }),
);

export const S3_KEYS = {
  endpoint: scalar('a URL', (value) => parseEndpoint(value))
    .optional()
    .describe('The URL of an S3 store. By default AWS_ENDPOINT_URL, or else AWS itself.'),
  region: scalar('a region', parseRegion)
    .optional()
    .describe("The bucket's region. By default AWS_REGION or the profile's, or else the store is asked."),
  access_key: credential
    .optional()
    .describe("The ID of an S3 key. Without it, credentials come from AWS's usual sources."),
  secret_key: credential.optional().describe('The secret of `access_key`. Best given as `${NAME}`.'),
  session_token: credential.optional().describe('Goes with a temporary `access_key`.'),
  profile: credential.optional().describe('A profile in `~/.aws`. By default AWS_PROFILE.'),
  path_style: flag
    .optional()
    .describe(
      'False names the bucket in the host name instead of in the path. That is the default only for AWS.',
    ),
  object_headers: objectHeaders
    .optional()
    .describe(
      "Headers to store with S3 objects, by mask, such as `'*.html': { Cache-Control: no-cache }`. Every mask that fits counts, and a later one wins.",
    ),
  verify_etag: flag
    .optional()
    .describe('False for an S3 store whose ETags look like MD5 hashes but are not.'),
};

/** The S3 keys of one site, or the flags that stand for them. */
export type S3Keys = Partial<ParsedKeys<typeof S3_KEYS>>;

function validateKeys(keys: S3Keys): void {
  if ((keys.access_key === undefined) !== (keys.secret_key === undefined))
    throw configError(
      '`access_key` and `secret_key` go together',
      "Give both, or neither for AWS's usual sources.",
    );
  if (keys.session_token !== undefined && keys.access_key === undefined)
    throw configError('`session_token` needs `access_key` and `secret_key`', 'Give all three.');
}

/** Returns where a bucket is and how to use it. What `keys` leaves open comes from AWS's usual sources. */
export function toS3Site(bucket: string, root: string, keys: S3Keys): Pick<Site, 'host' | 'port' | 's3'> {
  validateKeys(keys);
  const defaults = readAwsDefaults(keys.profile);
  const endpoint =
    keys.endpoint ??
    (defaults.endpoint &&
      parseEndpoint(defaults.endpoint, "The endpoint in AWS_ENDPOINT_URL or AWS's config"));
  const url = new URL(endpoint ?? `https://${AWS_HOST}`);
  // Cloudflare shows a bucket's URL in this form. Requests would then name the bucket twice.
  if (url.pathname.endsWith(`/${bucket}`))
    throw configError(
      `The endpoint ends in the bucket's name, ${bucket}`,
      'Leave that out: `url` names the bucket.',
    );
  return {
    host: url.hostname.replace(/^\[|\]$/g, ''),
    port: Number(url.port || (url.protocol === 'https:' ? 443 : 80)),
    s3: {
      bucket,
      endpoint,
      region: keys.region ?? defaults.region,
      pathStyle: keys.path_style ?? !/\.amazonaws\.com(\.cn)?$/.test(url.hostname),
      accessKey: keys.access_key,
      secretKey: keys.secret_key,
      sessionToken: keys.session_token,
      profile: keys.profile,
      verifyEtag: keys.verify_etag ?? true,
      objectHeaders: keys.object_headers && { root, rules: keys.object_headers },
    },
  };
}
