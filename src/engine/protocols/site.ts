import type { RetryPolicy } from '../../async/retry.js';
import type { Failure } from '../../errors/error.js';
import type { S3Settings } from './s3/settings.js';

export const DEFAULT_PORTS = {
  ftp: 21,
  ftpes: 21,
  ftps: 990,
  sftp: 22,
  http: 80,
  https: 443,
  s3: 443,
} as const;
/** The protocol of a site. `ftpes` is FTP with explicit TLS, and `ftps` is FTP with implicit TLS. */
export type Scheme = keyof typeof DEFAULT_PORTS | 'local';

/**
 * A bandwidth limit, in bytes per second, for a time window within the day or week. If several windows in a list
 * include the current time, the first of them applies.
 */
export interface BandwidthWindow {
  readonly limit: number;
  /** The start and end of the window, in minutes after midnight. A window may run past midnight. */
  readonly from?: number;
  readonly to?: number;
  /** The days of the week on which the window applies, where 0 is Sunday. */
  readonly days?: readonly number[];
  readonly timezone?: string;
}

/** The address of a TCP server. */
export interface Endpoint {
  readonly host: string;
  readonly port: number;
}

/** A user name and password for a login. */
export interface Credentials {
  readonly user?: string;
  readonly password?: string;
}

export const PROXY_PORTS = { socks4: 1080, socks4a: 1080, socks5: 1080, http: 8080 } as const;

/** A SOCKS or HTTP proxy. */
export interface ProxyServer extends Endpoint, Credentials {
  readonly kind: keyof typeof PROXY_PORTS;
}

export const LISTING_STYLES = ['unix', 'dos', 'vms', 'ibmi', 'zos', 'netware', 'eplf'] as const;
export const FTP_SWITCHES = ['feat', 'mlsd', 'mdtm', 'size', 'epsv'] as const;
export const TLS_VERSIONS = ['1.0', '1.1', '1.2', '1.3'] as const;

/** The settings for FTP's active mode, in which the server opens data connections to Towline. */
export interface ActiveMode {
  readonly ports?: readonly [first: number, last: number];
  /** The address that the server is told to connect to, if it differs from this machine's local address. */
  readonly address?: string;
  /**
   * Forwards ports by UPnP. True discovers the router automatically, and a string is the URL of the router's device
   * description.
   */
  readonly upnp?: boolean | string;
  /** If true, data connections are accepted from any address, not only from the server's. */
  readonly anyPeer?: boolean;
}

/** The settings of a site that only apply to FTP. */
export interface FtpSettings {
  readonly active?: ActiveMode;
  /** An FTP proxy. If set, Towline connects to the proxy instead of the server. */
  readonly gateway?: Endpoint;
  /** The credentials for the FTP proxy, or for the first login on a server that requires two. */
  readonly firstLogin?: Credentials;
  /**
   * Custom login commands, such as "USER %u". %u, %p, %a and %h stand for the site's user, password, account and
   * host, and %s and %w for the user and password in `firstLogin`.
   */
  readonly loginScript?: readonly string[];
  readonly account?: string;
  readonly otp?: boolean;
  readonly afterLogin?: readonly string[];
  readonly authSsl?: boolean;
  readonly clearData?: boolean;
  readonly clearControl?: boolean;
  readonly listing?: (typeof LISTING_STYLES)[number];
  readonly listOptions?: string;
  readonly disabled?: readonly (typeof FTP_SWITCHES)[number][];
  readonly comb?: boolean;
  readonly fxp?: boolean;
}

/** A site's parsed `partial_name` setting, which says what to name a file while it is being uploaded. */
export interface PartialNameTemplate {
  /** The template as written in the rule file. */
  readonly text: string;
  /**
   * Returns the path under which to upload a file called `name`. `id` fills in the template's `{{ id }}`. The path
   * is absolute, or relative to the destination folder.
   */
  pathFor(name: string, id: string): string;
}

/** The parameters for generating time-based one-time codes (RFC 6238). */
export interface Totp {
  /** The shared secret, in upper-case base32 without padding. */
  readonly secret: string;
  readonly algorithm: 'sha1' | 'sha256' | 'sha512';
  readonly digits: number;
  /** How long each code is valid, in milliseconds. */
  readonly period: number;
}

/** The answer to send in a keyboard-interactive SSH login when the server's question contains `prompt`. */
export interface PromptAnswer {
  readonly prompt: string;
  readonly answer?: string;
  /** If true, the current one-time code is appended to the answer. */
  readonly totp?: boolean;
}

/** A host's settings from the ssh config, other than its address. File paths are already expanded. */
export interface SshHostSettings {
  /**
   * True if the host name and user were taken from the ssh config. Otherwise the config only supplies keys and
   * certificates.
   */
  readonly isApplied?: boolean;
  readonly identityFiles?: readonly string[];
  readonly certificateFiles?: readonly string[];
  readonly identitiesOnly?: boolean;
  readonly hostKeyAlias?: string;
  readonly knownHostsFiles?: readonly string[];
  readonly revokedHostKeys?: string;
  /**
   * A note about which ssh config settings were not used. It is added to the error's advice when a connection
   * fails.
   */
  readonly hint?: string;
}

/** A server with all the settings for connecting to it and using it. The local disk is also represented as a site. */
export interface Site {
  /** A unique, stable identifier. It contains no secrets, so it can be stored. */
  readonly id: string;
  /** The site's name in the rule file. A site created from a URL has no name. */
  readonly name?: string;
  readonly scheme: Scheme;
  readonly host: string;
  readonly port: number;
  /** The folder that relative paths start from. An empty string means the login folder. */
  readonly root: string;
  /**
   * Set for a site that was created from an HTTP URL. `path` is the URL's decoded path. `target` is the URL's path
   * and query exactly as written, because decoding and re-encoding them would invalidate a signed URL.
   */
  readonly link?: { readonly path: string; readonly target: string };
  /**
   * Restricts which addresses HTTP requests may go to. `public` forbids loopback and private addresses. `as-first`
   * allows loopback and private addresses only until the first request to a public address.
   */
  readonly reach?: 'public' | 'as-first';
  /**
   * True if the download is expected to be an audio or video file. Receiving a web page or text is then an error.
   * The file's length may also differ between requests, because the server may insert adverts.
   */
  readonly media?: boolean;
  readonly user?: string;
  readonly password?: string;
  /** The HTTP headers to send with every request to the site's own origin. They may hold secrets. */
  readonly headers?: Readonly<Record<string, string>>;
  readonly key?: string;
  readonly passphrase?: string;
  readonly agent?: string | boolean;
  /** The path of an OpenSSH user certificate. */
  readonly userCert?: string;
  readonly answers?: readonly PromptAnswer[];
  readonly totp?: Totp;
  /**
   * Which ssh config to apply: true for ~/.ssh/config, a path for another file, or false for none. If undefined,
   * ~/.ssh/config applies only if the host is an alias. An alias is a name that the config maps to a server, and
   * that DNS does not resolve.
   */
  readonly sshConfig?: boolean | string;
  /** The settings read from the ssh config. This is only set on a copy of the site that is made while connecting. */
  readonly fromSshConfig?: SshHostSettings;
  readonly hostKeys?: readonly string[];
  readonly knownHosts?: string;
  readonly ca?: string;
  readonly cert?: string;
  readonly clientCert?: string;
  readonly clientKey?: string;
  readonly tlsMin?: (typeof TLS_VERSIONS)[number];
  readonly tlsMax?: (typeof TLS_VERSIONS)[number];
  /**
   * The proxy to connect through. Undefined uses the engine's default proxy, and null connects directly even if
   * there is a default.
   */
  readonly proxy?: ProxyServer | null;
  /** The SSH jump host through which the server is reached. */
  readonly jump?: Site;
  readonly ciphers?: readonly string[];
  readonly oldAlgorithms?: boolean;
  /** Compresses data in transit: true for all files, or a list of file extensions. */
  readonly compress?: boolean | readonly string[];
  /** The character set of file names on an FTP or SFTP server. Undefined means UTF-8. */
  readonly charset?: string;
  readonly ftp?: FtpSettings;
  readonly s3?: S3Settings;
  /** True if the web server's index pages can be trusted to list every file. */
  readonly trustIndex?: boolean;
  /**
   * If set, the site cannot be used and every operation fails with this error, for example because its password
   * cannot be read.
   */
  readonly fault?: Failure;
  readonly connections: number;
  readonly bandwidth?: readonly BandwidthWindow[];
  readonly timeout: number;
  /** How long an unused connection stays open, in milliseconds. */
  readonly idle: number;
  readonly retry: RetryPolicy;
  /** How many bytes before the resume point are sent again when a transfer resumes. */
  readonly rollback: number;
  readonly timezone?: string;
  /** If false, only one request at a time is sent on a connection. */
  readonly pipeline: boolean;
  /** If true, a file is written under a temporary name and then renamed. If false, it gets its final name at once. */
  readonly atomic: boolean;
  readonly partialName?: PartialNameTemplate;
}

export const SITE_DEFAULTS = {
  connections: 4,
  timeout: 30_000,
  idle: 60_000,
  retry: { attempts: 3, delay: 500, maxDelay: 30_000 },
  rollback: 64 * 1024,
  pipeline: true,
  atomic: true,
} as const;

export const LOCAL_SITE: Site = { ...SITE_DEFAULTS, id: '', scheme: 'local', host: '', port: 0, root: '' };

export function hostAndPort({ host, port }: Pick<Site, 'host' | 'port'>): string {
  return `${host.includes(':') ? `[${host}]` : host}:${port}`;
}

/**
 * Returns the site's URL without a password or path. For a bucket that is not on AWS, the store follows an "@",
 * because another store may have a bucket of the same name.
 */
export function siteOrigin(site: Pick<Site, 'scheme' | 'user' | 'host' | 'port' | 's3'>): string {
  if (site.s3) return `s3://${site.s3.bucket}${site.s3.endpoint?.replace(/^\w+:\/\//, '@') ?? ''}`;
  return `${site.scheme}://${site.user ? `${encodeURIComponent(site.user)}@` : ''}${hostAndPort(site)}`;
}

/** Returns the site's user and password as HTTP's Basic login sends them, or undefined if it has no user. */
export function basicCredentials({ user, password = '' }: Credentials): string | undefined {
  return user ? Buffer.from(`${user}:${password}`).toString('base64') : undefined;
}

/**
 * Returns a key for the account that a site uses. Headers can select an account too. They may be secret, and change
 * when a token is renewed, so the site's id stands for them.
 */
export function accountKey(site: Site): string {
  return site.headers ? `${siteOrigin(site)};${site.id}` : siteOrigin(site);
}

export function describeSite(site: Site): string {
  return site.name ? `${site.name} (${siteOrigin(site)})` : siteOrigin(site);
}

/**
 * True if the credentials for the URL `own` may also be sent to the URL `other`. The two URLs must have the same
 * origin. The one exception is an upgrade from HTTP to HTTPS on the same host, with default ports.
 */
export function mayShareLogin(own: URL, other: URL): boolean {
  const isHttpsUpgrade = own.port === '' && other.origin === `https://${own.hostname}`;
  return own.origin === other.origin || isHttpsUpgrade;
}
