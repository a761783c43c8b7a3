// The variables that templates can use, and the representation of the files that pass through a run's steps.
import {
  baseName,
  describePlace,
  parentPath,
  splitExtension,
  type Entry,
  type Place,
} from '../../engine/place.js';
import { TowlineError } from '../../errors/error.js';
import { isWithin, type FileFacts, type FileForm, type TrackedFile } from '../../store/deliveries/records.js';
import type { FileInRun, StoredFile } from '../../store/runs/records.js';
import { toPortableName } from '../../text/portable-names.js';
import { suggest } from '../../text/suggest.js';
import { configError } from '../config-error.js';
import type { SiteRegistry } from '../sites/site-registry.js';
import { suggestVariable } from './suggest-variable.js';
import type { TemplateScope, Template } from './template.js';

/**
 * Says where a file in a run came from. `source` is the database record of the original file and its deliveries.
 * The properties from `FileForm` say how the file was derived from the original, for example by copying it or by
 * extracting an archive member.
 */
export interface Origin extends FileForm {
  readonly source: TrackedFile;
}

/** A file that is passing through the steps of a run. */
export interface FlowFile extends FileInRun {
  readonly place: Place;
  /**
   * The original files that this file stands for: the file itself, or the files that it was made from. Delivering
   * this file counts as delivering each original. The list is undefined until Towline starts tracking this file's
   * deliveries. The list is empty for a file whose deliveries are never tracked.
   */
  readonly origins?: readonly Origin[];
}

/** Converts a file to the form that is stored in the database, in which the site is replaced by its id. */
export function toStoredFile(file: FlowFile): StoredFile {
  const { place, relative, entry, changed, seenAt, isUnseen, archive, isAnnounced, setAside } = file;
  const { wasPassedOver, isHandedOnAnew, match, hashes } = file;
  const [site, path] = [place.site.id, place.path];
  return {
    site,
    path,
    relative,
    entry,
    match,
    hashes,
    changed,
    seenAt,
    isUnseen,
    archive,
    episode: isAnnounced,
    wasPassedOver,
    isHandedOnAnew,
    setAside,
  };
}

/** The inverse of `toStoredFile`. Throws if the file's site is no longer in the rule file. */
export function fromStoredFile(
  { site: id, path, episode, ...file }: StoredFile,
  sites: SiteRegistry,
): FlowFile {
  const site = sites.byId(id);
  if (site) return { place: { site, path }, ...file, ...(episode && { isAnnounced: true }) };
  throw new TowlineError('usage', `The run has files on the site ${id}, which the rule file no longer has`, {
    cure: 'Put the site back, or give the files up with `towline pending --drop`.',
  });
}

/**
 * Every template variable. `fields` lists the variable's properties. `missing` is the hint to show when a template
 * uses the variable in a place where it is not available.
 */
const VARIABLES: Record<string, { readonly fields?: readonly string[]; readonly missing: string }> = {
  file: {
    fields: [
      'name',
      'stem',
      'ext',
      'path',
      'relative',
      'folder',
      'size',
      'modified',
      'match',
      'sequence',
      'sha256',
      'md5',
    ],
    missing: 'There is no file here: the trigger brings none, and no `from` has named any yet.',
  },
  files: { missing: '' },
  run: { fields: ['id', 'time', 'attempt', 'trigger'], missing: '' },
  rule: { fields: ['name', 'description'], missing: '' },
  error: { fields: ['message', 'code', 'cure', 'step'], missing: 'It exists only under `on_failure`.' },
  feed: {
    fields: ['title', 'url', 'link', 'author'],
    missing: 'It exists only in a rule with a `feed` trigger.',
  },
  episode: {
    fields: ['id', 'title', 'description', 'url', 'link', 'published', 'duration', 'season', 'number'],
    missing: 'It exists only in a rule with a `feed` trigger.',
  },
  webhook: {
    fields: ['body', 'query', 'headers', 'id', 'event'],
    missing: 'It exists only in a rule with a `webhook` trigger.',
  },
  previous: {
    fields: ['rule', 'id', 'status', 'error'],
    missing: 'It exists only in a rule with a `rule` trigger.',
  },
  response: {
    fields: ['status', 'headers', 'body'],
    missing: 'It exists only in the steps after an `http` step.',
  },
  report: {
    fields: ['since', 'until', 'sent', 'failed', 'pending', 'subject', 'text'],
    missing: 'It exists only in the steps after a `report` step.',
  },
  event: { missing: 'It exists only in a rule with a trigger that a program has registered.' },
  notice: {
    fields: ['subject', 'message'],
    missing: 'It exists only in the `body` and `headers` of `notify`.',
  },
};

export const GLOBAL_VARIABLES = ['files', 'run', 'rule'];

/**
 * Throws a config error if the template uses an unknown variable or field, or a variable that is not in
 * `available`.
 */
export function assertVariablesAvailable(template: Template, available: readonly string[]): void {
  for (const [first, field, inner] of template.variables) {
    const name = String(first);
    const known = Object.hasOwn(VARIABLES, name) ? VARIABLES[name] : undefined;
    if (!known) {
      const fullNames = available.flatMap(
        (variable) => VARIABLES[variable]?.fields?.map((key) => `${variable}.${key}`) ?? [],
      );
      throw configError(`Unknown variable "${name}"`, suggestVariable(name, available, fullNames));
    }
    if (!available.includes(name)) throw configError(`"${name}" cannot be used here`, known.missing);
    const [fields, key] = name === 'files' ? [VARIABLES.file?.fields, inner] : [known.fields, field];
    if (fields && typeof key === 'string' && !fields.includes(key)) {
      const prefix = name === 'files' ? 'file' : name;
      throw configError(
        `Unknown variable "${prefix}.${key}"`,
        suggest(
          `${prefix}.${key}`,
          fields.map((variable) => `${prefix}.${variable}`),
          'variables',
        ),
      );
    }
  }
}

/**
 * Returns the facts that the rule has recorded about this file. A member of an archive also has the archive's
 * pattern groups and variables, but has its own number.
 */
export function factsOf({ origins, match: ownMatch }: FlowFile): FileFacts {
  const { source, part = '' } = origins?.[0] ?? {};
  let facts: FileFacts = { match: source?.file.match };
  for (const [whole, { match, variables }] of Object.entries(source?.facts ?? {}))
    if (isWithin(part, whole))
      facts = {
        match: match ? { ...facts.match, ...match } : facts.match,
        variables: variables ? { ...facts.variables, ...variables } : facts.variables,
      };
  return {
    ...facts,
    sequence: source?.facts?.[part]?.sequence,
    ...(ownMatch && { match: { ...facts.match, ...ownMatch } }),
  };
}

/** Builds the value of the `file` template variable. */
export function toFileVariable(file: FlowFile): Record<string, unknown> {
  const { place, relative, entry, hashes } = file;
  const name = baseName(relative);
  const modified = entry.modified === undefined ? null : new Date(entry.modified);
  const { match, sequence } = factsOf(file);
  return {
    name,
    ...splitExtension(name),
    path: describePlace(place),
    relative,
    folder: parentPath(relative),
    size: entry.size ?? null,
    modified,
    ...(match && { match }),
    ...(sequence !== undefined && { sequence }),
    ...hashes,
  };
}

/** Returns the variables that the earlier steps have provided, as they apply to one file. */
function providedFor(
  file: FlowFile,
  { earlierSteps = [] }: TemplateScope,
): Record<string, object> | undefined {
  const own = factsOf(file).variables;
  const { source, part = '' } = file.origins?.[0] ?? {};
  let result: Record<string, object> | undefined;
  for (const { key, perFile: names = [], last } of earlierSteps) {
    const isOfStep = ({ step }: { step: string }): boolean => step === key && names.length > 0;
    const blank = (fields: (name: string) => readonly string[]): Record<string, object> =>
      Object.fromEntries(
        names.map((name) => [name, Object.fromEntries(fields(name).map((field) => [field, null]))]),
      );
    if (own?.[key]) result = { ...result, ...own[key] };
    // The step has left the file out, so the file keeps an earlier value or has an empty one.
    else if (source?.deliveries.get(part)?.some(isOfStep))
      result = { ...blank((name) => VARIABLES[name]?.fields ?? []), ...result };
    // The value is still to come. Reading it fails, so that the file stays pending instead of being judged without it.
    else if (source?.pending.some(isOfStep)) result = { ...result, ...blank(() => []) };
    else if (last) result = { ...result, ...last };
  }
  return result;
}

/** Adds the `file` variable to a scope, and the variables that steps have provided for that file. */
export function withFile(scope: TemplateScope, file: FlowFile): TemplateScope {
  const provided = providedFor(file, scope);
  const result = withVariables(scope, { ...provided, file: toFileVariable(file) });
  return provided ? { ...result, foreign: { ...scope.foreign, ...provided } } : result;
}

/**
 * Adds the `files` variable to a scope. The list is built only if a template reads it, because a run may have a
 * hundred thousand files.
 */
export function withFiles(scope: TemplateScope, files: readonly FlowFile[]): TemplateScope {
  let list: unknown[] | undefined;
  return withVariables(scope, {
    get files() {
      return (list ??= files.map(toFileVariable));
    },
  });
}

function toPortableNames(value: unknown): unknown {
  if (typeof value === 'string')
    return value === '' || /^\d{4}-[\d-]+T[\d:.]+Z$/.test(value) ? value : toPortableName(value);
  if (typeof value !== 'object' || value === null) return value;
  return Array.isArray(value)
    ? value.map(toPortableNames)
    : Object.fromEntries(Object.entries(value).map(([key, inner]) => [key, toPortableNames(inner)]));
}

/**
 * Returns a scope for rendering paths, in which each untrusted string is turned into a portable file name. For
 * example, the title "AC/DC: Live" then makes a single folder that is valid on any file system.
 */
export function sanitizeScopeForPaths(scope: TemplateScope): TemplateScope {
  return scope.foreign
    ? withVariables(scope, toPortableNames(scope.foreign) as Record<string, unknown>)
    : scope;
}

/**
 * Returns a copy of the scope with more variables. Getters are copied without being called, so lazy variables stay
 * lazy.
 */
export function withVariables(scope: TemplateScope, more: Readonly<Record<string, unknown>>): TemplateScope {
  const descriptors = {
    ...Object.getOwnPropertyDescriptors(scope.variables),
    ...Object.getOwnPropertyDescriptors(more),
  };
  return { ...scope, variables: Object.defineProperties({}, descriptors) };
}

/** Returns a file's metadata if its site has reported it, and undefined if it is only expected. */
export const seenEntryOf = ({ entry, isUnseen }: FlowFile): Entry | undefined =>
  isUnseen ? undefined : entry;
