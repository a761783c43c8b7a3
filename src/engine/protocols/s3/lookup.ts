// Finds out whether a path is an object, a folder or nothing.
import { HeadObjectCommand, type HeadObjectCommandInput, type HeadObjectOutput } from '@aws-sdk/client-s3';
import { hasCode, TowlineError, unlessRefused } from '../../../errors/error.js';
import { baseName, parentPath } from '../paths.js';
import type { CallContext, Entry } from '../session.js';
import type { S3Api } from './api.js';
import { answerOf } from './errors.js';
import { compareKeys, folderEntry, keyOf, objectEntry, prefixOf } from './keys.js';
import { listPage } from './listing.js';

/** A page of a listing takes about as long as this many single lookups, so it must answer as many to be worth it. */
const MIN_PATHS_PER_PAGE = 4;
/** Keys such as "a-1" come between the object "a" and the folder "a/". */
const KEYS_FOR_ONE_PATH = 20;

/** Returns an object's headers, or undefined if there is no such object. */
export async function headObject(
  api: S3Api,
  path: string,
  caller: CallContext,
  more: Partial<HeadObjectCommandInput> = {},
): Promise<HeadObjectOutput | undefined> {
  const command = new HeadObjectCommand({ Bucket: api.bucket, Key: keyOf(path), ...more });
  try {
    return await api.send(command, { doing: `examine ${path}` }, caller);
  } catch (error) {
    if (hasCode(error, 'not-found')) return undefined;
    throw error;
  }
}

async function hasKeysBelow(api: S3Api, path: string, caller: CallContext): Promise<boolean> {
  // A page may be empty although more follow, if the store has passed over deleted versions.
  for (let token: string | undefined; ;) {
    const request = { Prefix: prefixOf(path), MaxKeys: 1, ContinuationToken: token };
    const { objects, next } = await listPage(api, request, `examine ${path}`, caller);
    if (objects.length > 0 || !next) return objects.length > 0;
    token = next;
  }
}

/** If a key is both an object and the start of others, this describes the object. */
export async function statPath(api: S3Api, path: string, caller: CallContext): Promise<Entry | undefined> {
  const name = baseName(path);
  if (keyOf(path) === '') return hasKeysBelow(api, path, caller).then(() => folderEntry(name));
  // A name with no ending is probably a folder, which a listing finds in one request.
  const listed =
    name.includes('.') || api.isDirectoryBucket
      ? undefined
      : await unlessRefused(statByListing(api, [path], caller));
  if (listed?.get(path)) return listed.get(path);
  let refusal: TowlineError | undefined;
  try {
    const head = await headObject(api, path, caller);
    if (head) return objectEntry(name, head.ContentLength, head);
  } catch (error) {
    if ((answerOf(error)?.status ?? 500) >= 500) throw error;
    refusal = error as TowlineError;
  }
  if (listed?.has(path)) return undefined;
  // The answer to HEAD has no body. A listing tells a wrong key or a missing bucket from a missing object.
  try {
    if (await hasKeysBelow(api, path, caller)) return folderEntry(name);
  } catch (error) {
    if (refusal || !hasCode(error, 'permission-denied')) throw error;
  }
  if (!refusal) return undefined;
  // AWS refuses HEAD for a missing object if the key may only list some prefixes.
  const known = await statByListing(api, [path], caller);
  if (!known.has(path)) throw refusal;
  return known.get(path);
}

function commonStart(a: string, b: string): string {
  const [first, second] = [Array.from(a), Array.from(b)];
  const differsAt = first.findIndex((character, index) => character !== second[index]);
  return first.slice(0, differsAt < 0 ? undefined : differsAt).join('');
}

/** Looks up paths of one folder in a listing. Those that it does not reach cheaply are missing from the result. */
async function statByListing(
  api: S3Api,
  paths: readonly string[],
  caller: CallContext,
): Promise<Map<string, Entry | undefined>> {
  const known = new Map<string, Entry | undefined>();
  let open = paths.map((path) => ({ path, key: keyOf(path) })).sort((a, b) => compareKeys(a.key, b.key));
  const [first = '', last = ''] = [open[0]?.key, open.at(-1)?.key];
  const Prefix = commonStart(first, last);
  const justBefore = Array.from(first).slice(0, -1).join('');
  const found = new Map<string, Entry>();
  let position: object = { StartAfter: justBefore.length > Prefix.length ? justBefore : undefined };
  for (;;) {
    const request = {
      Prefix,
      Delimiter: '/',
      MaxKeys: paths.length === 1 ? KEYS_FOR_ONE_PATH : undefined,
      ...position,
    };
    const { objects, prefixes, next } = await listPage(
      api,
      request,
      `list ${parentPath(`/${first}`)}`,
      caller,
    );
    for (const [key, entry] of objects) found.set(key, entry);
    for (const prefix of prefixes) found.set(prefix, folderEntry(''));
    // SeaweedFS sorts a folder by its name without the slash, so only that much counts as reached.
    const reached =
      [objects.at(-1)?.[0] ?? '', prefixes.at(-1)?.slice(0, -1) ?? ''].sort(compareKeys)[1] ?? '';
    const before = open.length;
    open = open.filter(({ path, key }) => {
      const entry = found.get(key) ?? found.get(`${key}/`);
      if (!entry && next && compareKeys(`${key}/`, reached) > 0) return true;
      known.set(path, entry && { ...entry, name: baseName(path) });
      return false;
    });
    if (Math.min(open.length, before - open.length) < MIN_PATHS_PER_PAGE) return known;
    position = { ContinuationToken: next };
  }
}

/** See `Session.statMany`. */
export function statMany(
  api: S3Api,
  paths: readonly string[],
  caller: CallContext,
): Promise<Map<string, Entry | undefined>> {
  const keyed = paths.filter((path) => keyOf(path) !== '');
  const isWorthIt = keyed.length >= MIN_PATHS_PER_PAGE && !api.isDirectoryBucket;
  return isWorthIt ? statByListing(api, keyed, caller) : Promise.resolve(new Map<string, undefined>());
}
