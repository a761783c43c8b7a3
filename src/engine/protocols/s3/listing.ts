// Lists the keys of a bucket as folders and files.
import { ListObjectsV2Command, type ListObjectsV2CommandInput } from '@aws-sdk/client-s3';
import { TowlineError } from '../../../errors/error.js';
import { percentDecode } from '../../../text/percent.js';
import { baseName, joinPath, parentPath } from '../paths.js';
import type { CallContext, Entry, Listing } from '../session.js';
import type { S3Api } from './api.js';
import { folderEntry, objectEntry, prefixOf } from './keys.js';

/** One page of a listing. */
export interface Page {
  /** Each object by its whole key. The entries have no names yet. */
  readonly objects: readonly (readonly [key: string, entry: Entry])[];
  /** The prefixes that keys were grouped under. Each ends in a slash. */
  readonly prefixes: readonly string[];
  /** The token for the next page, if there is one. */
  readonly next: string | undefined;
}

type PageRequest = Omit<ListObjectsV2CommandInput, 'Bucket'>;

/** Sorts after every other character. */
const LAST_CHARACTER = '\u{10ffff}';

export async function listPage(
  api: S3Api,
  request: PageRequest,
  doing: string,
  caller: CallContext,
): Promise<Page> {
  // XML cannot carry every character that a key may have, so the keys are asked for percent-encoded.
  const command = new ListObjectsV2Command({ ...request, Bucket: api.bucket, EncodingType: 'url' });
  const page = await api.send(command, { doing }, caller);
  const next = page.IsTruncated ? page.NextContinuationToken : undefined;
  // Any other web server's page parses as a listing with nothing in it, which a mirror would act on.
  if (page.Name === undefined && page.IsTruncated === undefined)
    throw new TowlineError('handshake-failed', `Cannot ${doing}: the answer is not that of an S3 store`, {
      cure: 'Check `endpoint`, and its port.',
    });
  if (page.IsTruncated && (!next || next === request.ContinuationToken))
    throw new TowlineError('listing-incomplete', `Cannot ${doing}: the store cut the listing short`);
  const decode = (text = ''): string =>
    page.EncodingType === 'url' ? percentDecode(text.replaceAll('+', ' ')) : text;
  return {
    objects: (page.Contents ?? []).map((item) => [decode(item.Key), objectEntry('', item.Size, item)]),
    prefixes: (page.CommonPrefixes ?? []).map(({ Prefix }) => decode(Prefix)),
    next,
  };
}

/** Sorts keys into folders. Its paths are relative to the folder that is being listed. */
class FolderBuilder {
  readonly listings = new Map<string, Listing>([['', { entries: [], gaps: [] }]]);

  constructor(private readonly prefix: string) {}

  /** Adds an object, or without `entry` a prefix. Returns the folder that it is in. */
  add(key: string, entry?: Entry): string {
    const names = key.slice(this.prefix.length).split('/');
    const name = names.pop() ?? '';
    const unusable = names.findIndex((part) => part === '' || part === '.' || part === '..');
    const folder = names.slice(0, unusable < 0 ? undefined : unusable).join('/');
    const { entries, gaps } = this.listingOf(folder);
    // An empty object whose key ends in a slash is a folder marker, which is how an empty folder is kept.
    if (unusable >= 0) gaps.push(`the key ${JSON.stringify(key)} has a part that is empty, "." or ".."`);
    else if (name !== '' && entry) entries.push({ ...entry, name });
    else if (entry?.size) gaps.push(`the key ${JSON.stringify(key)} ends in a slash, but has content`);
    return folder;
  }

  private listingOf(folder: string): Listing {
    let listing = this.listings.get(folder);
    if (listing) return listing;
    this.listings.set(folder, (listing = { entries: [], gaps: [] }));
    this.listingOf(parentPath(folder)).entries.push(folderEntry(baseName(folder)));
    return listing;
  }
}

function missingFolderError(path: string): TowlineError {
  return new TowlineError('not-found', `Cannot list ${path}: no object's key starts with that`, {
    cure: 'Check the path. In a bucket, a folder exists only while something is in it.',
  });
}

export async function listFolder(api: S3Api, path: string, caller: CallContext): Promise<Listing> {
  const Prefix = prefixOf(path);
  const builder = new FolderBuilder(Prefix);
  let [token, exists]: [string | undefined, boolean] = [undefined, Prefix === ''];
  do {
    const request: PageRequest = { Prefix, Delimiter: '/', ContinuationToken: token };
    const { objects, prefixes, next } = await listPage(api, request, `list ${path}`, caller);
    for (const [key, entry] of objects) builder.add(key, entry);
    for (const prefix of prefixes) builder.add(prefix);
    exists ||= objects.length + prefixes.length > 0;
    token = next;
  } while (token);
  if (!exists) throw missingFolderError(path);
  return builder.listings.get('') as Listing;
}

/** Returns the outermost folder on the way to `folder` that is not to be entered, if there is one. */
function findSkipped(folder: string, enters: (relative: string) => boolean): string | undefined {
  let path = '';
  for (const name of folder === '' ? [] : folder.split('/'))
    if (!enters((path = joinPath(path, name)))) return path;
  return undefined;
}

/** Lists all that is below a folder, with one request for each thousand objects. See `Session.listTree`. */
export async function listTree(
  api: S3Api,
  path: string,
  enters: (relative: string) => boolean,
  caller: CallContext,
): Promise<Map<string, Listing>> {
  const Prefix = prefixOf(path);
  const builder = new FolderBuilder(Prefix);
  const jumpedOver = new Set<string>();
  let exists = Prefix === '';
  for (let position: PageRequest | undefined = {}; position;) {
    const { objects, next } = await listPage(api, { Prefix, ...position }, `list ${path}`, caller);
    let lastFolder = '';
    for (const [key, entry] of objects) lastFolder = builder.add(key, entry);
    exists ||= objects.length > 0;
    // A folder that is left out, such as a trash, may be far larger than the rest. So go on after it.
    const skipped = findSkipped(lastFolder, enters);
    if (!next) position = undefined;
    else if (skipped === undefined || jumpedOver.has(skipped) || api.isDirectoryBucket)
      position = { ContinuationToken: next };
    else {
      jumpedOver.add(skipped);
      position = { StartAfter: `${Prefix}${skipped}/${LAST_CHARACTER}` };
    }
  }
  if (!exists) throw missingFolderError(path);
  return builder.listings;
}
