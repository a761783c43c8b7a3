// Renames and deletes objects, and keeps empty folders. S3 has neither renames nor folders of its own.
import { DeleteObjectCommand, PutObjectCommand } from '@aws-sdk/client-s3';
import { hasCode, TowlineError, unlessRefused } from '../../../errors/error.js';
import { joinPath, pathWithin } from '../paths.js';
import { warnOfNewVersion, type CallContext, type Entry } from '../session.js';
import { waitOutThrottling } from '../throttling.js';
import type { S3Api } from './api.js';
import { answerOf } from './errors.js';
import { keyOf, prefixOf, quoteEtag, unquoteEtag } from './keys.js';
import { listPage, listTree } from './listing.js';
import { headObject, statPath } from './lookup.js';
import { encryptionHeaders, toParameters } from './object-headers.js';
import { ServerCopy } from './server-copy.js';
import { toContent } from './upload.js';

/** The copy of a smaller object is over as quickly as a second look at its source would be. */
const RECHECK_BYTES = 1024 * 1024;
const MD5_OF_NOTHING = 'd41d8cd98f00b204e9800998ecf8427e';

async function deleteKey(api: S3Api, Key: string, caller: CallContext): Promise<void> {
  await api.send(new DeleteObjectCommand({ Bucket: api.bucket, Key }), { doing: `delete /${Key}` }, caller);
}

/**
 * Deletes one version of an object. AWS checks the version itself. Other stores ignore the condition or refuse it, so
 * the object is looked at before any second request, which may come minutes later.
 */
async function deleteVersion(api: S3Api, path: string, version: string, caller: CallContext): Promise<void> {
  let tries = 0;
  let IfMatch = api.quirks.has('no-conditional-deletes') ? undefined : quoteEtag(version);
  const attempt = async (): Promise<void> => {
    const current = tries++ > 0 ? await unlessRefused(headObject(api, path, caller)) : undefined;
    if (current && unquoteEtag(current.ETag) !== version) return warnOfNewVersion(path, caller);
    try {
      const command = new DeleteObjectCommand({ Bucket: api.bucket, Key: keyOf(path), IfMatch });
      await api.send(command, { doing: `delete /${keyOf(path)}`, isSentOnce: true }, caller);
    } catch (error) {
      if (answerOf(error)?.status === 412) return warnOfNewVersion(path, caller);
      if (hasCode(error, 'not-found')) return;
      if (IfMatch === undefined || !hasCode(error, 'unsupported', 'permission-denied', 'refused'))
        throw error;
      IfMatch = undefined;
      await attempt();
      api.quirks.add('no-conditional-deletes');
    }
  };
  return waitOutThrottling(attempt, caller);
}

export async function removeObject(
  api: S3Api,
  path: string,
  caller: CallContext,
  version?: string,
): Promise<void> {
  // With no key, the request would be the one that deletes the bucket.
  if (keyOf(path) === '')
    throw new TowlineError('in-the-way', 'Cannot delete /: it is the bucket, not a file');
  await (version === undefined
    ? deleteKey(api, keyOf(path), caller)
    : deleteVersion(api, path, version, caller));
}

/** Writes a folder marker: an empty object whose key ends in a slash. */
export async function markFolder(api: S3Api, path: string, caller: CallContext): Promise<void> {
  const Key = prefixOf(path);
  if (Key === '') return;
  const command = new PutObjectCommand({
    Bucket: api.bucket,
    Key,
    ...toParameters(encryptionHeaders(api.settings)),
    ...toContent(Buffer.alloc(0), 0, MD5_OF_NOTHING),
  });
  await api.send(command, { doing: `make the folder ${path}` }, caller);
}

/** Deletes a folder's marker, if it has one. Fails if anything else is in the folder. */
export async function removeFolder(api: S3Api, path: string, caller: CallContext): Promise<void> {
  const [Prefix, doing] = [prefixOf(path), `delete the folder ${path}`];
  if (Prefix === '')
    throw new TowlineError('unsupported', `Cannot ${doing}: Towline does not delete buckets`);
  const { objects, next } = await listPage(api, { Prefix, MaxKeys: 2 }, doing, caller);
  if (next || objects.some(([key, { size }]) => key !== Prefix || size !== 0))
    throw new TowlineError('refused', `Cannot ${doing}: it is not empty`);
  if (objects.length > 0) await deleteKey(api, Prefix, caller);
}

async function renameObject(api: S3Api, from: string, to: string, caller: CallContext): Promise<void> {
  const copied = await new ServerCopy(api, { site: api.site, path: from, keepsTime: true }, to, caller).run();
  const current = (copied.ContentLength ?? 0) < RECHECK_BYTES ? copied : await headObject(api, from, caller);
  // If someone has uploaded a new version meanwhile, it stays, as it would after a real rename.
  if (current?.ETag === copied.ETag) await removeObject(api, from, caller, unquoteEtag(copied.ETag));
}

async function renameFolder(api: S3Api, from: string, to: string, caller: CallContext): Promise<void> {
  const doing = `rename ${from} to ${to}`;
  if (pathWithin(from, to) !== undefined)
    throw new TowlineError('name-collision', `Cannot ${doing}: a folder cannot be moved into itself`);
  if (await statPath(api, to, caller))
    throw new TowlineError('in-the-way', `Cannot ${doing}: something of that name is already there`);
  const tree = await listTree(api, from, () => true, caller);
  const [gap] = [...tree.values()].flatMap(({ gaps }) => gaps);
  if (gap) throw new TowlineError('listing-incomplete', `Cannot ${doing}: ${gap}`);
  const isFile = ({ type }: Entry): boolean => type === 'file';
  for (const [folder, { entries }] of tree) {
    const [source, target] = [joinPath(from, folder), joinPath(to, folder)];
    if (entries.length === 0) await markFolder(api, target, caller);
    for (const { name } of entries.filter(isFile))
      await renameObject(api, joinPath(source, name), joinPath(target, name), caller);
  }
  for (const folder of [...tree.keys()].sort().reverse())
    await removeFolder(api, joinPath(from, folder), caller);
}

/** Renames by copying on the server and then deleting. A folder is renamed one object at a time. */
export async function rename(api: S3Api, from: string, to: string, caller: CallContext): Promise<void> {
  if (keyOf(from) === '' || keyOf(to) === '')
    throw new TowlineError(
      'in-the-way',
      `Cannot rename ${from || '/'} to ${to || '/'}: one of them is the bucket`,
    );
  if (keyOf(from) === keyOf(to)) return;
  try {
    await renameObject(api, from, to, caller);
  } catch (error) {
    if (!hasCode(error, 'not-found') || (await statPath(api, from, caller))?.type !== 'directory')
      throw error;
    await renameFolder(api, from, to, caller);
  }
}
