import { TowlineError, unlessRefused } from '../errors/error.js';
import { describePlace, parentOf, placeKey, type Place } from './place.js';
import type { PoolClient } from './pools/pool-client.js';

/** Another program may delete a folder at any time, so the cache expires after this long. */
const CACHE_TTL_MS = 10_000;

export const fileInTheWayError = (folder: Place): TowlineError =>
  new TowlineError('in-the-way', `Cannot make the folder ${describePlace(folder)}: a file has that name`);

/**
 * Creates and deletes folders. It caches which folders exist, so that many files going to one folder cause only one
 * check.
 */
export class FolderCache {
  private readonly cache = new Map<string, { made: Promise<void>; poolClient: PoolClient }>();
  private clearedAt = performance.now();

  /** Creates the folder and its parents if they are missing. Concurrent calls for one folder share the work. */
  async ensure(poolClient: PoolClient, folder: Place): Promise<void> {
    if (folder.path === '' || folder.path === '/') return;
    if (performance.now() - this.clearedAt > CACHE_TTL_MS) {
      this.cache.clear();
      this.clearedAt = performance.now();
    }
    const key = placeKey(folder);
    const creation = this.cache.get(key) ?? { made: this.create(poolClient, folder), poolClient };
    this.cache.set(key, creation);
    try {
      await creation.made;
    } catch (error) {
      if (this.cache.get(key) === creation) this.cache.delete(key);
      // Concurrent callers share one attempt to create the folder. If another caller started the attempt and was then
      // canceled, start a new attempt.
      if (creation.poolClient === poolClient || !creation.poolClient.caller.signal.aborted) throw error;
      await this.ensure(poolClient, folder);
    }
  }

  /** Like `ensure`, for a folder that no file is going into. An object store needs a marker to keep such a folder. */
  async ensureEmpty(poolClient: PoolClient, folder: Place): Promise<void> {
    await this.ensure(poolClient, folder);
    if ((await poolClient.capabilities(folder.site)).folders || (await poolClient.stat(folder))) return;
    await poolClient.use(folder.site, 'query', (session) => session.mkdir(folder.path, poolClient.caller));
  }

  /**
   * Deletes a folder, and resolves with false if it is not empty. Servers report "not empty" in different ways, so
   * after a failure the folder is listed to find the cause.
   */
  async remove(poolClient: PoolClient, folder: Place): Promise<boolean> {
    const { site, path } = folder;
    this.forgetAll();
    try {
      await poolClient.use(site, 'query', (session) => session.rmdir(path, poolClient.caller));
      return true;
    } catch (error) {
      if (!(await poolClient.stat(folder))) return true;
      const { entries } = await poolClient.use(site, 'small', (session) =>
        session.list(path, poolClient.caller),
      );
      if (entries.length > 0) return false;
      throw error;
    }
  }

  forget(folder: Place): void {
    this.cache.delete(placeKey(folder));
  }

  forgetAll(): void {
    this.cache.clear();
  }

  /**
   * An object store needs no folder, and would take "a/b" beside a file "a". But some stores then hide one of the two,
   * and no disk could hold both.
   */
  private async assertNoFileInTheWay(poolClient: PoolClient, folder: Place): Promise<void> {
    const [existing] = await Promise.all([
      unlessRefused(poolClient.stat(folder)),
      this.ensure(poolClient, parentOf(folder)),
    ]);
    if (existing?.type === 'file') throw fileInTheWayError(folder);
  }

  private async create(poolClient: PoolClient, folder: Place): Promise<void> {
    if (!(await poolClient.capabilities(folder.site)).folders)
      return this.assertNoFileInTheWay(poolClient, folder);
    const existing = await poolClient.stat(folder);
    if (existing?.type === 'directory') return;
    if (existing) throw fileInTheWayError(folder);
    await this.ensure(poolClient, parentOf(folder));
    try {
      await poolClient.use(folder.site, 'query', (session) => session.mkdir(folder.path, poolClient.caller));
    } catch (error) {
      if ((await poolClient.stat(folder))?.type !== 'directory') throw error;
    }
  }
}
