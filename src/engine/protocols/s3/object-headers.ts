// Decides which headers and metadata an object is stored with.
import type { HeadObjectOutput, PutObjectCommandInput } from '@aws-sdk/client-s3';
import { lookup } from 'mime-types';
import { isInternalName } from '../internal-names.js';
import { baseName, pathWithin, splitExtension } from '../paths.js';
import type { UploadOrigin } from '../session.js';
import { METADATA_PREFIX, OBJECT_HEADERS, OWN_METADATA, type S3Settings } from './settings.js';

/** Values by the header's name in lower case. */
export type ObjectHeaders = Record<string, string | undefined>;

type HeaderParameter = (typeof OBJECT_HEADERS)[keyof typeof OBJECT_HEADERS];

const UNKNOWN_TYPE = 'application/octet-stream';

const typeByName = (path: string): string | undefined =>
  lookup(splitExtension(baseName(path)).ext) || undefined;

/** Returns the encryption headers of all masks. Towline's own objects get them, as a policy may refuse a write without. */
export function encryptionHeaders({ objectHeaders }: S3Settings): ObjectHeaders {
  const all = objectHeaders?.rules.flatMap(({ headers }) => Object.entries(headers)) ?? [];
  return Object.fromEntries(all.filter(([name]) => name.includes('encryption')));
}

/** Returns the headers that follow from an object's name: its type, and those of each mask that it matches. */
export function headersForName(settings: S3Settings, path: string): ObjectHeaders {
  const type = typeByName(path);
  return { ...(type && { 'content-type': type }), ...headersByMask(settings, path) };
}

function headersByMask(settings: S3Settings, path: string): ObjectHeaders {
  const { objectHeaders } = settings;
  if (path.split('/').some(isInternalName)) return encryptionHeaders(settings);
  const headers: ObjectHeaders = {};
  const relative = objectHeaders && pathWithin(objectHeaders.root, path);
  for (const rule of objectHeaders?.rules ?? [])
    if (relative !== undefined && rule.matches(relative)) Object.assign(headers, rule.headers);
  return headers;
}

/**
 * Returns the headers of an object that a copy of it keeps: all but `byName`, which it has only because of its old
 * name. Whoever uploaded it may have set a Content-Encoding, for example, without which the copy is unreadable.
 */
function headersToKeep(head: HeadObjectOutput, byName: ObjectHeaders): ObjectHeaders {
  const standard = Object.entries(OBJECT_HEADERS).flatMap(([name, parameter]) =>
    // Access rights and encryption are the destination bucket's to decide.
    parameter === 'ACL' || name.includes('encryption') ? [] : [[name, head[parameter]] as const],
  );
  const metadata = Object.entries(head.Metadata ?? {}).map(
    ([name, value]) => [METADATA_PREFIX + name, value] as const,
  );
  return Object.fromEntries(
    [...standard, ...metadata].filter(([name, value]) => value !== undefined && value !== byName[name]),
  );
}

/** Returns the headers for a copy of the object that `head` describes. */
export function headersForCopy(
  head: HeadObjectOutput,
  from: { settings: S3Settings; path: string },
  to: { settings: S3Settings; path: string },
): ObjectHeaders {
  const { 'content-type': keptType, ...kept } = headersToKeep(head, headersForName(from.settings, from.path));
  const [oldType, newType] = [typeByName(from.path), typeByName(to.path)];
  // A type that the uploader chose stays, unless the object gets the ending of another type.
  const isChosen = keptType !== undefined && !keptType.endsWith('/octet-stream');
  const type = isChosen && (oldType ?? newType) === (newType ?? oldType) ? keptType : (newType ?? keptType);
  return { ...kept, 'content-type': type, ...headersByMask(to.settings, to.path) };
}

/** Returns the metadata from which `readOrigin` and `readSha256` later learn about the upload. */
export function ownMetadata(
  { modified, id }: UploadOrigin,
  hashes?: { sha256: string; md5: string },
): ObjectHeaders {
  return {
    [METADATA_PREFIX + OWN_METADATA.time]: modified === undefined ? undefined : String(modified / 1000),
    [METADATA_PREFIX + OWN_METADATA.id]: id,
    ...(hashes && { [METADATA_PREFIX + OWN_METADATA.hashes]: `${hashes.sha256} ${hashes.md5}` }),
  };
}

export function readOrigin({ Metadata = {} }: HeadObjectOutput): UploadOrigin {
  const time = Metadata[OWN_METADATA.time] ?? '';
  const modified = /^-?\d+(\.\d+)?$/.test(time) ? Math.round(Number(time) * 1000) : undefined;
  return { modified, id: Metadata[OWN_METADATA.id] };
}

/** Returns the stored SHA-256 only if it belongs to this content. Some programs keep metadata when they edit. */
export function readSha256({ Metadata = {} }: HeadObjectOutput, md5: string | undefined): string | undefined {
  const [, sha256, storedMd5] =
    /^([\da-f]{64}) ([\da-f]{32})$/.exec(Metadata[OWN_METADATA.hashes] ?? '') ?? [];
  return storedMd5 === md5 ? sha256 : undefined;
}

/** Converts headers to the parameters of the SDK's commands. */
export function toParameters(
  headers: ObjectHeaders,
): Pick<PutObjectCommandInput, HeaderParameter | 'Metadata'> {
  const standard = Object.entries(OBJECT_HEADERS).map(
    ([name, parameter]) => [parameter, headers[name]] as const,
  );
  const metadata = Object.entries(headers).flatMap(([name, value]) =>
    name.startsWith(METADATA_PREFIX) && value !== undefined
      ? [[name.slice(METADATA_PREFIX.length), value] as const]
      : [],
  );
  return {
    ...Object.fromEntries(standard),
    ContentType: headers['content-type'] ?? UNKNOWN_TYPE,
    Metadata: Object.fromEntries(metadata),
  };
}
