import { Mutex } from 'async-mutex';
import { toTowlineError, hasCode, TowlineError } from '../errors/error.js';
import { DAY } from '../time/zone.js';
import { callWithRetry, uploadWithRetry, type ApiCall } from './api-call.js';
import { Throttle } from './bandwidth.js';
import type { EngineClient } from './engine-client.js';
import { createFileOperations } from './file-operations.js';
import { FolderCache } from './folder-cache.js';
import {
  type BandwidthWindow,
  type CallContext,
  describePlace,
  placeInside,
  isLocal,
  siteOrigin,
  type Place,
  placeKey,
  type Site,
} from './place.js';
import { ConnectionPools, type Requester, type ProxyRouting } from './pools/connection-pools.js';
import { PoolClient } from './pools/pool-client.js';
import type { ConnectionPermits } from './pools/pool.js';
import type { ApiResponse } from './protocols/api-request.js';
import type { ServerMemory } from './protocols/capabilities.js';
import { PROTOCOLS } from './protocols/registry.js';
import type { TrustStore } from './protocols/trust.js';
import { TransferQueue } from './transfer-queue.js';
import { FileTransfer } from './transfer/file-transfer.js';
import { hasSavedCopy, rescueDownload, checkRescueFolder } from './transfer/mailbox/rescue-folder.js';
import { saveUndelivered } from './transfer/mailbox/save-undelivered.js';
import {
  discardPartial,
  clearDeliveryId,
  isVisibleWhileWritten,
  usesFinalName,
  type PartialFile,
  type PartialJournal,
} from './transfer/partial/journal.js';
import { UploadNaming } from './transfer/partial/upload-naming.js';
import type { TransferRecorder, TransferRequest, TransferResult } from './transfer/request.js';
import { walk, type WalkOptions } from './walk.js';

export type { FetchedDocument, CacheValidators } from './protocols/http/fetch-document.js';
export type { EngineClient } from './engine-client.js';
export type { ServerFact, ServerMemory } from './protocols/capabilities.js';
export { UntrustedError, type ServerIdentity, type TrustStore } from './protocols/trust.js';
export type { PartialFile, PartialJournal } from './transfer/partial/journal.js';

/** The connection limit, bandwidth limit and proxy that apply to all sites together. */
export interface EngineLimits extends ProxyRouting {
  readonly connections: number;
  readonly bandwidth?: readonly BandwidthWindow[];
}

export const ENGINE_DEFAULTS: EngineLimits = { connections: 12 };

/** The persistent state that the engine needs, which outlives the process. */
export interface EngineStorage {
  readonly trust: TrustStore;
  readonly journal: PartialJournal;
  readonly serverMemory: (site: Site) => ServerMemory;
  /**
   * The folder that keeps a downloaded file if the file could not be delivered and its source server allows only
   * one download.
   */
  readonly rescueFolder: string;
}

/**
 * How long an abandoned partial file is kept, in case its transfer is tried again. The time depends on whether the
 * file may already have been delivered, can be resumed, or neither.
 */
const PARTIAL_RETENTION_MS = { mayHaveArrived: 30 * DAY, resumable: DAY, other: 10 * 60_000 };

function retentionMsFor({ deliveryId, resumable }: PartialFile): number {
  // The file may already have reached its destination. Keep the journal's record of this partial file, because that
  // record may be the only thing that prevents a second delivery.
  if (deliveryId !== undefined) return PARTIAL_RETENTION_MS.mayHaveArrived;
  return resumable ? PARTIAL_RETENTION_MS.resumable : PARTIAL_RETENTION_MS.other;
}

/** Runs all the transfers and file operations of a process, over shared connection pools. */
export class Engine {
  readonly queue = new TransferQueue();
  private readonly pools: ConnectionPools;
  private readonly folders = new FolderCache();
  private readonly overallThrottle = new Throttle();
  private readonly throttles = new Map<string, Throttle>();
  private readonly namings = new Map<string, UploadNaming>();
  private readonly destinationLocks = new Map<string, Mutex>();

  constructor(private readonly storage: EngineStorage) {
    this.pools = new ConnectionPools(storage.trust, storage.serverMemory);
    this.configure(ENGINE_DEFAULTS);
  }

  configure({ connections, bandwidth, proxy, direct }: EngineLimits): void {
    this.pools.setRouting({ proxy, direct });
    this.pools.limit = connections;
    this.overallThrottle.configure(bandwidth);
  }

  /**
   * Makes each site's connection limit count the connections of other processes too. Call this before the first
   * connection is opened.
   */
  shareConnections(permits: ConnectionPermits): void {
    this.pools.permits = permits;
  }

  /** The current bandwidth limit for all transfers together, in bytes per second. */
  get speedLimit(): number {
    return this.overallThrottle.limit;
  }

  /**
   * Creates a client for file operations. The operations get their priority from `requester`, and their abort
   * signal and log from `caller`.
   */
  client(requester: Requester, caller: CallContext): EngineClient {
    const poolClient = new PoolClient(this.pools, requester, caller);
    return {
      ...createFileOperations(poolClient, this.folders),
      caller,
      hasSavedCopy: (place, entry) => hasSavedCopy(this.storage.rescueFolder, place, entry),
      saveCopy: (source, entry, download) =>
        saveUndelivered(poolClient, this.storage.rescueFolder, { source, entry, download }),
      walk: async (folder, options) => walk(poolClient, folder, await this.withoutPartials(folder, options)),
      transfer: (request, record) => this.transfer(request, requester, poolClient, record),
      fetch: async (request) =>
        (await import('./protocols/http/fetch-document.js')).fetchDocument(
          { ...request, site: this.pools.applyProxy(request.site) },
          this.storage.trust,
          caller,
        ),
      withPlannedFiles: (entries, work) =>
        this.queue.withPlannedFiles(
          entries.length,
          entries.reduce((sum, { size }) => sum + (size ?? 0), 0),
          work,
        ),
      findHalfWrittenFiles: async () => {
        const inPlace = (await this.storage.journal.listUnowned()).filter(({ partial }) =>
          isVisibleWhileWritten(partial),
        );
        return new Set(inPlace.map(({ partial }) => partial.key));
      },
      partialNaming: ({ site, path }) => this.namingFor(site).forFolder(path),
      post: async (request) =>
        (await import('./protocols/http/post.js')).postNotification(
          { ...request, site: this.pools.applyProxy(request.site) },
          this.storage.trust,
          caller,
        ),
      call: (call) => this.call(call, requester, poolClient),
      withSignal: (signal, onTransfer) => this.client({ ...requester, onTransfer }, { ...caller, signal }),
      warmUp: (site) => poolClient.warmUp(site),
      verifyServerIdentity: (site) => this.verifyServerIdentity(site, caller),
      testSite: async (site, { write = false } = {}) => {
        const { trust, serverMemory } = this.storage;
        const { testConnection } = await import('./site-test/connection-test.js');
        return testConnection(
          await this.resolveSite(site),
          { trust, memory: serverMemory(site), write },
          caller,
        );
      },
    };
  }

  /** Deletes partial files that no transfer has resumed within their retention time. */
  async removeAbandonedPartials(
    siteById: (id: string) => Site | undefined,
    caller: CallContext,
    now = Date.now(),
  ): Promise<void> {
    const { journal } = this.storage;
    const poolClient = new PoolClient(this.pools, { owner: '', priority: 0 }, caller);
    await checkRescueFolder(this.storage.rescueFolder, caller, now);
    for (const { partial: seen, savedAt } of await journal.listUnowned()) {
      const site = siteById(seen.site);
      if (!site || isVisibleWhileWritten(seen) || this.destinationLocks.has(seen.key)) continue;
      if (now - savedAt < retentionMsFor(seen)) continue;
      const release = await this.lockDestination(seen.key);
      try {
        const partial = await journal.take(seen.key, (all) => all.find(({ id }) => id === seen.id));
        if (partial?.id !== seen.id) continue;
        await clearDeliveryId(partial, journal);
        await rescueDownload(partial, this.storage.rescueFolder, caller);
        await poolClient.use(site, 'query', (session) => discardPartial(session, partial, caller));
        await journal.forget(partial);
        caller.inform(`Removed the abandoned partial file ${describePlace({ site, path: partial.path })}.`);
      } catch (error) {
        caller.trace(`! ${toTowlineError(error).message}`);
      } finally {
        release();
      }
    }
  }

  close(): Promise<void> {
    return this.pools.close();
  }

  private async verifyServerIdentity(site: Site, caller: CallContext): Promise<void> {
    const stopBeforeLogin = new TowlineError('canceled', 'The server is trusted');
    const { trust, serverMemory } = this.storage;
    const connectOptions = {
      trust,
      quirks: serverMemory(site),
      mayLogIn: () => Promise.reject(stopBeforeLogin),
      loggedIn: () => undefined,
    };
    const s3 = site.s3 && { ...site.s3, accessKey: 'none', secretKey: 'none', sessionToken: undefined };
    try {
      const session = await PROTOCOLS[site.scheme].connect(
        { ...this.pools.applyProxy(site), key: undefined, password: undefined, headers: undefined, s3 },
        connectOptions,
        caller,
      );
      // An HTTP session has no login step and connects only on its first request, so send a request.
      await session.stat('/', caller).finally(() => session.destroy());
    } catch (error) {
      if (error !== stopBeforeLogin && !hasCode(error, 'login-refused', 'wrong-region')) throw error;
    }
  }

  /**
   * Returns the site with the engine's proxy applied, and with any ssh config alias resolved to the real host and
   * user.
   */
  private async resolveSite(site: Site): Promise<Site> {
    const { resolveSshSite } = await import('./protocols/sftp/ssh-config/alias.js');
    return resolveSshSite(this.pools.applyProxy(site), this.storage.trust);
  }

  private transfer(
    request: TransferRequest,
    { owner, priority, run, onTransfer }: Requester,
    poolClient: PoolClient,
    record?: TransferRecorder,
  ): Promise<TransferResult> {
    const { source, target, entry } = request;
    const about = {
      owner,
      run,
      source: describePlace(source),
      target: describePlace(target),
      size: entry.size,
    };
    return this.queue.track(about, priority, poolClient.caller.signal, async (transfer) => {
      const onTransferEnd = onTransfer?.(transfer);
      const locks = new Map([[placeKey(target), this.lockDestination(placeKey(target))]]);
      const reserve = (place: Place): boolean => {
        const key = placeKey(place);
        if (!this.destinationLocks.has(key)) locks.set(key, this.lockDestination(key));
        return locks.has(key);
      };
      try {
        await locks.get(placeKey(target));
        const dependencies = {
          journal: this.storage.journal,
          folders: this.folders,
          throttles: this.throttlesFor(source, target),
          naming: this.namingFor(target.site),
          reserve,
          rescueFolder: this.storage.rescueFolder,
        };
        return await new FileTransfer(request, transfer, dependencies).run(poolClient, record);
      } finally {
        onTransferEnd?.();
        for (const release of locks.values()) (await release)();
      }
    });
  }

  private call(
    call: ApiCall,
    { owner, priority, run, onTransfer }: Requester,
    poolClient: PoolClient,
  ): Promise<ApiResponse> {
    const { site, upload } = call;
    if (!upload) return callWithRetry(poolClient, call);
    const about = { ...upload.about, owner, run, size: upload.entry.size };
    const throttles = this.throttlesFor(upload.place, { site, path: '' });
    return this.queue.track(about, priority, poolClient.caller.signal, (transfer) => {
      const onTransferEnd = onTransfer?.(transfer);
      return uploadWithRetry(poolClient, call, upload, transfer, throttles).finally(onTransferEnd);
    });
  }

  private namingFor(site: Site): UploadNaming {
    const key = JSON.stringify([siteOrigin(site), site.atomic, site.partialName?.text]);
    const naming = this.namings.get(key) ?? new UploadNaming(site, this.storage.serverMemory(site));
    this.namings.set(key, naming);
    return naming;
  }

  /**
   * Returns `options` (for listing a folder tree), changed to skip files that Towline has not finished writing.
   * Names that end in ".towline-part" are already skipped by the filter. An unfinished file can also be named
   * "NAME.filepart", or follow the site's `partial_name` setting. This method finds such files in the journal.
   */
  private async withoutPartials(folder: Place, options: WalkOptions): Promise<WalkOptions> {
    const { site } = folder;
    if (!site.partialName && this.namingFor(site).forFolder(folder.path) !== 'filepart') return options;
    const partials = (await this.storage.journal.listUnowned()).map(({ partial }) => partial);
    const paths = new Set(
      partials.flatMap((partial) =>
        partial.site === site.id && !usesFinalName(partial) ? partial.path : [],
      ),
    );
    const only = (relative: string): boolean =>
      !paths.has(placeInside(folder, relative).path) && options.only?.(relative) !== false;
    return paths.size === 0 ? options : { ...options, only };
  }

  /** Locks a destination path so that only one transfer writes to it at a time. Resolves with the unlock function. */
  private async lockDestination(key: string): Promise<() => void> {
    const mutex = this.destinationLocks.get(key) ?? new Mutex();
    this.destinationLocks.set(key, mutex);
    const unlock = await mutex.acquire();
    return () => {
      unlock();
      if (!mutex.isLocked()) this.destinationLocks.delete(key);
    };
  }

  /**
   * Returns the bandwidth throttles for a transfer: those of the source and destination sites, plus the overall
   * throttle. A copy from local disk to local disk is exempt from the overall throttle.
   */
  private throttlesFor(...ends: Place[]): Throttle[] {
    const throttles = ends.map(({ site }) => {
      const throttle = this.throttles.get(site.id) ?? new Throttle();
      this.throttles.set(site.id, throttle);
      throttle.configure(site.bandwidth);
      return throttle;
    });
    return [...new Set(ends.every(isLocal) ? throttles : [this.overallThrottle, ...throttles])];
  }
}
