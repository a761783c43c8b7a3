// Reads the endpoint and the region from AWS's usual sources. The SDK would do so only at its first request, but the
// endpoint tells two buckets of one name apart, so it must be known when a site is read.
import { readFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';

type Environment = Readonly<Record<string, string | undefined>>;

/** Returns the settings of one section. One that is indented below another is named "outer.inner". */
function readSection(file: string, names: readonly string[]): Record<string, string | undefined> {
  let text: string;
  try {
    text = readFileSync(file.replace(/^~(?=[\\/])/, homedir()), 'utf8');
  } catch {
    return {};
  }
  const settings = new Map<string, string>();
  let [isInside, outer] = [false, ''];
  for (const line of text.split(/\r?\n/).map((each) => each.replace(/(^|\s)[#;].*/, '').trimEnd())) {
    const [, section] = /^\s*\[(.*)\]$/.exec(line) ?? [];
    const [, indent, name = '', value] = /^(\s*)([^=]+?)\s*=\s*(.*)$/.exec(line) ?? [];
    if (section !== undefined)
      [isInside, outer] = [names.includes(section.replace(/["']/g, '').trim().replace(/\s+/, ' ')), ''];
    else if (isInside && value === '') outer = `${name}.`;
    else if (isInside && value !== undefined) settings.set((outer = indent ? outer : '') + name, value);
  }
  return Object.fromEntries(settings);
}

/** Returns what the environment, or else the profile, says. `profile` is the one that the site names, if any. */
export function readAwsDefaults(
  profile: string | undefined,
  environment: Environment = process.env,
): { endpoint?: string; region?: string } {
  const variable = (name: string): string | undefined => environment[name]?.trim() || undefined;
  const name = profile ?? variable('AWS_PROFILE') ?? 'default';
  const configFile = variable('AWS_CONFIG_FILE') ?? join(homedir(), '.aws', 'config');
  const settings = {
    ...readSection(configFile, name === 'default' ? [name, `profile ${name}`] : [`profile ${name}`]),
    ...readSection(variable('AWS_SHARED_CREDENTIALS_FILE') ?? join(homedir(), '.aws', 'credentials'), [name]),
  };
  const services = settings.services ? readSection(configFile, [`services ${settings.services}`]) : {};
  const ignoresEndpoints =
    variable('AWS_IGNORE_CONFIGURED_ENDPOINT_URLS') ?? settings.ignore_configured_endpoint_urls;
  const endpoint =
    variable('AWS_ENDPOINT_URL_S3') ??
    variable('AWS_ENDPOINT_URL') ??
    services['s3.endpoint_url'] ??
    settings.endpoint_url;
  return {
    endpoint: ignoresEndpoints?.toLowerCase() === 'true' ? undefined : endpoint,
    region: variable('AWS_REGION') ?? variable('AWS_DEFAULT_REGION') ?? settings.region,
  };
}
