import { resolve } from 'node:path';
import { describePath } from './protocols/path-query.js';
import { joinPath, parentPath } from './protocols/paths.js';
import { accountKey, LOCAL_SITE, siteOrigin, type Site } from './protocols/site.js';

// The layers above the engine import the protocols' types and helpers through these re-exports.
export * from './protocols/paths.js';
export * from './protocols/site.js';
export * from './protocols/s3/settings.js';
export { withQuery } from './protocols/path-query.js';
export { localEntry } from './protocols/local.js';
export { parseHostKey } from './protocols/sftp/host-keys/known-hosts.js';
export { normalizeFingerprint } from './protocols/trust.js';
export type { CallContext, Entry } from './protocols/session.js';

/** A file or folder on a site. The path is absolute, or relative to the login folder. */
export interface Place {
  readonly site: Site;
  readonly path: string;
}

/** Resolves `path` against a local folder. The result is absolute and uses "/", even on Windows. */
export function localPath(folder: string, path = ''): string {
  const absolute = resolve(folder, path);
  return process.platform === 'win32' ? absolute.replaceAll('\\', '/') : absolute;
}

export function localPlace(path: string): Place {
  return { site: LOCAL_SITE, path: localPath(path) };
}

export function placeInside(folder: Place, relative: string): Place {
  return { site: folder.site, path: joinPath(folder.path, relative) };
}

export function parentOf(place: Place): Place {
  return { site: place.site, path: parentPath(place.path) };
}

export function isLocal(place: Place): boolean {
  return place.site.scheme === 'local';
}

/** True if both places are reached through the same account, or both are local. */
export function isSameAccount(a: Place, b: Place): boolean {
  return accountKey(a.site) === accountKey(b.site);
}

/** Formats a place the way a user would write it in a rule file, without secrets. */
export function describePlace({ site, path: given }: Place): string {
  if (site.scheme === 'local') return given;
  const path = describePath(given);
  if (site.name === undefined && site.s3) return `s3://${site.s3.bucket}${path}`;
  if (site.name === undefined) return siteOrigin(site) + (path.startsWith('/') ? path : `/~/${path}`);
  const underRoot = site.root !== '' && site.root !== '/' && `${path}/`.startsWith(`${site.root}/`);
  return `${site.name}:${underRoot ? path.slice(site.root.length + 1) : path}`;
}

/**
 * Returns a key that identifies a place. Two sites with the same account give the same key for the same path.
 */
export function placeKey({ site, path }: Place): string {
  return site.scheme === 'local' ? path : `${accountKey(site)}/${path}`;
}
