// Carries the SDK's requests, so that a site's proxy, certificates and timeout apply to S3 as to any other protocol.
import { Agent, request, type ClientRequest, type IncomingMessage, type RequestOptions } from 'node:http';
import type { Socket } from 'node:net';
import { isDeepStrictEqual } from 'node:util';
import { Mutex } from 'async-mutex';
import { onAbort, unlessAborted } from '../../../async/abort.js';
import { markHandled } from '../../../async/parallel.js';
import { TowlineError } from '../../../errors/error.js';
import { formatDuration } from '../../../text/format.js';
import { describeRoute, dial } from '../network/dial.js';
import { createTlsOptions, startVerifiedTls } from '../network/tls.js';
import type { Chunks, SessionOptions } from '../session.js';
import { describeSite, type Endpoint, type Site } from '../site.js';

/** A signed request, as the SDK hands it to its request handler. */
export interface SignedRequest {
  readonly method: string;
  readonly protocol: string;
  readonly hostname: string;
  readonly port?: number;
  readonly path: string;
  readonly query?: Readonly<Record<string, string | string[] | null>>;
  readonly headers: Readonly<Record<string, string>>;
  readonly body?: string | Uint8Array | Chunks;
}

/** A response, as the SDK expects it from its request handler. */
export interface RawResponse {
  readonly statusCode: number;
  readonly headers: Record<string, string>;
  readonly body: IncomingMessage;
}

/** What one request needs besides its content. */
export interface SendOptions {
  readonly signal?: AbortSignal;
  readonly trace?: (line: string) => void;
  /** How much longer than the site's timeout the store may be silent, because it has work to do first. */
  readonly extraMs?: number;
  /** Headers to add after signing, because proxies may change them. */
  readonly unsignedHeaders?: Readonly<Record<string, string>>;
}

/** Where a request goes. */
interface Address extends Endpoint {
  readonly isSecure: boolean;
}

function addressOf({
  protocol,
  hostname,
  port,
}: Pick<SignedRequest, 'protocol' | 'hostname' | 'port'>): Address {
  const isSecure = protocol === 'https:';
  return { host: hostname.replace(/^\[|\]$/g, ''), port: port ?? (isSecure ? 443 : 80), isSecure };
}

/** With the bucket in the host name, a site's address is not known until the SDK has made a request. */
const latestAddresses = new WeakMap<Site, Address>();

/** A body is written in slices of this size, so that a slow link does not look like a silent one. */
const SLICE_BYTES = 128 * 1024;

/** Percent-encodes text in the way that a signature expects. */
export const encodeStrictly = (text: string): string =>
  encodeURIComponent(text).replace(/[!'()*]/g, (sign) => `%${sign.charCodeAt(0).toString(16).toUpperCase()}`);

function targetOf({ path, query = {} }: SignedRequest): string {
  const pairs = Object.entries(query).flatMap(([name, values]) =>
    [values]
      .flat()
      .map((value) => encodeStrictly(name) + (value === null ? '' : `=${encodeStrictly(value)}`)),
  );
  return pairs.length > 0 ? `${path}?${pairs.join('&')}` : path;
}

const isStreamed = (body: SignedRequest['body']): body is Chunks =>
  typeof body === 'object' && !(body instanceof Uint8Array);

/** One keep-alive connection to a store. Requests that overlap wait for their turn. */
export class S3Connection {
  private readonly agent = new Agent({ keepAlive: true });
  /** The agent's `maxSockets` would not do, as it does not count a socket that is still connecting. */
  private readonly turn = new Mutex();
  private readonly closing = new AbortController();
  private early: { readonly address: Address; readonly socket: Promise<Socket> } | undefined;

  constructor(
    private readonly site: Site,
    private readonly options: Pick<SessionOptions, 'trust' | 'reached'>,
  ) {
    // The agent speaks plain HTTP over whatever socket it is given, which may be an encrypted one.
    this.agent.createConnection = ({ host, port, ...rest }, done) => {
      this.takeSocket({
        host: host ?? '',
        port: Number(port),
        isSecure: 'isSecure' in rest && rest.isSecure === true,
      }).then(
        (socket) => done?.(null, socket),
        (error: unknown) => done?.(error as Error, undefined as never),
      );
      return undefined;
    };
  }

  get closed(): boolean {
    return this.closing.signal.aborted;
  }

  /** Connects before there is a request. If that fails, the first request gets the error. */
  connectEarly(): void {
    const { host, port, s3 } = this.site;
    const atEndpoint =
      s3?.pathStyle && s3.endpoint ? { host, port, isSecure: s3.endpoint.startsWith('https:') } : undefined;
    const address = latestAddresses.get(this.site) ?? atEndpoint;
    if (address) this.early = { address, socket: markHandled(this.dial(address)) };
  }

  /** Resolves when the response's headers have come. The caller must read or destroy its body. */
  async send(signed: SignedRequest, options: SendOptions): Promise<RawResponse> {
    const { method, path, body } = signed;
    const headers = { ...signed.headers, ...options.unsignedHeaders };
    options.trace?.(`> ${method} ${targetOf(signed)}${headers.range ? ` ${headers.range}` : ''}`);
    for (;;) {
      const outgoing = await this.startInTurn(
        { ...addressOf(signed), method, path: targetOf(signed), headers },
        options.signal,
      );
      try {
        const response = await this.exchange(outgoing, body, options);
        const statusCode = response.statusCode ?? 0;
        options.trace?.(`< ${statusCode}`);
        const flat = Object.entries(response.headers).map(([name, value]) => [name, String(value)] as const);
        return { statusCode, headers: Object.fromEntries(flat), body: response };
      } catch (error) {
        // Stores close a connection that has been idle, or has carried a number of requests, at any moment.
        const wasStale = outgoing.reusedSocket && !(error instanceof TowlineError);
        if (!wasStale || !['GET', 'HEAD'].includes(method) || this.closed || options.signal?.aborted)
          throw error;
        options.trace?.(`! The store closed the connection; asking for ${path} again`);
      }
    }
  }

  destroy(): void {
    this.closing.abort(
      new TowlineError('connection-lost', `The connection to ${describeSite(this.site)} was closed`),
    );
    this.agent.destroy();
    this.early?.socket.then((socket) => socket.destroy()).catch(() => undefined);
  }

  private async startInTurn(options: RequestOptions, signal = this.closing.signal): Promise<ClientRequest> {
    const turn = this.turn.acquire();
    try {
      const release = await unlessAborted(turn, signal);
      this.closing.signal.throwIfAborted();
      return request({ ...options, agent: this.agent }).once('close', release);
    } catch (error) {
      void turn.then((release) => release());
      throw error;
    }
  }

  private exchange(
    outgoing: ClientRequest,
    body: SignedRequest['body'],
    { signal, extraMs = 0 }: SendOptions,
  ): Promise<IncomingMessage> {
    const timeout = this.site.timeout + extraMs;
    let incoming: IncomingMessage | undefined;
    let isWaitingForSource = false;
    return new Promise((resolve, reject) => {
      const fail = (error: Error): void => {
        reject(error);
        (incoming ?? outgoing).destroy(error);
      };
      const onSilence = (): void => {
        // Silence is not the store's fault while the body's source, or the reader of the response, is the slow one.
        if (isWaitingForSource || incoming?.readableLength) outgoing.socket?.setTimeout(timeout);
        else fail(new TowlineError('timeout', `no answer for ${formatDuration(timeout)}`));
      };
      const removeListener = signal && onAbort(signal, fail);
      outgoing.on('error', reject).once('close', () => removeListener?.());
      outgoing.once('socket', (socket) => {
        socket.setTimeout(timeout).on('timeout', onSilence);
        outgoing.once('close', () => socket.off('timeout', onSilence));
      });
      outgoing.once('response', (response) => {
        incoming = response.on('error', () => undefined);
        // A store may refuse an upload before it has read it. The rest is then not sent.
        if (!outgoing.writableEnded) response.once('end', () => outgoing.destroy());
        resolve(response);
      });
      if (!isStreamed(body)) return void outgoing.end(body);
      const sendBody = async (): Promise<void> => {
        isWaitingForSource = true;
        for await (const chunk of body) {
          isWaitingForSource = false;
          // The source reuses its buffer, so each chunk must have left before the next is asked for.
          for (let at = 0; at < chunk.length; at += SLICE_BYTES) {
            if (incoming || outgoing.destroyed) return;
            await writeOrClose(outgoing, chunk.subarray(at, at + SLICE_BYTES));
          }
          isWaitingForSource = true;
        }
        outgoing.end();
      };
      sendBody()
        .catch((error: unknown) => incoming ?? fail(error as Error))
        .finally(() => (isWaitingForSource = false));
    });
  }

  private async takeSocket(address: Address): Promise<Socket> {
    const { early } = this;
    latestAddresses.set(this.site, address);
    this.early = undefined;
    const socket = await early?.socket;
    if (socket?.writable && socket.readable && isDeepStrictEqual(early?.address, address)) return socket;
    socket?.destroy();
    return this.dial(address);
  }

  private async dial({ host, port, isSecure }: Address): Promise<Socket> {
    // The SDK puts the bucket and the region into the host name, so the site's `host` is only the usual one.
    const site = { ...this.site, host, port };
    const tlsOptions = isSecure ? await createTlsOptions(site) : undefined;
    const plain = await dial(site, site, `connect to ${describeSite(site)}`, { signal: this.closing.signal });
    this.options.reached?.('connect', describeRoute(site, plain));
    return tlsOptions ? startVerifiedTls(plain, tlsOptions, site, this.options) : plain;
  }
}

/** Resolves when the bytes have left, or the request has ended. A request that fails does not call back. */
function writeOrClose(outgoing: ClientRequest, bytes: Buffer): Promise<void> {
  return new Promise((resolve) => {
    const done = (): void => {
      outgoing.off('close', done);
      resolve();
    };
    outgoing.once('close', done).write(bytes, done);
  });
}
