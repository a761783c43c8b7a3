import { LOCAL_SITE, siteOrigin, SITE_DEFAULTS, type Site } from '../../engine/place.js';
import type { Secrets } from '../../errors/secrets.js';
import { percentDecode } from '../../text/percent.js';
import { joinBelow } from '../join-below.js';
import { secretsOfHeaders } from './headers-schema.js';
import { S3_CONNECTIONS, toS3Site, type S3Keys } from './s3-schema.js';
import { splitUrlPath, type ServerUrl } from './url.js';

/**
 * All the sites that a location can refer to: the named sites, and those created for locations written as full
 * URLs.
 */
export class SiteRegistry {
  private readonly sites = new Map<string, Site>([[LOCAL_SITE.id, LOCAL_SITE]]);
  private recording: { readonly owner?: string; readonly used: Set<Site> } | undefined;

  constructor(
    readonly secrets: Secrets,
    /** Settings that are applied to every site created for a full URL. */
    private readonly urlSiteDefaults: Partial<Site> = {},
    private readonly urlS3Keys: S3Keys = {},
  ) {}

  get all(): Site[] {
    return [...this.sites.values()].filter((site) => site !== LOCAL_SITE);
  }

  get names(): string[] {
    return this.all.flatMap(({ name }) => name ?? []);
  }

  byId(id: string): Site | undefined {
    const site = this.sites.get(id);
    if (site) this.recording?.used.add(site);
    return site;
  }

  /**
   * Calls `read`, and also returns the sites that it has looked up. Given an `owner`, the sites that are made for
   * URLs meanwhile get ids of that owner's own. Stored files refer to sites by id, so the id of one row's site must
   * not pass to another row when rows are added, removed or sorted.
   */
  recordUse<T>(owner: string | undefined, read: () => T): { result: T; used: Site[] } {
    const used = new Set<Site>();
    this.recording = { owner, used };
    try {
      return { result: read(), used: [...used] };
    } finally {
      this.recording = undefined;
    }
  }

  /** Returns a copy of this registry with one more site, for use by a single run. This registry is not changed. */
  withSite(site: Site | undefined): SiteRegistry {
    if (!site) return this;
    const copy = new SiteRegistry(this.secrets, this.urlSiteDefaults, this.urlS3Keys);
    for (const each of [...this.all, site]) copy.add(each);
    return copy;
  }

  /** Adds a site, and registers its passwords and other secrets so that they are masked in output. */
  add(site: Site): Site {
    for (const secret of [
      site.password,
      site.passphrase,
      site.proxy?.password,
      site.jump?.password,
      site.ftp?.firstLogin?.password,
      site.totp?.secret,
      site.s3?.secretKey,
      site.s3?.sessionToken,
      ...(site.s3 ? [process.env.AWS_SECRET_ACCESS_KEY, process.env.AWS_SESSION_TOKEN] : []),
      ...secretsOfHeaders(site.headers),
      ...(site.answers ?? []).map(({ answer }) => answer),
    ])
      this.secrets.add(secret);
    this.sites.set(site.id, site);
    return site;
  }

  /** Returns the site for a full URL, and creates it on first use. */
  forUrl(url: ServerUrl): Site {
    const { rest, password, ...server } = url;
    const target = rest.replace(/#.*$/s, '');
    const isVerbatim = url.scheme.startsWith('http') && /[?%]/.test(target) && !/\{[{%]/.test(target);
    const link = isVerbatim
      ? { path: joinBelow('/', percentDecode(splitUrlPath(url).path)), target }
      : undefined;
    const site = {
      ...SITE_DEFAULTS,
      ...(url.scheme === 's3' && { connections: S3_CONNECTIONS }),
      ...this.urlSiteDefaults,
      ...server,
      ...(url.scheme === 's3' && toS3Site(url.host, '/', this.urlS3Keys)),
      password: password ?? this.urlSiteDefaults.password,
      root: '',
      link,
    };
    // A site id leaves out the URL's password and query string, which may be secret. Two different URLs can therefore
    // produce the same id. If they need separate sites, the later site's id gets a suffix such as "#2".
    const owner = this.recording?.owner;
    const firstId = siteOrigin(site) + (owner === undefined ? '' : `#${owner}`);
    for (let number = 1; ; number++) {
      const id = firstId + (number > 1 ? `#${number}` : '');
      const known = this.sites.get(id) ?? this.add({ ...site, id });
      if (known.password !== site.password || known.link?.target !== link?.target) continue;
      this.recording?.used.add(known);
      return known;
    }
  }
}
