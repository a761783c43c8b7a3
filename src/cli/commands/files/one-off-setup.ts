// Shared setup for the one-off commands, such as `ls`, `copy` and `sync`, which work on locations without a rule.
import { ENGINE_DEFAULTS, type EngineClient } from '../../../engine/engine.js';
import { localPath, parseHostKey, type Site } from '../../../engine/place.js';
import { configError } from '../../../rules/config-error.js';
import { parseDuration, parseInteger, parseRate } from '../../../rules/schema/units.js';
import { parseProxy } from '../../../rules/sites/connection-schema.js';
import { parseEndpoint, parseRegion } from '../../../rules/sites/s3-schema.js';
import { SiteRegistry } from '../../../rules/sites/site-registry.js';
import { parseLocation, findSiteName, type Location } from '../../../rules/templates/location.js';
import type { CommandContext } from '../../command.js';
import { loadValidRules } from '../../rule-file.js';

/** The connection flags for a location that is given as a URL. */
export interface SiteFlags {
  readonly key?: string;
  readonly knownHosts?: string;
  readonly hostKey?: string;
  readonly ca?: string;
  readonly endpoint?: string;
  readonly region?: string;
  readonly proxy?: string;
  readonly connections?: string;
  readonly timeout?: string;
  readonly pipeline: boolean;
  readonly bandwidth?: string;
}

function siteSettingsFromFlags({
  key,
  knownHosts,
  hostKey,
  ca,
  connections,
  timeout,
  pipeline,
  proxy,
}: SiteFlags): Partial<Site> {
  if (hostKey !== undefined && !parseHostKey(hostKey))
    throw configError('--host-key is not an SSH host key', 'Give its fingerprint: SHA256:…');
  return {
    key: key && localPath(key),
    knownHosts: knownHosts && localPath(knownHosts),
    ca: ca && localPath(ca),
    hostKeys: hostKey === undefined ? undefined : [hostKey],
    proxy: proxy === undefined ? undefined : parseProxy(proxy),
    password: process.env.TOWLINE_PASSWORD,
    passphrase: process.env.TOWLINE_PASSPHRASE,
    pipeline,
    ...(connections !== undefined && { connections: parseInteger(connections, 1, 64) }),
    ...(timeout !== undefined && { timeout: Math.min(Math.max(parseDuration(timeout), 100), 86_400_000) }),
  };
}

/** The parsed locations of a one-off command, with the sites and the engine client needed to access them. */
export interface OneOffSetup {
  readonly locations: Location[];
  readonly sites: SiteRegistry;
  readonly engine: EngineClient;
}

/**
 * Parses the locations of a one-off command and configures the engine. The rule file is loaded only if a location
 * names a site.
 */
export async function prepareOneOff(
  context: CommandContext<SiteFlags>,
  texts: readonly string[],
): Promise<OneOffSetup> {
  const { instance, flags, terminal, stop } = context;
  const sites = new SiteRegistry(instance.secrets, siteSettingsFromFlags(flags), {
    endpoint: flags.endpoint === undefined ? undefined : parseEndpoint(flags.endpoint, '--endpoint'),
    region: flags.region === undefined ? undefined : parseRegion(flags.region),
  });
  const namesSite = texts.some((text) => findSiteName(text) !== undefined);
  const ruleSet = namesSite ? await loadValidRules(context) : undefined;
  for (const site of ruleSet?.sites.all ?? []) sites.add(site);
  const limits = ruleSet?.limits ?? {
    connections: Math.max(ENGINE_DEFAULTS.connections, 2 * Number(flags.connections ?? 0)),
  };
  instance.engine.configure({
    ...limits,
    ...(flags.bandwidth !== undefined && { bandwidth: [{ limit: parseRate(flags.bandwidth) }] }),
  });
  const locations = texts.map((text) => parseLocation(text, { sites, folder: process.cwd(), literal: true }));
  return {
    locations,
    sites,
    engine: instance.engine.client({ owner: '', priority: 0 }, terminal.createCallContext(stop)),
  };
}
