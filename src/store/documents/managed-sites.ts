import { jsonHash } from '../../text/json-hash.js';
import type { JsonDocument } from './document.js';
import type { Documents } from './documents.js';

/** A value as it appears in a rule file, with all scalars kept as text. */
export type SettingValue = string | null | SettingValue[] | { [key: string]: SettingValue };

/** A named shortcut to a folder on a site, optionally paired with a local folder. */
export interface Bookmark {
  readonly name: string;
  readonly remote: string;
  readonly local?: string;
}

/** A site that is stored in the data folder's `sites.json` instead of in a rule file. */
export interface ManagedSite {
  readonly name: string;
  /** The site's settings, with the same keys as in a rule file. Passwords appear as ${secret:…} references. */
  readonly settings: Record<string, SettingValue>;
  readonly group?: string;
  readonly notes?: string;
  /** The default local folder for this site. The default remote folder is the path in the site's URL. */
  readonly local?: string;
  readonly bookmarks?: readonly Bookmark[];
}

/** The document that stores all managed sites. */
export type SiteList = JsonDocument<{ version: number; sites: ManagedSite[] }>;

export function openSiteList(documents: Documents): SiteList {
  return documents.open('sites.json', { version: 1, sites: [] as ManagedSite[] }, { keepsCopy: true });
}

/** Returns a hash of the site. Comparing it with an earlier hash shows whether someone else has edited the site. */
export const siteVersionOf = (site: ManagedSite): string => jsonHash(site);

/** Returns the keys that stand for the user and the password of a site with this URL. */
export const loginKeysOf = (url: SettingValue | undefined): { user: string; password: string } =>
  typeof url === 'string' && /^\s*s3:/i.test(url)
    ? { user: 'access_key', password: 'secret_key' }
    : { user: 'user', password: 'password' };

/**
 * Splits a site's settings into the URL, the password and all other settings. If the URL contains a reference to a
 * password, the reference is returned as `password`. Callers can then hide, keep or remove it like any other
 * password.
 */
export function splitSiteSettings({ settings: { url, ...rest } }: ManagedSite): {
  url: string;
  password?: SettingValue;
  others: ManagedSite['settings'];
} {
  const { [loginKeysOf(url).password]: password, ...others } = rest;
  const [, start, inUrl, end] =
    (typeof url === 'string' && /^(\w+:\/\/[^:/]*):(\$\{[^}]*\})(@.*)$/s.exec(url)) || [];
  return { url: start ? start + (end ?? '') : (url as string), password: password ?? inUrl, others };
}
