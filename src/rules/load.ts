import { readFile, stat } from 'node:fs/promises';
import { dirname, resolve } from 'node:path';
import { ENGINE_DEFAULTS } from '../engine/engine.js';
import { LOCAL_SITE } from '../engine/place.js';
import type { Secrets } from '../errors/secrets.js';
import { fromSystem } from '../errors/system.js';
import { objectionsTo } from '../podcast/directory.js';
import { formatBytes } from '../text/format.js';
import { checkChains } from './chains.js';
import type { Environment } from './environment.js';
import { keyed, readField } from './fields.js';
import { mailSchema } from './mail-schema.js';
import { mistake, type Problem } from './mistake.js';
import { readPodcasts } from './podcast-schema.js';
import { RuleReader } from './rule-reader.js';
import { DEFAULT_KEYS, engineSchema, FILE_KEYS, historyField } from './rule-schema.js';
import type { Rule, RuleSet } from './rule.js';
import { SiteBook } from './site-book.js';
import { siteSchema } from './site-schema.js';
import { isRecord, Source, type Value } from './source.js';
import { Setting, type Vocabulary } from './vocabulary.js';

export const LARGEST_FILE = 4 * 1024 * 1024;

export interface LoadOptions {
  /** Without one, only the sites and the engine's limits are read. */
  readonly vocabulary?: Vocabulary;
  readonly environment: Environment;
  readonly secrets: Secrets;
}

export interface Loaded {
  /** Fit for use only if no problem is an error. */
  readonly ruleSet: RuleSet;
  readonly problems: Problem[];
  /** The problems, and also what podcast directories would object to. */
  readonly review: () => Promise<Problem[]>;
}

function namedEntries(
  source: Source,
  top: Record<string, Value>,
  section: 'sites' | 'podcasts' | 'rules',
): [string, Value][] {
  const value = top[section] ?? {};
  if (!isRecord(value)) {
    source.report(
      [section],
      `"${section}" must be a map from names to ${section}`,
      'Write each as "name:" with its keys indented below, without a dash.',
    );
    return [];
  }
  for (const name of Object.keys(value).filter(
    (key) => !/^[\p{L}\p{N}_][\p{L}\p{M}\p{N}_. -]{0,99}$/u.test(key),
  )) {
    source.report(
      [section, name],
      'This name cannot be used',
      'Use up to 100 letters, digits, spaces, "-", "_" and ".".',
      { at: 'key' },
    );
  }
  return Object.entries(value);
}

export function parseRules(
  file: string,
  bytes: Buffer,
  { vocabulary, environment, secrets }: LoadOptions,
): Loaded {
  const source = new Source(file, bytes, environment, secrets);
  const folder = dirname(resolve(file));
  const sites = new SiteBook(secrets);
  const rules = new Map<string, Rule>();
  // Keys that start with "x-" are a place to keep YAML anchors.
  const top = Object.fromEntries(
    Object.entries(isRecord(source.value) ? source.value : {}).filter(([key]) => !key.startsWith('x-')),
  );
  if (source.value === null)
    source.report([], 'The file is empty', '`towline init` writes a file to start from.');
  else if (source.value !== undefined)
    readField(keyed(FILE_KEYS), isRecord(source.value) ? top : source.value, [], source);

  const limits = readField(engineSchema, top.engine ?? {}, ['engine'], source) ?? ENGINE_DEFAULTS;
  const schema = siteSchema(folder);
  for (const [name, value] of namedEntries(source, top, 'sites')) {
    // A faulty site keeps its name, or every rule that uses it would be reported too.
    sites.add({
      ...(readField(schema, value, ['sites', name], source) ?? { ...LOCAL_SITE, scheme: 'sftp' }),
      id: name,
      name,
    });
  }
  const podcasts = readPodcasts(
    vocabulary ? namedEntries(source, top, 'podcasts') : [],
    source,
    new Setting({ sites, folder }),
  );
  if (vocabulary) {
    const mail =
      top.mail === undefined
        ? undefined
        : (readField(mailSchema(folder), top.mail, ['mail'], source) ?? null);
    secrets.add(mail?.password);
    const defaults = readField(keyed(DEFAULT_KEYS), top.defaults ?? {}, ['defaults'], source);
    const reader = new RuleReader(
      source,
      vocabulary,
      new Setting({ sites, folder }, podcasts, mail),
      defaults,
    );
    for (const [name, value] of namedEntries(source, top, 'rules')) {
      const rule = reader.read(name, value, ['rules', name]);
      if (rule) rules.set(name, rule);
    }
    checkChains(reader.links, Object.keys(top.rules ?? {}), source);
  }
  const { problems } = source;
  const review = async (): Promise<Problem[]> => {
    for (const podcast of problems.some(({ severity }) => severity === 'error') ? [] : podcasts.values())
      for (const { key, message, suggestion } of await objectionsTo(podcast))
        source.report(['podcasts', podcast.name, key], message, suggestion, {
          at: 'key',
          severity: 'warning',
        });
    return source.problems;
  };
  return {
    ruleSet: {
      rules,
      sites,
      podcasts,
      limits,
      history: historyField.safeParse(top.history).data ?? Infinity,
    },
    problems,
    review,
  };
}

export async function loadRules(file: string, options: LoadOptions): Promise<Loaded> {
  let bytes: Buffer | undefined;
  try {
    if ((await stat(file)).size <= LARGEST_FILE) bytes = await readFile(file);
  } catch (error) {
    throw mistake(
      fromSystem(error, `read the rule file ${file}`).message,
      'Name it with -f, or write one with `towline init`.',
    );
  }
  if (!bytes)
    throw mistake(`${file} is larger than ${formatBytes(LARGEST_FILE)}`, 'Check that it is the rule file.');
  return parseRules(file, bytes, options);
}
