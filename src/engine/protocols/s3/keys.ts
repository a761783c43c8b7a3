// Converts Towline's paths to S3's keys, and S3's descriptions of objects to entries.
import { TowlineError } from '../../../errors/error.js';
import type { Entry } from '../session.js';

const MAX_KEY_BYTES = 1024;

/** Returns the key for a path. The top of the bucket is the empty string. */
export function keyOf(path: string): string {
  const key = path.replace(/^\//, '');
  // Stores and proxies disagree on whether "a/../b" and "a//b" mean another key, so they are never sent.
  const problem = /(^|\/)\.\.?(\/|$)|(^|\/)\/|\/$/.test(key)
    ? 'a part of it is empty, "." or ".."'
    : Buffer.byteLength(key) > MAX_KEY_BYTES
      ? `S3 allows ${MAX_KEY_BYTES} bytes for a whole path`
      : undefined;
  if (problem) throw new TowlineError('bad-name', `Cannot use the name ${JSON.stringify(path)}: ${problem}`);
  return key;
}

/** Returns what the keys of all objects in a folder start with. */
export function prefixOf(folder: string): string {
  const key = keyOf(folder);
  return key === '' ? '' : `${key}/`;
}

/** Orders keys as S3 does, by their bytes in UTF-8. */
export const compareKeys = (a: string, b: string): number => Buffer.compare(Buffer.from(a), Buffer.from(b));

export const unquoteEtag = (etag: string | undefined): string | undefined =>
  etag?.replace(/^W\//, '').replaceAll('"', '') || undefined;

export const quoteEtag = (version: string | undefined): string | undefined => version && `"${version}"`;

/**
 * Describes an object. Its time is that of its upload, because a listing has no other. Some stores list
 * milliseconds, which the Last-Modified header lacks, so they are dropped.
 */
export function objectEntry(
  name: string,
  size: number | undefined,
  { LastModified, ETag }: { LastModified?: Date; ETag?: string },
): Entry {
  const modified = LastModified && Math.floor(LastModified.getTime() / 1000) * 1000;
  return {
    name,
    type: 'file',
    size,
    modified,
    precision: 1000,
    version: unquoteEtag(ETag),
    isVersionExact: true,
  };
}

export const folderEntry = (name: string): Entry => ({ name, type: 'directory', precision: 1000 });
