// The handlers of the `towline site` subcommands, which manage the sites stored in the data folder.
import { existsSync } from 'node:fs';
import { rename, writeFile } from 'node:fs/promises';
import { parse, stringify } from 'yaml';
import { localPath, pathWithin, PARTIAL_SUFFIX } from '../../../engine/place.js';
import { fromSystemError } from '../../../errors/system.js';
import { configError } from '../../../rules/config-error.js';
import { isRecord, isSecretKey } from '../../../rules/yaml/yaml-source.js';
import { SiteService } from '../../../service/sites/site-service.js';
import { buildSiteSettings } from '../../../site-import/import-result.js';
import { MAX_SITE_FILE_BYTES } from '../../../site-import/read-site-file.js';
import {
  loginKeysOf,
  splitSiteSettings,
  type ManagedSite,
  type SettingValue,
} from '../../../store/documents/managed-sites.js';
import { formatCount, formatDuration, quoteShellWord } from '../../../text/format.js';
import { suggest } from '../../../text/suggest.js';
import { EXIT, type CommandContext } from '../../command.js';
import { readSecret } from '../../hidden-input.js';
import { formatTable } from '../../terminal.js';
import { readUserFile } from '../../user-file.js';

interface SiteDetailFlags {
  readonly url?: string;
  readonly name?: string;
  readonly user?: string;
  readonly password?: boolean;
  readonly key?: string;
  readonly set?: string[];
  readonly unset?: string[];
  readonly group?: string;
  readonly notes?: string;
  readonly local?: string;
  readonly bookmark?: string[];
}

/**
 * Creates the site service. Errors in the rule file are ignored, because the user may be adding the very site that
 * the rule file is missing.
 */
async function createSiteService({ instance }: CommandContext, withRules = false): Promise<SiteService> {
  const registry =
    withRules && existsSync(instance.file)
      ? (await import('../../../service/registry.js')).BUILT_INS
      : undefined;
  const { ruleSet } = await (registry ? instance.load(registry) : instance.loadSites());
  instance.engine.configure(ruleSet.limits);
  return new SiteService(instance, () => ruleSet);
}

function printSuccess({ terminal }: CommandContext, message: string, result: object): number {
  terminal.print(message);
  terminal.printJson(result);
  return EXIT.ok;
}

function parseKeyValue(text: string, flag: string): [string, string] {
  if (!text.includes('='))
    throw configError(
      `${flag} needs an "="`,
      `Write it like ${flag} ${flag === '--set' ? 'mode=active' : 'inbox=/in'}.`,
    );
  return [text.slice(0, text.indexOf('=')).trim(), text.slice(text.indexOf('=') + 1)];
}

function parseSetFlag(text: string): [string, SettingValue] {
  const [key, value] = parseKeyValue(text, '--set');
  try {
    return [
      key,
      /^[[{]/.test(value) && !isSecretKey(key)
        ? (parse(value, { schema: 'failsafe' }) as SettingValue)
        : value,
    ];
  } catch {
    throw configError(
      `The value of ${key} is not valid YAML`,
      'Write a list like [a, b], and a map like {a: b}.',
    );
  }
}

async function applyFlagsToSite(
  site: ManagedSite,
  flags: SiteDetailFlags,
  isNew: boolean,
): Promise<ManagedSite> {
  const { TOWLINE_PASSWORD, TOWLINE_PASSPHRASE } = process.env;
  const password = flags.password ? await readSecret('The password') : isNew ? TOWLINE_PASSWORD : undefined;
  const keys = loginKeysOf(flags.url ?? site.settings.url);
  const flagSettings = {
    url: flags.url,
    ...buildSiteSettings({
      [keys.user]: flags.user,
      [keys.password]: password,
      key: flags.key && localPath(flags.key),
      passphrase: flags.key && TOWLINE_PASSPHRASE,
    }),
  };
  const unset = new Set(flags.unset);
  // If the new URL contains a password, remove the old `password` setting, which would otherwise take precedence.
  if (/:\/\/[^/]*:[^/]*@/.test(flags.url ?? '')) unset.add('password');
  const before = splitSiteSettings(site);
  const settings = { url: before.url, [loginKeysOf(before.url).password]: before.password, ...before.others };
  const absent = flags.unset?.find((key) => settings[key as keyof typeof settings] === undefined);
  if (absent !== undefined)
    throw configError(`${site.name} has no key "${absent}"`, suggest(absent, Object.keys(settings), 'keys'));
  const entries = [
    ...Object.entries(settings).filter(([key]) => !unset.has(key)),
    ...Object.entries(flagSettings),
  ];
  for (const [path, value] of (flags.set ?? []).map(parseSetFlag)) {
    const [key = '', inner] = path.split(/\.(.*)/);
    const outer = entries.findLast(([other]) => other === key)?.[1];
    entries.push([key, inner ? { ...(isRecord(outer) && outer), [inner]: value } : value]);
  }
  const bookmarks = new Map(site.bookmarks?.map((bookmark) => [bookmark.name, bookmark]));
  for (const [name, remote] of (flags.bookmark ?? []).map((text) => parseKeyValue(text, '--bookmark')))
    bookmarks.set(name, { name, remote });
  const { name = site.name, group = site.group, notes = site.notes } = flags;
  return {
    ...{ name, group, notes },
    local: flags.local === undefined ? site.local : flags.local && localPath(flags.local),
    bookmarks: [...bookmarks.values()].filter(({ remote }) => remote !== ''),
    settings: Object.fromEntries(
      entries.filter((entry): entry is [string, SettingValue] => entry[1] !== undefined),
    ),
  };
}

export async function list(
  context: CommandContext<{ readonly group?: string }>,
  query = '',
): Promise<number> {
  const { terminal, flags } = context;
  const sites = (await createSiteService(context))
    .listSummaries(query)
    .filter(({ group }) => flags.group === undefined || pathWithin(flags.group, group) !== undefined);
  const rows = sites.map(({ name, group, url, managed }) => [name, managed ? group : '(rule file)', url]);
  for (const line of rows.length > 0
    ? formatTable([['NAME', 'GROUP', 'URL'], ...rows])
    : ['No sites. `towline site add NAME URL` adds one.'])
    terminal.print(line);
  terminal.printJson({ sites });
  return EXIT.ok;
}

export async function show(context: CommandContext, name: string): Promise<number> {
  const site = (await createSiteService(context)).find(name);
  const { settings, ...metadata } = site;
  if (!context.flags.json)
    for (const line of stringify({ ...metadata, ...settings }, { schema: 'failsafe' })
      .trimEnd()
      .split('\n'))
      context.terminal.print(line);
  context.terminal.printJson(site);
  return EXIT.ok;
}

export async function add(
  context: CommandContext<SiteDetailFlags>,
  name: string,
  url: string,
): Promise<number> {
  await (
    await createSiteService(context)
  ).save(await applyFlagsToSite({ name, settings: {} }, { ...context.flags, url }, true));
  return printSuccess(
    context,
    `Added ${name}. Try it with: towline site test ${quoteShellWord(name)}${context.instance.cliFlags}`,
    { name },
  );
}

export async function edit(context: CommandContext<SiteDetailFlags>, name: string): Promise<number> {
  const siteService = await createSiteService(context, true);
  const site = await applyFlagsToSite(siteService.find(name), context.flags, false);
  await siteService.save(site, name);
  return printSuccess(context, `Changed ${site.name}.`, { name: site.name });
}

export async function copy(context: CommandContext, name: string, newName: string): Promise<number> {
  const siteService = await createSiteService(context);
  await siteService.save({ ...siteService.find(name), name: newName });
  return printSuccess(context, `Copied ${name} to ${newName}.`, { name: newName });
}

export async function remove(
  context: CommandContext<{ readonly force?: boolean }>,
  name: string,
): Promise<number> {
  await (await createSiteService(context, true)).remove(name, context.flags.force);
  return printSuccess(context, `Removed ${name}.`, { removed: name });
}

export async function test(
  context: CommandContext<{ readonly write?: boolean }>,
  name: string,
): Promise<number> {
  const { terminal, stop, flags } = context;
  const stages = await (
    await createSiteService(context)
  ).test(name, terminal.createCallContext(stop), flags.write);
  for (const line of formatTable(
    stages.map(({ state, stage, duration, detail }) => [state, stage, formatDuration(duration), detail]),
    [2],
  ))
    terminal.print(line);
  const error = stages.at(-1)?.error ?? null;
  if (error) terminal.print(error.cure);
  terminal.printJson({ ok: !error, stages, error });
  return error ? EXIT.failed : EXIT.ok;
}

export async function importFile(
  context: CommandContext<{ readonly replace?: boolean; readonly dryRun?: boolean }>,
  file: string,
): Promise<number> {
  const result = await (
    await createSiteService(context)
  ).import(await readUserFile(file, MAX_SITE_FILE_BYTES), context.flags, file);
  for (const remark of result.remarks) context.terminal.printNote(remark);
  if (
    result.added.length === 0 &&
    result.remarks.some((remark) => / is left out: (?!there is a site)/.test(remark))
  )
    throw configError(`No site of ${file} can be used`, 'Fix what is named above.');
  return printSuccess(
    context,
    `${context.flags.dryRun ? 'Would add' : 'Added'} ${formatCount(result.added.length, 'site')}${result.added.length > 0 ? `: ${result.added.join(', ')}` : ''}.`,
    result,
  );
}

export async function exportAll(
  context: CommandContext<{ readonly format: string; readonly withPasswords?: boolean }>,
): Promise<number> {
  const { flags, terminal } = context;
  const sites = (await createSiteService(context)).exportSites(flags.withPasswords === true);
  const yaml = (): string =>
    stringify(
      { sites: Object.fromEntries(sites.map(({ name, settings }) => [name, settings])) },
      { schema: 'failsafe', lineWidth: 0 },
    );
  if (!flags.json)
    process.stdout.write(
      flags.format === 'csv' ? (await import('../../../site-import/csv.js')).writeSitesCsv(sites) : yaml(),
    );
  terminal.printJson({ sites });
  return EXIT.ok;
}

export async function backup(
  context: CommandContext<{ readonly force?: boolean }>,
  file: string,
): Promise<number> {
  if (!context.flags.force && existsSync(file))
    throw configError(`${file} exists`, 'Choose another name, or replace it with --force.');
  const saved = (await createSiteService(context)).backup();
  const temporaryPath = `${file}${PARTIAL_SUFFIX}`;
  await writeFile(temporaryPath, `${JSON.stringify(saved, null, 2)}\n`, { mode: 0o600, flush: true })
    .then(() => rename(temporaryPath, file))
    .catch((error: unknown) => Promise.reject(fromSystemError(error, `write ${file}`)));
  const caution = saved.vault ? " Restoring it needs the vault's present master password or key file." : '';
  return printSuccess(context, `Wrote ${formatCount(saved.sites.length, 'site')} to ${file}.${caution}`, {
    sites: saved.sites.length,
  });
}

export async function restore(context: CommandContext, file: string): Promise<number> {
  const { added, remarks } = await (
    await createSiteService(context)
  ).restore(await readUserFile(file, MAX_SITE_FILE_BYTES));
  for (const remark of remarks) context.terminal.printNote(remark);
  return printSuccess(context, `Restored ${formatCount(added.length, 'site')}.`, {
    sites: added.length,
    remarks,
  });
}
