// The engine's operations on single files and folders. Unlike a transfer, they need no queue and no journal.
import { TowlineError, unlessRefused } from '../errors/error.js';
import type { EngineClient } from './engine-client.js';
import { isSameVersion } from './file-version.js';
import type { FolderCache } from './folder-cache.js';
import { describeSite, isLocal, parentOf, type Place, type Site } from './place.js';
import type { PoolClient } from './pools/pool-client.js';
import { joinChunks, warnOfNewVersion, type LoadKind, type Session } from './protocols/session.js';
import { contentFingerprint } from './transfer/digest.js';
import { removeIfThere } from './transfer/partial/journal.js';
import { replaceByRename, tryHardLink } from './transfer/partial/replace-by-rename.js';
import { loadFor } from './transfer/sizes.js';
import { emptyPrefixEntry, listFolder } from './walk.js';

type FileOperations = Pick<
  EngineClient,
  | 'stat'
  | 'list'
  | 'makeFolder'
  | 'removeFolder'
  | 'realPlace'
  | 'digest'
  | 'touch'
  | 'remove'
  | 'rename'
  | 'replace'
  | 'hardLink'
  | 'capabilities'
  | 'originalTime'
  | 'readAll'
  | 'chmod'
  | 'quote'
  | 'read'
  | 'logIn'
>;

const rejectUnsupported = (site: Site, what: string): Promise<never> =>
  Promise.reject(new TowlineError('unsupported', `${describeSite(site)} has no ${what}`));

/** Reads the first chunk in advance, so that a failure to open the file is thrown before the consumer starts. */
async function prefetchFirstChunk(chunks: AsyncIterable<Buffer>): Promise<AsyncIterable<Buffer>> {
  const iterator = chunks[Symbol.asyncIterator]();
  let first: IteratorResult<Buffer> | undefined = await iterator.next();
  const next = (): Promise<IteratorResult<Buffer>> => {
    const result = first;
    first = undefined;
    return result ? Promise.resolve(result) : iterator.next();
  };
  return { [Symbol.asyncIterator]: () => ({ next, return: iterator.return?.bind(iterator) }) };
}

export function createFileOperations(poolClient: PoolClient, folders: FolderCache): FileOperations {
  const { caller } = poolClient;
  const makeFolder = (folder: Place): Promise<void> => folders.ensure(poolClient, folder);
  const useWithRetry = <T>(site: Site, load: LoadKind, work: (session: Session) => Promise<T>): Promise<T> =>
    poolClient.withRetry(site, () => poolClient.use(site, load, work));
  return {
    stat: async (place) =>
      (await poolClient.withRetry(place.site, () => poolClient.stat(place))) ?? emptyPrefixEntry(place),
    list: (folder) => listFolder(poolClient, folder),
    makeFolder: (folder, { staysEmpty } = {}) => {
      folders.forget(folder);
      return poolClient.withRetry(folder.site, () =>
        staysEmpty ? folders.ensureEmpty(poolClient, folder) : makeFolder(folder),
      );
    },
    removeFolder: (folder) => poolClient.withRetry(folder.site, () => folders.remove(poolClient, folder)),
    realPlace: async ({ site, path }) => ({
      site,
      path: await useWithRetry(site, 'query', (session) => session.realPath(path, caller)),
    }),
    digest: ({ site, path }, entry, length) =>
      useWithRetry(site, loadFor(entry.size ?? 0), (session) =>
        contentFingerprint(session, path, entry, caller, length),
      ),
    touch: (place) =>
      poolClient.withRetry(place.site, async () => {
        // A write-only account may not be allowed to check whether the file exists, or to create its folder. Ignore
        // both refusals and try to write the file.
        if (await unlessRefused(poolClient.stat(place))) return;
        await unlessRefused(makeFolder(parentOf(place)));
        await poolClient.use(place.site, 'small', (session) =>
          session.write(place.path, [], { offset: 0, size: 0 }, caller),
        );
      }),
    remove: ({ site, path }, seen) => {
      let tries = 0;
      return useWithRetry(site, 'query', async (session) => {
        const now =
          seen?.type === 'file' && tries++ > 0 ? await unlessRefused(session.stat(path, caller)) : undefined;
        if (seen && now && !isSameVersion(seen, now)) return warnOfNewVersion(path, caller);
        return removeIfThere(session, path, caller, seen?.version);
      });
    },
    rename: async ({ site, path }, to) => {
      await poolClient.use(site, 'query', (session) => session.rename(path, to, caller));
      folders.forgetAll();
    },
    replace: (replacement) => replaceByRename(poolClient, replacement),
    hardLink: (place, path) => tryHardLink(poolClient, place, path),
    capabilities: (site) => poolClient.withRetry(site, () => poolClient.capabilities(site)),
    originalTime: async (place) =>
      (await poolClient.withRetry(place.site, () => poolClient.origin(place)))?.modified,
    readAll: ({ site, path }, entry) =>
      useWithRetry(site, loadFor(entry.size ?? 0), (session) =>
        joinChunks(session.read(path, { start: 0, expected: entry }, caller)),
      ),
    chmod: ({ site, path }, mode) =>
      useWithRetry(
        site,
        'query',
        (session) => session.chmod?.(path, mode, caller) ?? rejectUnsupported(site, 'modes'),
      ),
    quote: ({ site, path }, commands) =>
      poolClient.use(site, 'bulk', (session) =>
        (session.quote?.(path, commands, caller) ?? rejectUnsupported(site, 'raw commands')).finally(() => {
          session.destroy();
          folders.forgetAll();
        }),
      ),
    read: ({ site, path }, entry, consume) =>
      poolClient.use(site, loadFor(entry.size ?? Infinity), async (session) =>
        consume(await prefetchFirstChunk(session.read(path, { start: 0, expected: entry }, caller))),
      ),
    logIn: (site) =>
      poolClient.use(site, 'query', async (session) => {
        const statResult = session.stat(site.root || '/', caller);
        // HTTP and the local disk have no login step, so a refused stat means that the check failed. With FTP and
        // SFTP the login has already succeeded, and a write-only account may be refused the stat.
        await (site.scheme.startsWith('http') || isLocal({ site, path: '' })
          ? statResult
          : unlessRefused(statResult));
      }),
  };
}
