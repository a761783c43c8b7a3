import { Mutex } from 'async-mutex';
import { MAX_TIMER_MS, withChildSignal } from '../../async/abort.js';
import { markHandled } from '../../async/parallel.js';
import { toTowlineError, hasCode, TowlineError } from '../../errors/error.js';
import { applyServerMemory, type Capabilities, type ServerMemory } from '../protocols/capabilities.js';
import { PROTOCOLS } from '../protocols/registry.js';
import { FULL_LOAD, type CallContext, type LoadKind, type Session } from '../protocols/session.js';
import { siteOrigin, type Site } from '../protocols/site.js';
import type { TrustStore } from '../protocols/trust.js';
import { OpenFileLimit } from './open-file-limit.js';
import { StatBatches } from './stat-batches.js';

const KEEP_ALIVE_MS = 20_000;
/** After a server refuses an extra connection, the pool keeps its lowered connection limit for this long. */
const LOWERED_LIMIT_MS = 60_000;
/**
 * After a refused login, no login is tried for this long, so that many waiting files do not get the account locked.
 */
const REFUSED_LOGIN_BACKOFF_MS = 10_000;
const FAILED_CONNECT_BACKOFF_MS = 200;
/** A server counts as unresponsive if connecting takes longer than this, and twice as long as it took last time. */
const SLOW_CONNECT_MS = 3000;

/**
 * Thrown when the connection that was assigned to a request did not open, to make `ConnectionPools.acquire` try
 * again. A second try may work because the pool has other connections, or because the pool has just learned one of
 * the server's limits.
 */
export const RETRY_ACQUIRE = new TowlineError('fallback', 'The connection was not needed after all');

/** A semaphore shared between processes, which makes a site's connection limit apply to all of them together. */
export interface ConnectionPermits {
  /**
   * Takes a permit for one connection, and resolves with the function that releases the permit. If no permit is
   * free, waits for one until the `wait` signal aborts. Without a `wait` signal, resolves with undefined instead of
   * waiting. `onWanted` is called when someone else is waiting for a permit.
   */
  acquire(
    name: string,
    limit: number,
    wait: AbortSignal | undefined,
    onWanted: () => void,
  ): Promise<(() => Promise<void>) | undefined>;
}

/**
 * How long to wait for permission to open a connection (see `ConnectionPermits`) before starting over. Without a
 * timeout, two processes that copy between the same two servers could deadlock: each holds the last permit for one
 * server, and waits for a permit for the other server.
 */
const PERMIT_WAIT_MS = 10_000;
const NO_PERMIT_BACKOFF_MS = 1500;
/** How long a busy pool may keep its last connection while another process is waiting for a permit. */
const FAIR_TURN_MS = 5000;

/**
 * One connection of a pool. The record exists from the moment that the pool starts to open it, before there is a
 * session.
 */
export interface PooledConnection {
  readonly pool: Pool;
  readonly ready: Promise<Session>;
  readonly connecting: AbortController;
  session?: Session;
  /** How much of this connection's capacity its operations are using, from 0 (idle) to `FULL_LOAD`. */
  load: number;
  /** If true, the connection gets no new work and is closed once idle, to make room for another site or process. */
  draining: boolean;
  idleTimers: NodeJS.Timeout[];
  permit?: { readonly since: number; readonly release: () => Promise<void> };
}

/**
 * The pool of connections to one account on one server. It opens and closes them, and learns how many the server
 * accepts.
 */
export class Pool {
  readonly connections = new Set<PooledConnection>();
  /**
   * The number of operations that have succeeded. It shows whether progress is being made on a server that keeps
   * disconnecting.
   */
  successes = 0;
  /** Set if the protocol can look up several files in one request. */
  readonly statBatches: StatBatches | undefined;
  private readonly fileLimit: OpenFileLimit;
  private declaredCapabilities: Capabilities | undefined;
  private readonly limits = new Map<string, number>();
  private readonly loginMutex = new Mutex();
  private readonly permitMutex = new Mutex();
  private loginWorks = false;
  /** When each connection that is still being opened began to connect. */
  private readonly connectStarts = new Set<{ readonly time: number }>();
  private lastConnectMs = 0;
  private loweredLimit = { connections: Infinity, until: 0 };
  private failure: { error: TowlineError; until: number } | undefined;

  constructor(
    private site: Site,
    readonly memory: ServerMemory,
    private readonly trust: TrustStore,
    private readonly onChange: () => void,
    private readonly permits?: ConnectionPermits,
  ) {
    this.fileLimit = new OpenFileLimit(memory);
    this.statBatches = PROTOCOLS[site.scheme].batchesStats ? new StatBatches() : undefined;
  }

  get isRemote(): boolean {
    return this.site.scheme !== 'local';
  }

  /** The server's capabilities, or undefined until the first connection has been made. */
  get capabilities(): Capabilities | undefined {
    return (
      this.declaredCapabilities &&
      applyServerMemory(this.declaredCapabilities, this.memory, this.site.pipeline)
    );
  }

  get maySupportRanges(): boolean {
    return this.capabilities?.ranges ?? (this.site.pipeline && PROTOCOLS[this.site.scheme].maySupportRanges);
  }

  /** The limit on open files, or undefined if only the number of connections limits them. */
  get openFiles(): OpenFileLimit | undefined {
    const isLimited = this.declaredCapabilities ? !this.declaredCapabilities.manyOpenFiles : this.isRemote;
    return isLimited ? this.fileLimit : undefined;
  }

  /**
   * How many connections the pool may have now. If several sites share the pool, the lowest of their limits
   * applies.
   */
  get limit(): number {
    const loweredLimit =
      performance.now() < this.loweredLimit.until ? this.loweredLimit.connections : Infinity;
    return this.isRemote ? Math.min(loweredLimit, ...this.limits.values()) : 1;
  }

  get recentFailure(): TowlineError | undefined {
    return this.failure && performance.now() < this.failure.until ? this.failure.error : undefined;
  }

  /** True if the pool has no working connection, and has been trying to open one for unusually long. */
  get isUnresponsive(): boolean {
    const [first] = this.connectStarts;
    return (
      first !== undefined &&
      performance.now() - first.time > Math.max(SLOW_CONNECT_MS, 2 * this.lastConnectMs) &&
      ![...this.connections].some(({ session }) => session && !session.closed)
    );
  }

  /**
   * True if the pool was made for a single URL and is no longer in use, so it can be discarded. Unused pools would
   * otherwise pile up, because each podcast episode gets its own pool.
   */
  get isDisposable(): boolean {
    return this.site.link !== undefined && this.connections.size === 0 && !this.recentFailure;
  }

  /** Registers a site that uses this pool, along with its connection limit. */
  addSite(site: Site): void {
    this.site = site;
    this.limits.set(site.id, site.connections);
  }

  weightOf(load: LoadKind): number {
    const oneAtATime = !this.site.pipeline || this.memory.has('no-pipeline');
    return oneAtATime && this.isRemote ? FULL_LOAD : PROTOCOLS[this.site.scheme].loads[load];
  }

  /** Removes dead connections, and closes idle ones that are draining or over the limit. */
  prune(): void {
    for (const connection of this.connections) {
      const surplus = connection.load === 0 && (connection.draining || this.connections.size > this.limit);
      if (connection.session?.closed || surplus) void this.close(connection);
    }
  }

  open(caller: CallContext): PooledConnection {
    const connecting = new AbortController();
    const connect = (): Promise<Session> => this.connect({ ...caller, signal: connecting.signal });
    const needsPermit = this.permits && this.isRemote && !this.site.link;
    const ready = (
      needsPermit
        ? this.permitMutex.runExclusive(() => this.obtainPermit(connection)).then(connect)
        : connect()
    ).then(
      (session) => {
        if (!this.connections.has(connection)) session.destroy();
        this.declaredCapabilities = session.capabilities;
        this.onChange();
        return (connection.session = session);
      },
      (error: unknown) => Promise.reject(this.handleConnectError(connection, toTowlineError(error), caller)),
    );
    const connection: PooledConnection = {
      pool: this,
      ready: markHandled(ready),
      connecting,
      load: 0,
      draining: false,
      idleTimers: [],
    };
    this.connections.add(connection);
    return connection;
  }

  /**
   * Adds to a connection's load, or subtracts if `weight` is negative. An idle connection gets keep-alives until
   * its idle timeout closes it.
   */
  addLoad(connection: PooledConnection, weight: number): void {
    connection.load += weight;
    for (const timer of connection.idleTimers.splice(0)) clearTimeout(timer);
    if (connection.load > 0 || !this.isRemote || !this.connections.has(connection)) return;
    connection.idleTimers = [
      setInterval(
        () => connection.session?.keepAlive?.(),
        Math.min(KEEP_ALIVE_MS, this.site.idle / 3),
      ).unref(),
      setTimeout(
        () => void this.close(connection).then(this.onChange),
        Math.min(this.site.idle, MAX_TIMER_MS),
      ).unref(),
    ];
  }

  async close(connection: PooledConnection): Promise<void> {
    this.connections.delete(connection);
    for (const timer of connection.idleTimers.splice(0)) clearTimeout(timer);
    connection.connecting.abort(RETRY_ACQUIRE);
    await connection.session?.close();
    await connection.permit?.release();
  }

  /**
   * Gets a permit for a new connection. Permits enforce a site's connection limit across processes. If no permit is
   * free, this method waits only when the pool holds no other permit, because one connection is enough to make
   * progress.
   */
  private async obtainPermit(connection: PooledConnection): Promise<void> {
    const permitCount = [...this.connections].filter(({ permit, draining }) => permit && !draining).length;
    const release = await withChildSignal(connection.connecting.signal, async (waiting) => {
      const timer = setTimeout(() => waiting.abort(RETRY_ACQUIRE), PERMIT_WAIT_MS * (1 + Math.random()));
      const limit = Math.min(...this.limits.values());
      return this.permits
        ?.acquire(siteOrigin(this.site), limit, permitCount === 0 ? waiting.signal : undefined, () =>
          this.yieldPermit(),
        )
        .finally(() => clearTimeout(timer));
    });
    if (release) connection.permit = { since: performance.now(), release };
    else this.loweredLimit = { connections: permitCount, until: performance.now() + NO_PERMIT_BACKOFF_MS };
    if (!release || !this.connections.has(connection)) throw RETRY_ACQUIRE;
  }

  /**
   * Marks one connection to be closed, so that another process can open a connection to this site. If the pool has
   * only one connection, that connection is marked only when it is idle or has held its permit for `FAIR_TURN_MS`.
   */
  private yieldPermit(): void {
    const withPermits = [...this.connections].filter(({ permit }) => permit).sort((a, b) => a.load - b.load);
    const [connection] = withPermits;
    if (!connection || withPermits.some(({ draining }) => draining)) return;
    connection.draining =
      connection.load === 0 ||
      withPermits.length > 1 ||
      performance.now() - (connection.permit?.since ?? 0) > FAIR_TURN_MS;
    this.onChange();
  }

  private async connect(caller: CallContext): Promise<Session> {
    let loginLock: Promise<() => void> | undefined;
    let isReleased = false;
    const releaseLoginLock = (): void => {
      if (!isReleased) void loginLock?.then((unlock) => unlock());
      isReleased = true;
    };
    const mayLogIn = async (): Promise<void> => {
      if (!this.loginWorks && !isReleased) await (loginLock ??= this.loginMutex.acquire());
      if (this.loginWorks) releaseLoginLock();
      else if (hasCode(this.recentFailure, 'login-refused')) throw RETRY_ACQUIRE;
    };
    const loggedIn = (): void => {
      this.loginWorks = true;
      releaseLoginLock();
    };
    const start = { time: performance.now() };
    this.connectStarts.add(start);
    try {
      const { trust, memory: quirks } = this;
      const session = await PROTOCOLS[this.site.scheme].connect(
        this.site,
        { trust, quirks, mayLogIn, loggedIn },
        caller,
      );
      this.lastConnectMs = performance.now() - start.time;
      return session;
    } finally {
      this.connectStarts.delete(start);
      // Release the login mutex on a later tick, so that `handleConnectError` records a failure before the next
      // connection tries to log in.
      setImmediate(releaseLoginLock);
    }
  }

  /**
   * Records a failure to connect, and returns the error to give to the operations that were waiting for the
   * connection.
   */
  private handleConnectError(
    connection: PooledConnection,
    error: TowlineError,
    caller: CallContext,
  ): TowlineError {
    this.connections.delete(connection);
    void connection.permit?.release();
    if (error === RETRY_ACQUIRE) return error;
    caller.trace(`! ${error.message}`);
    if (error.code === 'fallback') return RETRY_ACQUIRE;

    // A server that has too many connections may refuse a new one with almost any error, even "wrong password". If
    // the pool's other connections work, assume that the server's connection limit has been reached.
    const others = [...this.connections].filter((other) => !other.session?.closed);
    const othersWork =
      this.loginWorks && others.some((other) => other.session || error.code === 'login-refused');
    if (othersWork || (error.code === 'too-many-connections' && others.length > 0)) {
      this.loweredLimit = { connections: others.length, until: performance.now() + LOWERED_LIMIT_MS };
      return RETRY_ACQUIRE;
    }
    this.loweredLimit.until = 0;
    this.loginWorks = false;
    const pause = error.code === 'login-refused' ? REFUSED_LOGIN_BACKOFF_MS : FAILED_CONNECT_BACKOFF_MS;
    this.failure = { error, until: performance.now() + pause };
    return error;
  }
}
