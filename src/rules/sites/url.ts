import { DEFAULT_PORTS, type Site } from '../../engine/place.js';
import { percentDecode } from '../../text/percent.js';
import { suggest } from '../../text/suggest.js';
import { configError } from '../config-error.js';

/** The parts of a server URL. The user and password are percent-decoded. For S3, `host` is the bucket. */
export interface ServerUrl extends Pick<Site, 'scheme' | 'host' | 'port' | 'user' | 'password'> {
  /** Everything from the first slash after the host, exactly as written. */
  readonly rest: string;
}

export const isUrl = (text: string): boolean => /^[a-z][a-z\d+]+:\/\//i.test(text);

function parseBucket(authority: string): string {
  if (/^[a-z\d][\w.-]*$/i.test(authority)) return authority;
  throw configError(
    'The URL does not name a bucket',
    'Write it like s3://bucket/prefix. The server goes in `endpoint`, and the key in `access_key` and `secret_key`.',
  );
}

/**
 * Parses a server URL. The built-in URL class is not used, because it would cut an FTP path at "#" or "?". Error
 * messages never quote the URL, which may contain a password.
 */
export function parseServerUrl(text: string): ServerUrl {
  const [, written = '', authority = '', rest = ''] = /^([^:]+):\/\/([^/]*)(.*)$/s.exec(text) ?? [];
  const scheme = written.toLowerCase();
  if (!Object.hasOwn(DEFAULT_PORTS, scheme)) {
    const hint = /^(ssh|scp)$/.test(scheme)
      ? 'Did you mean "sftp"?'
      : suggest(scheme, Object.keys(DEFAULT_PORTS), 'schemes');
    throw configError(`Unknown scheme "${written}"`, hint);
  }
  if (/\{[{%]/.test(authority))
    throw configError('A template cannot choose the server', 'Use templates in the path only.');
  if (scheme === 's3') return { scheme, host: parseBucket(authority), port: DEFAULT_PORTS.s3, rest };
  const at = authority.lastIndexOf('@');
  const [, user, password] = at < 0 ? [] : (/^([^:]*)(?::(.*))?$/s.exec(authority.slice(0, at)) ?? []);
  const [, ipv6, name, port] =
    /^(?:\[([\da-f:.]+)\]|([\p{L}\d._-]+))(?::(\d{1,5})?)?$/iu.exec(authority.slice(at + 1)) ?? [];
  const host = ipv6 ?? name;
  // Detect a password with an unescaped slash: ftp://me:12/34@example.com would otherwise parse as host "me", port
  // 12.
  const hasSlashInPassword =
    at < 0 && port !== undefined && /^(?!localhost$)[^.:]+$/i.test(host ?? '') && /^\/[^/]*@/.test(rest);
  if (host === undefined || hasSlashInPassword || Number(port) === 0 || Number(port) > 65_535) {
    throw configError(
      'The URL has no valid host and port',
      `Write it like ${scheme}://user@example.com:2222/folder. In a password, write / as %2F.`,
    );
  }
  const knownScheme = scheme as keyof typeof DEFAULT_PORTS;
  const login = {
    user: user ? percentDecode(user) : undefined,
    password: password === undefined ? undefined : percentDecode(password),
  };
  return {
    scheme: knownScheme,
    host: host.toLowerCase(),
    port: Number(port ?? DEFAULT_PORTS[knownScheme]),
    ...login,
    rest,
  };
}

/**
 * Splits a URL's path into a base and the path below it. The base is "/" for the server's root, or "" for the login
 * folder. For example, sftp://host/in gives the base "/", while sftp://host, sftp://host/ and sftp://host/~/in give
 * "". An HTTP or S3 URL always gives "/".
 */
export function splitUrlPath({ scheme, rest }: ServerUrl): { base: string; path: string } {
  if (scheme.startsWith('http')) return { base: '/', path: rest.replace(/[?#].*$/s, '') };
  if (scheme === 's3') return { base: '/', path: rest };
  return rest === '' || rest === '/' || /^\/~(\/|$)/.test(rest)
    ? { base: '', path: rest.slice(3) }
    : { base: '/', path: rest };
}
