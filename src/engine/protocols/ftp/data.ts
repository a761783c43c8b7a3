import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { connect as connectTls, createSecureContext, type SecureContext } from 'node:tls';
import { hasCode, TowlineError } from '../../../errors/error.js';
import { fromSystem } from '../../../errors/system.js';
import { formatDuration } from '../../../text/format.js';
import { onAbort } from '../../../time/abort.js';
import { awaitedLater, Turns } from '../../../time/turns.js';
import type { Caller, Chunks } from '../session.js';
import { describeSite, hostAndPort } from '../site.js';
import { Watchdog } from '../watchdog.js';
import type { Control } from './control.js';
import { isPositive, portIn, quoteReply, refusal, type Reply } from './replies.js';

export interface DataCommand {
  readonly command: string;
  readonly path: string;
  /** Completes "Cannot …". */
  readonly doing: string;
  /** A folder to enter first. Servers take the argument of LIST for a mask, so listings never have one. */
  readonly folder?: string;
  readonly offset?: number;
  readonly text?: boolean;
}

type Adopt = (socket: Socket) => void;

interface Dialler {
  dial(adopt: Adopt): Promise<Socket>;
  encrypt(plain: Socket, adopt: Adopt): Promise<Socket>;
}

/** How long a broken data connection waits for the control connection to tell why. */
const EXPLANATION_MS = 3000;

/** Opens the data connections of one control connection, one at a time. */
export class DataChannel {
  private readonly turns = new Turns();
  private readonly host: string;
  private secureContext: SecureContext | undefined;
  /** Where a refused upload may have left bytes, which a server that keeps listening would take for the next. */
  private taintedPort: number | undefined;

  constructor(
    private readonly control: Control,
    /** The fingerprint of the control connection's certificate, if it is encrypted. */
    private readonly certificate: string | undefined,
  ) {
    this.host = control.context.socket.remoteAddress ?? control.site.host;
  }

  /** Yields what the server sends, and returns its closing reply. */
  async *receive(request: DataCommand, caller: Caller): AsyncGenerator<Buffer, Reply> {
    const transfer = await this.begin(request, caller);
    try {
      const socket = await transfer.connected;
      const chunks = socket[Symbol.asyncIterator]() as AsyncIterator<Buffer>;
      for (let next; !(next = await transfer.watched(chunks.next())).done;) yield next.value;
      return await transfer.finish();
    } catch (error) {
      throw await transfer.explain(error);
    } finally {
      await transfer.end();
    }
  }

  async send(request: DataCommand, chunks: Chunks, caller: Caller): Promise<void> {
    const transfer = await this.begin(request, caller);
    try {
      const socket = await transfer.connected;
      // Unread TLS session tickets would turn our close into a reset, and the server would lose the file's end.
      socket.resume();
      const closed = new Promise((resolve) => socket.once('close', resolve));
      if (!this.control.pipelining) await transfer.watched(transfer.started);
      for await (const chunk of chunks) {
        await transfer.watched(
          new Promise<void>((resolve, reject) =>
            socket.write(chunk, (error) => (error ? reject(error) : resolve())),
          ),
        );
      }
      socket.end();
      await transfer.finish();
      // Replying before the last byte has left means that the server gave up early.
      if (!socket.writableFinished) await transfer.watched(closed);
    } catch (error) {
      if (!transfer.accepted) this.taintedPort = transfer.port;
      throw await transfer.explain(error);
    } finally {
      await transfer.end();
    }
  }

  private async passivePort(caller: Caller): Promise<number> {
    const { control } = this;
    if (!control.quirks.has('no-epsv')) {
      const [reply] = await control.send(['EPSV'], caller);
      const port = portIn(reply);
      if (port !== undefined) return port;
      if (!this.host.includes(':')) control.quirks.add('no-epsv');
    }
    const [reply] = await control.send(['PASV'], caller);
    const port = portIn(reply);
    if (port !== undefined) return port;
    const message = `${describeSite(control.site)} refuses passive mode: ${quoteReply(reply)}`;
    throw new TowlineError(reply.code < 500 ? 'data-connection' : 'unsupported', message, {
      cure: "Ask the server's administrator to allow passive mode.",
    });
  }

  private async begin(request: DataCommand, caller: Caller): Promise<DataTransfer> {
    const { control } = this;
    const releases = [await this.turns.take()];
    const release = async (): Promise<void> => {
      if (request.text && releases.length > 1) await control.issue('TYPE I', caller).catch(() => undefined);
      for (const end of releases.reverse()) end();
    };
    try {
      caller.signal.throwIfAborted();
      const port = await this.passivePort(caller);
      if (port === this.taintedPort) {
        const error = new TowlineError(
          'fallback',
          'The server reuses the port of a refused upload; reconnecting',
        );
        control.fail(error);
        throw error;
      }
      this.taintedPort = undefined;
      // Lets the previous file's rename, which follows from these replies, go out ahead of this transfer.
      await control.answered();
      await nextTurn();
      releases.push(await control.reserve());
      await this.prepare(request, caller);
      return new DataTransfer(control, request, caller, port, release, {
        dial: (adopt) => this.dial(port, adopt),
        encrypt: (plain, adopt) => this.encrypt(plain, adopt),
      });
    } catch (error) {
      await release();
      throw error;
    }
  }

  private async prepare(request: DataCommand, caller: Caller): Promise<void> {
    const { control } = this;
    if (request.text) {
      const reply = await control.issue('TYPE A', caller);
      if (!isPositive(reply)) throw refusal(reply, `${request.doing} as text`);
    }
    if (request.offset && !isPositive(await control.issue(`REST ${request.offset}`, caller))) {
      control.quirks.add('no-read-offset');
      control.quirks.add('no-write-offset');
      throw new TowlineError('fallback', `${describeSite(control.site)} cannot resume; starting again`);
    }
  }

  private async dial(port: number, adopt: Adopt): Promise<Socket> {
    const { quirks } = this.control;
    const plain = connect({ host: this.host, port, noDelay: true });
    adopt(plain);
    try {
      await once(plain, 'connect');
    } catch (error) {
      if (error instanceof TowlineError) throw error;
      const { message } = fromSystem(
        error,
        `open a data connection to ${hostAndPort({ host: this.host, port })}`,
      );
      // Some firewalls open the port only when they see PASV.
      const untried = !quirks.has('no-epsv') && !this.host.includes(':');
      if (untried) quirks.add('no-epsv');
      throw new TowlineError(untried ? 'fallback' : 'data-connection', message);
    }
    return plain;
  }

  private async encrypt(plain: Socket, adopt: Adopt): Promise<Socket> {
    const { context } = this.control;
    if (this.certificate === undefined) return plain;

    this.secureContext ??= createSecureContext(context.tlsOptions);
    const session = context.tlsSessionStore;
    const secure = connectTls({
      ...context.tlsOptions,
      secureContext: this.secureContext,
      socket: plain,
      session,
    });
    adopt(secure);
    secure.on('session', (ticket: Buffer) => (context.tlsSessionStore = ticket));
    await once(secure, 'secureConnect');
    if (secure.isSessionReused() || secure.getPeerX509Certificate()?.fingerprint256 === this.certificate)
      return secure;
    throw new TowlineError(
      'certificate-untrusted',
      'The data connection showed another certificate than the server',
      {
        cure: "Someone may be intercepting the connection. Ask the server's administrator.",
      },
    );
  }
}

/** One command with its data connection. It is over when both are. */
class DataTransfer {
  readonly connected: Promise<Socket>;
  readonly started: Promise<void>;
  accepted = false;
  private readonly closing: Promise<Reply>;
  private readonly sockets: Socket[] = [];
  private readonly watchdog: Watchdog;
  private readonly forget: (() => void)[];
  private replied = false;
  private broken: Error | undefined;
  private onBroken: ((error: Error) => void) | undefined;

  constructor(
    private readonly control: Control,
    private readonly request: DataCommand,
    private readonly caller: Caller,
    readonly port: number,
    private readonly release: () => Promise<void>,
    dialler: Dialler,
  ) {
    const { timeout } = control.site;
    this.watchdog = new Watchdog(timeout, () =>
      this.break(
        new TowlineError('timeout', `Cannot ${request.doing}: no data moved for ${formatDuration(timeout)}`),
      ),
    );
    control.setDataFlowing(true);
    const adopt: Adopt = (socket) => this.sockets.push(socket.on('error', (error) => this.break(error)));
    const dialled = dialler.dial(adopt);
    this.connected = awaitedLater(this.watched(dialled.then((plain) => dialler.encrypt(plain, adopt))));
    let start!: () => void;
    this.started = new Promise((resolve) => (start = resolve));
    this.closing = awaitedLater(this.command(dialled, start));
    this.closing.catch((error: Error) => this.break(error));
    this.forget = [
      control.onFailure((error) => this.break(error)),
      onAbort(caller.signal, (why) => this.break(why)),
    ];
  }

  /** Waits for the data connection, but not past a stall, a refusal or a cancellation. */
  watched<T>(work: Promise<T>): Promise<T> {
    this.watchdog.wait();
    return new Promise<T>((resolve, reject) => {
      this.onBroken = reject;
      work.then(resolve, reject);
      if (this.broken) reject(this.broken);
    }).finally(() => this.watchdog.rest());
  }

  async finish(): Promise<Reply> {
    this.control.setDataFlowing(false);
    return this.closing;
  }

  /** A socket error is only the symptom: the server's reply has the cause. */
  async explain(error: unknown): Promise<unknown> {
    if (error instanceof TowlineError) return error;
    let timer: NodeJS.Timeout | undefined;
    const silence = new Promise((resolve) => (timer = setTimeout(resolve, EXPLANATION_MS)));
    const cause = await Promise.race([this.closing.catch((refused: unknown) => refused), silence]);
    clearTimeout(timer);
    if (cause instanceof TowlineError) return cause;
    return new TowlineError('data-connection', fromSystem(error, this.request.doing).message, {
      cause: error,
    });
  }

  async end(): Promise<void> {
    this.watchdog.stop();
    for (const forget of this.forget) forget();
    for (const socket of this.sockets) socket.destroy();
    this.control.setDataFlowing(false);
    // Servers disagree on how ABOR is answered, so a transfer cut short costs its connection.
    if (!this.replied) this.control.fail(new TowlineError('connection-lost', 'The connection was given up'));
    await this.release();
  }

  private break(error: Error): void {
    this.broken ??= error;
    this.onBroken?.(this.broken);
  }

  private async command(dialled: Promise<Socket>, start: () => void): Promise<Reply> {
    const { control, request, caller } = this;
    const entering =
      request.folder === undefined ? undefined : control.issue(`CWD ${request.folder}`, caller);
    const early = control.pipelining;
    // Servers begin the TLS of a data connection only once they have the command.
    if (!early) await Promise.all([Promise.race([dialled, this.connected]), entering]);
    const reply = await control.issue(request.command, caller, () => {
      this.accepted = true;
      start();
    });
    this.replied = true;
    start();
    const entered = await entering;
    if (entered && !isPositive(entered)) throw refusal(entered, request.doing, request.path);
    if (isPositive(reply)) return reply;
    if (early && !this.accepted && reply.code === 425) {
      throw control.abandonPipelining('wants the data connection before the command');
    }
    const error = refusal(reply, request.doing, request.path);
    // ProFTPD takes REST, and then refuses the transfer unless it is set up for restarts.
    if (request.offset && !this.accepted && !hasCode(error, 'not-found', 'data-connection', 'disk-full')) {
      control.quirks.add(request.command.startsWith('STOR') ? 'no-write-offset' : 'no-read-offset');
      throw new TowlineError('fallback', `${describeSite(control.site)} cannot resume; starting again`);
    }
    throw error;
  }
}
