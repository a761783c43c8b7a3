import { onAbort, sleep, withChildSignal } from '../../async/abort.js';
import { retryDelay } from '../../async/retry.js';
import { toTowlineError, hasCode, TowlineError } from '../../errors/error.js';
import { formatDuration } from '../../text/format.js';
import type { Place } from '../place.js';
import type { Capabilities, ServerMemory } from '../protocols/capabilities.js';
import { LocalSession } from '../protocols/local.js';
import {
  OpenRefusedError,
  type CallContext,
  type Entry,
  type LoadKind,
  type Session,
  type UploadOrigin,
} from '../protocols/session.js';
import { siteOrigin, type Site } from '../protocols/site.js';
import { waitOutThrottling } from '../protocols/throttling.js';
import type { ConnectionNeeds, ConnectionPools, Requester, SessionLease } from './connection-pools.js';
import type { Pool } from './pool.js';

/** How long a canceled operation has to stop by itself before its connection is destroyed. */
const GRACE_MS = 1500;
const MAX_FALLBACKS = 10;
/**
 * How many lost connections one operation may retry without counting them against its retry limit. A lost
 * connection is only exempt if other operations on the site have succeeded in the meantime.
 */
const MAX_UNCOUNTED_DISCONNECTS = 20;

const UNRESPONSIVE_CHECK_MS = 250;

/** The error of a request that did not wait for an unresponsive server. See `Requester.failsFast`. */
class UnresponsiveError extends TowlineError {
  constructor(site: Site) {
    super('timeout', `${siteOrigin(site)} has not answered yet`, {
      cure: 'The other destinations go on, and this one is tried again. If it keeps failing, run `towline site test`.',
    });
  }
}

const LOCAL_SESSION = new LocalSession();

/** Runs one caller's operations on sessions borrowed from the connection pools, and retries them. */
export class PoolClient {
  readonly localSession: Session = LOCAL_SESSION;

  constructor(
    private readonly pools: ConnectionPools,
    private readonly requester: Requester,
    readonly caller: CallContext,
  ) {}

  /** Returns a copy of this client with another abort signal, and optionally another priority. */
  withSignal(signal: AbortSignal, priority = this.requester.priority): PoolClient {
    return new PoolClient(this.pools, { ...this.requester, priority }, { ...this.caller, signal });
  }

  /** Returns the site's capabilities, connecting first if they are not known yet. */
  async capabilities(site: Site): Promise<Capabilities> {
    if (site.scheme === 'local') return LOCAL_SESSION.capabilities;
    const pool = this.pools.pool(site);
    return (
      pool.capabilities ??
      this.use(site, 'query', (session) => Promise.resolve(pool.capabilities ?? session.capabilities))
    );
  }

  maySupportRanges(site: Site): boolean {
    return this.pools.pool(site).maySupportRanges;
  }

  memory(site: Site): ServerMemory {
    return this.pools.pool(site).memory;
  }

  /** Returns how many connections the site may currently have. */
  connectionLimit(site: Site): number {
    return site.scheme === 'local' ? Infinity : Math.min(this.pools.pool(site).limit, this.pools.limit);
  }

  warmUp(site: Site): void {
    this.pools.warmUp(site, this.caller);
  }

  isSameAccount(a: Site, b: Site): boolean {
    return this.pools.pool(a) === this.pools.pool(b);
  }

  /** Borrows a session of the site for as long as `work` runs. */
  use<T>(site: Site, load: LoadKind, work: (session: Session) => Promise<T>): Promise<T> {
    // A local query finishes immediately, so it bypasses the pool instead of waiting behind local copies.
    if (site.scheme === 'local' && load === 'query') return work(LOCAL_SESSION);
    return this.withLease([site], load, ([session = LOCAL_SESSION]) => work(session));
  }

  /**
   * Borrows sessions for both ends of a copy at once. `work` must not request more connections, which could
   * deadlock.
   */
  usePair<T>(
    source: Site,
    target: Site,
    load: LoadKind,
    work: (from: Session, to: Session) => Promise<T>,
  ): Promise<T> {
    if (source.scheme === 'local') return this.use(target, load, (to) => work(LOCAL_SESSION, to));
    if (target.scheme === 'local') return this.use(source, load, (from) => work(from, LOCAL_SESSION));
    return this.withLease(
      [source, target],
      load === 'bulk' ? load : 'relay',
      ([from = LOCAL_SESSION, to = LOCAL_SESSION]) => work(from, to),
    );
  }

  stat({ site, path }: Place): Promise<Entry | undefined> {
    const batches = site.scheme === 'local' ? undefined : this.pools.pool(site).statBatches;
    return batches
      ? batches.stat(path, (work) => this.use(site, 'query', work), this.caller)
      : this.use(site, 'query', (session) => session.stat(path, this.caller));
  }

  /** See `Session.origin`. Resolves with undefined if the site stores nothing with a file. */
  origin({ site, path }: Place): Promise<UploadOrigin | undefined> {
    return this.use(site, 'query', async (session) => session.origin?.(path, this.caller));
  }

  /**
   * Runs `attempt`, and retries it according to the site's `retry` setting. The count of failures restarts when
   * `progress()` returns a higher number than before. The count also restarts when a connection is lost while other
   * operations on the site keep succeeding.
   */
  async withRetry<T>(site: Site, attempt: () => Promise<T>, progress: () => number = () => 0): Promise<T> {
    const { signal } = this.caller;
    const pool = this.pools.pool(site);
    let successesBefore = pool.successes;
    for (let failures = 0, fallbacks = 0, uncountedDisconnects = 0, bestProgress = 0; ;) {
      let error: TowlineError;
      try {
        signal.throwIfAborted();
        const result = await waitOutThrottling(attempt, this.caller);
        pool.successes++;
        return result;
      } catch (thrown) {
        signal.throwIfAborted();
        error = toTowlineError(thrown);
      }
      if (error instanceof UnresponsiveError) throw error;
      if (error.code === 'fallback' && ++fallbacks <= MAX_FALLBACKS) {
        this.caller.trace(`! ${error.message}`);
        continue;
      }
      const isUncounted =
        error.code === 'connection-lost' &&
        pool.successes > successesBefore &&
        uncountedDisconnects++ < MAX_UNCOUNTED_DISCONNECTS;
      successesBefore = pool.successes;
      failures = isUncounted || progress() > bestProgress ? 1 : failures + 1;
      bestProgress = Math.max(bestProgress, progress());
      const delay = error.retryable ? retryDelay(site.retry, failures, error.retryAfter) : undefined;
      // If the server asks for a wait longer than `maxDelay`, throw instead of sleeping here. The run of the rule
      // then does the waiting, so the user can see the delay.
      if (delay === undefined || (error.retryAfter ?? 0) > site.retry.maxDelay) throw error;
      // If the error affects the whole site, such as an unreachable server, write the retry message only to the trace
      // log. A warning would be repeated for every file. An error that persists is reported later, once.
      const log = error.wholeSite ? this.caller.trace : this.caller.warn;
      log(`${error.message}. Trying again in ${formatDuration(delay)}.`);
      await sleep(delay, signal);
    }
  }

  /**
   * Runs `work` on borrowed sessions. If the server refuses to open a file while others are open, retries with
   * fewer files open.
   */
  private async withLease<T>(
    sites: Site[],
    load: LoadKind,
    work: (sessions: Session[]) => Promise<T>,
  ): Promise<T> {
    for (const { fault } of sites) if (fault) throw new TowlineError(fault.code, fault.message, fault);
    let exclusive: Pool | undefined;
    for (let refusals = 1; ; refusals++) {
      const lease = await this.acquire(sites, { load, exclusive });
      try {
        const result = await this.runCancelable(lease, work);
        for (const slot of lease.slots.values()) slot.recordSuccess();
        return result;
      } catch (error) {
        if (hasCode(error, 'connection-lost'))
          for (const slot of lease.slots.values()) slot.recordConnectionLost();
        if (!(error instanceof OpenRefusedError)) throw error;
        const pool = this.pools.pool(error.site);
        const slot = lease.slots.get(pool);
        // A copy within one server opens two files, so it can exceed the server's limit on its own.
        const isCopyWithinServer =
          slot !== undefined && sites.length > 1 && this.isSameAccount(...(sites as [Site, Site]));
        if (!slot?.overlappedOthers && !isCopyWithinServer) {
          pool.openFiles?.allowGrowth();
          throw error.errorWhenAlone();
        }
        slot.recordRefusal();
        this.caller.trace(`! ${error.message}. Trying again with fewer files open`);
        // After a second refusal, retry with no other file open. That is the only way to tell a limit on open files
        // from a permission error.
        if (refusals > 1) exclusive = pool;
      } finally {
        lease.release();
      }
    }
  }

  private acquire(sites: Site[], needs: ConnectionNeeds): Promise<SessionLease> {
    const { pools, requester, caller } = this;
    if (!requester.failsFast) return pools.acquire(sites, needs, requester, caller);
    return withChildSignal(caller.signal, (waiting) => {
      const check = (): void => {
        const silent = sites.find((site) => pools.pool(site).isUnresponsive);
        if (silent) waiting.abort(new UnresponsiveError(silent));
      };
      check();
      waiting.signal.throwIfAborted();
      // The connection goes on opening without this request, so a server that is merely slow is ready for the retry.
      const timer = setInterval(check, UNRESPONSIVE_CHECK_MS);
      return pools
        .acquire(sites, needs, requester, { ...caller, signal: waiting.signal })
        .finally(() => clearInterval(timer));
    });
  }

  /** Runs `work`, and destroys its sessions if it does not stop soon after the caller cancels. */
  private async runCancelable<T>(lease: SessionLease, work: (sessions: Session[]) => Promise<T>): Promise<T> {
    let timer: NodeJS.Timeout | undefined;
    const removeListener = onAbort(this.caller.signal, () => {
      timer = setTimeout(() => lease.sessions.forEach((session) => session.destroy()), GRACE_MS);
    });
    try {
      return await work(lease.sessions);
    } finally {
      removeListener();
      clearTimeout(timer);
    }
  }
}
