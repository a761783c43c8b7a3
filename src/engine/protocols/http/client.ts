import { isIP, type LookupFunction, type Socket } from 'node:net';
import type { Readable } from 'node:stream';
import { Agent, type Dispatcher } from 'undici';
import { MAX_RETRY_AFTER_MS } from '../../../async/retry.js';
import type { ErrorCode } from '../../../errors/codes.js';
import { hasCode, TowlineError } from '../../../errors/error.js';
import { fromSystemError, systemErrorCode } from '../../../errors/system.js';
import { formatDuration } from '../../../text/format.js';
import { mergeHeaders, type HeaderMap } from '../api-request.js';
import { describeRoute, dial } from '../network/dial.js';
import { startVerifiedTls, explainTlsError, createTlsOptions } from '../network/tls.js';
import { describePath, splitQuery } from '../path-query.js';
import type { CallContext, SessionOptions } from '../session.js';
import { basicCredentials, describeSite, hostAndPort, mayShareLogin, type Site } from '../site.js';
import { isPrivateAddress, resolvePublicAddresses } from './private-addresses.js';

/** An HTTP response, with the URL that it came from. */
export interface HttpResponse extends Dispatcher.ResponseData {
  /** The final URL, after any redirects. */
  readonly url: string;
  /**
   * The resource's new permanent URL, if the first redirect was permanent (301 or 308). Only the redirects before
   * the first temporary redirect count.
   */
  readonly movedTo?: string;
}

/** One HTTP request to a site. */
interface HttpRequest {
  readonly method: string;
  /** The percent-encoded path and query string. */
  readonly target: string;
  readonly headers: HeaderMap;
  readonly body?: string | Buffer | Readable;
}

/** A request that follows redirects. */
interface FollowingRequest extends HttpRequest {
  readonly body?: string;
  /** Describes the request for error messages, completing "Cannot …". */
  readonly doing: string;
  /** True if `headers` may hold secrets, and must therefore not be sent to another origin. */
  readonly isPrivate?: boolean;
}

const MAX_REDIRECTS = 20;
const DEFAULT_HEADERS = { 'user-agent': 'Towline' };

const ERRORS_BY_STATUS: Record<number, readonly [ErrorCode, string]> = {
  401: ['login-refused', 'the server wants a user and password that it accepts'],
  403: ['permission-denied', 'access is forbidden'],
  404: ['not-found', 'it does not exist'],
  408: ['timeout', 'the server tired of waiting'],
  410: ['not-found', 'it is gone'],
  413: ['refused', 'it is larger than the server takes'],
  507: ['disk-full', 'the server is out of space'],
  429: ['server-busy', 'the server asks for fewer requests'],
};

export function encodePath(given: string): string {
  const { path, query } = splitQuery(given);
  return path.replace(/^\/?/, '/').split('/').map(encodeURIComponent).join('/') + query;
}

export function getHeader(response: Pick<HttpResponse, 'headers'>, name: string): string | undefined {
  const value = response.headers[name];
  return Array.isArray(value) ? value[0] : value;
}

/** Discards a response body without reading it, because it may be large. This closes the connection. */
export function discardBody(response: HttpResponse): void {
  response.body.on('error', () => undefined).destroy();
}

function retryAfter(response: Pick<HttpResponse, 'headers'>): number | undefined {
  const value = getHeader(response, 'retry-after')?.trim() ?? '';
  const wait = /^\d+$/.test(value) ? Number(value) * 1000 : Date.parse(value) - Date.now();
  return wait > 0 ? Math.min(wait, MAX_RETRY_AFTER_MS) : undefined;
}

/** Converts a failure status to a `TowlineError`. `doing` completes the message "Cannot …". */
export function statusError(
  response: Pick<HttpResponse, 'statusCode' | 'headers'>,
  doing: string,
): TowlineError {
  const { statusCode } = response;
  const challenges = String(response.headers['www-authenticate'] ?? '');
  const scheme = /^(Digest|NTLM|Negotiate)\b/i.exec(challenges)?.[0];
  if (statusCode === 401 && scheme && !/\bBasic\b/i.test(challenges))
    return new TowlineError(
      'login-refused',
      `Cannot ${doing}: the server asks for a ${scheme} login, and Towline only has Basic (HTTP 401)`,
      { cure: "Ask the server's administrator to allow Basic authentication over HTTPS." },
    );
  const [code, reason] =
    ERRORS_BY_STATUS[statusCode] ??
    (statusCode >= 500 ? ['server-busy', 'the server has a fault'] : ['refused', 'the server refused']);
  return new TowlineError(code, `Cannot ${doing}: ${reason} (HTTP ${statusCode})`, {
    retryAfter: retryAfter(response),
  });
}

/** Sends HTTP requests to one site over a keep-alive connection. */
export class HttpClient {
  readonly agent: Agent;
  hasReachedPublicAddress = false;

  constructor(
    readonly site: Site,
    private readonly connectOptions: Pick<SessionOptions, 'trust' | 'reached'>,
  ) {
    this.agent = new Agent({
      connections: 1,
      headersTimeout: site.timeout,
      bodyTimeout: site.timeout,
      connect: ({ hostname, port, protocol }, done) =>
        void this.dial(hostname.replace(/^\[|\]$/g, ''), Number(port), protocol === 'https:').then(
          (socket) => done(null, socket),
          (error: unknown) => done(error as Error, null),
        ),
    });
  }

  /** Reads a path on the site, following redirects. */
  request(
    method: 'GET' | 'HEAD' | 'PROPFIND',
    path: string,
    headers: Record<string, string>,
    caller: CallContext,
    body?: string,
  ): Promise<HttpResponse> {
    const { link } = this.site;
    const target = link?.path === path ? link.target : encodePath(path);
    return this.requestFollowing(
      { method, target, headers, body, doing: `fetch ${describePath(path)}` },
      caller,
    );
  }

  /**
   * Sends a request and follows redirects. The site's credentials and headers are only sent to the site's own
   * origin, or to HTTPS on the same host if both use default ports (`mayShareLogin`).
   */
  async requestFollowing(
    { method, target, headers, body, doing, isPrivate }: FollowingRequest,
    caller: CallContext,
  ): Promise<HttpResponse> {
    const first = new URL(`${this.site.scheme}://${hostAndPort(this.site)}${target}`);
    const defaults = { ...DEFAULT_HEADERS, 'accept-encoding': 'identity' };
    const ownHeaders = mergeHeaders(defaults, this.siteHeaders, headers);
    const foreignHeaders = mergeHeaders(defaults, isPrivate ? {} : headers);

    let movedTo: string | undefined;
    let permanent = true;
    for (let url = first, redirects = 0; redirects <= MAX_REDIRECTS; redirects++) {
      caller.trace(`> ${method} ${url.origin}${url.pathname}${headers.range ? ` ${headers.range}` : ''}`);
      const response = await this.agent
        .request({
          origin: url.origin,
          path: url.pathname + url.search,
          method,
          body,
          signal: caller.signal,
          // Without this, undici closes the connection after a HEAD request.
          reset: false,
          headers: mayShareLogin(first, url) ? ownHeaders : foreignHeaders,
        })
        .catch((error: unknown) => Promise.reject(this.explainError(error, doing)));
      caller.trace(`< ${response.statusCode}`);
      const location = getHeader(response, 'location');
      if (location === undefined || ![301, 302, 303, 307, 308].includes(response.statusCode))
        return { ...response, url: url.href, movedTo };
      await response.body.dump();
      const next = URL.parse(location, url.href);
      if (next?.protocol !== 'http:' && next?.protocol !== 'https:') {
        throw new TowlineError('refused', `Cannot ${doing}: it redirects to an address that is not HTTP`);
      }
      if (url.protocol === 'https:' && next.protocol === 'http:')
        caller.warn(`${url.host} redirects to unencrypted HTTP.`);
      permanent &&= [301, 308].includes(response.statusCode);
      if (permanent) movedTo = next.href;
      url = next;
    }
    throw new TowlineError('refused', `Cannot ${doing}: it redirects more than ${MAX_REDIRECTS} times`);
  }

  /** Sends one request to the site and returns the response, whatever its status. Redirects are not followed. */
  async requestOnce(
    { target, headers, ...request }: HttpRequest,
    { signal }: CallContext,
  ): Promise<HttpResponse> {
    const origin = `${this.site.scheme}://${hostAndPort(this.site)}`;
    const all = mergeHeaders(DEFAULT_HEADERS, this.siteHeaders, headers);
    const response = await this.agent.request({ ...request, origin, path: target, signal, headers: all });
    return { ...response, url: origin + target };
  }

  private get siteHeaders(): HeaderMap {
    const credentials = basicCredentials(this.site);
    return mergeHeaders(credentials ? { authorization: `Basic ${credentials}` } : {}, this.site.headers);
  }

  explainError(error: unknown, doing: string): TowlineError {
    if (systemErrorCode(error)?.startsWith('ERR_SSL')) return explainTlsError(error, this.site);
    if (!systemErrorCode(error)?.endsWith('_TIMEOUT'))
      return fromSystemError(error, doing, 'connection-lost');
    return new TowlineError('timeout', `Cannot ${doing}: no answer for ${formatDuration(this.site.timeout)}`);
  }

  /**
   * Enforces a site's restriction to public IP addresses: resolves the host, and throws if the host has no public
   * address. Returns a DNS lookup function that gives only the public addresses found. Returns undefined if the
   * site is unrestricted or uses a proxy.
   */
  private async guardedLookup(site: Site): Promise<LookupFunction | undefined> {
    if (site.reach !== 'public' && !(site.reach === 'as-first' && this.hasReachedPublicAddress))
      return undefined;
    // With a proxy, a failed DNS lookup is ignored. The proxy resolves the name itself, and may know names that this
    // machine does not.
    const addresses = await resolvePublicAddresses(site.host).catch((error: unknown) =>
      site.proxy && !hasCode(error, 'private-address')
        ? []
        : Promise.reject(fromSystemError(error, `connect to ${describeSite(site)}`, 'host-not-found')),
    );
    if (site.proxy) return undefined;
    return (_host, { all }, done) =>
      all ? done(null, addresses) : done(null, addresses[0]?.address ?? '', addresses[0]?.family);
  }

  private async dial(host: string, givenPort: number, secure: boolean): Promise<Socket> {
    const port = givenPort || (secure ? 443 : 80);
    const isSiteItself = host === this.site.host.toLowerCase() && port === this.site.port;
    // After a redirect to another host, do not use the site's pinned certificate or client certificate.
    const site: Site = isSiteItself
      ? this.site
      : {
          ...this.site,
          scheme: secure ? 'https' : 'http',
          host,
          port,
          name: undefined,
          user: undefined,
          cert: undefined,
          clientCert: undefined,
        };
    const options = secure ? await createTlsOptions(site) : undefined;
    const plain = await dial(site, site, `connect to ${describeSite(site)}`, {
      lookup: await this.guardedLookup(site),
    });
    this.connectOptions.reached?.('connect', describeRoute(site, plain));
    // With a proxy the server's address is unknown, so the host counts as public unless it is "localhost" or a
    // private IP address.
    this.hasReachedPublicAddress ||= site.proxy
      ? host !== 'localhost' && !(isIP(host) && isPrivateAddress(host))
      : !isPrivateAddress(plain.remoteAddress ?? '::');
    return options ? startVerifiedTls(plain, options, site, this.connectOptions) : plain;
  }
}
