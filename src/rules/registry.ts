// The interface between the rule parser and the triggers and actions, which define the schemas of their own options.
import type { Podcast } from '../podcast/publish/podcast.js';
import type { FeedAddress } from '../podcast/subscribe/feed-address.js';
import { jsonHash } from '../text/json-hash.js';
import { suggest } from '../text/suggest.js';
import { findCalendar, type Calendar, type Calendars } from './calendars/calendar.js';
import { configError } from './config-error.js';
import { convertField, scalar, text, type Field } from './schema/fields.js';
import type { MailServer } from './schema/mail-schema.js';
import { isUrl } from './sites/url.js';
import {
  assertValidTarget,
  parseLocation,
  resolveLocal,
  type Location,
  type LocationContext,
} from './templates/location.js';
import { findLocationWarnings, findPlaceholderWarnings } from './templates/location-warnings.js';
import { Condition, Template } from './templates/template.js';
import { GLOBAL_VARIABLES, assertVariablesAvailable } from './templates/variables.js';
import type { YamlPath, YamlValue } from './yaml/yaml-source.js';

/** Which files are available at some point in a rule: none, only local files, or files on any site. */
export type FileSupply = 'none' | 'local' | 'any';

/**
 * How a location is used:
 * - `source`: it is read.
 * - `target`: it is written to.
 * - `fixed`: it may not contain templates.
 * - `fixed-target`: it is written to, and may not contain templates.
 */
type LocationRole = 'source' | 'target' | 'fixed' | 'fixed-target';

/**
 * Creates the schemas for settings that depend on the rest of the rule file: on its sites, its podcasts, its
 * folder, or the template variables in scope. Each trigger and action receives this object to build the schema of
 * its options. The object also collects warnings during parsing.
 */
export class SchemaContext {
  /**
   * The template variables that the step being parsed may use. `before` is for templates that are rendered before
   * the step has selected its files, such as a source path. `perFile` is for templates that are rendered once for
   * each file, such as a target path.
   */
  variables = { before: GLOBAL_VARIABLES, perFile: GLOBAL_VARIABLES };
  /** The variables that earlier steps provide with a value for each file, such as the `response` to its upload. */
  readonly perFileVariables = new Set<string>();
  /** Set to true whenever a local path is parsed. `RuleReader` resets it for each rule. */
  sawLocalPath = false;
  readonly warnings: { message: string; suggestion: string }[] = [];
  private cachedCalendarsHash?: string;

  constructor(
    private readonly context: LocationContext,
    private readonly podcasts: ReadonlyMap<string, Podcast> = new Map(),
    /** The `mail` section. Undefined if the rule file has none, and null if it is invalid. */
    readonly mail?: MailServer | null,
    readonly calendars: Calendars = new Map(),
  ) {}

  /** The rule file's folder, against which relative paths are resolved. */
  get folder(): string {
    return this.context.folder;
  }

  /** Changes whenever a calendar's days change, so that the triggers that use it can be restarted. */
  get calendarsHash(): string {
    return (this.cachedCalendarsHash ??= jsonHash(
      [...this.calendars.values()].map(({ name, holidays, weekend }) => [name, [...holidays], weekend]),
    ));
  }

  addSecret(secret: string | undefined): void {
    this.context.sites.secrets.add(secret);
  }

  /** Returns the schema for a secret setting, which must not be empty. The parsed value is masked in all output. */
  secret(): Field<string> {
    return convertField(text, (secret) => {
      if (secret === '') throw configError('The secret is empty', 'Check the variable that should hold it.');
      this.addSecret(secret);
      return secret;
    });
  }

  /** Returns the schema for a setting that names a local file or folder. The parsed value is an absolute path. */
  localPath(label = 'a file'): Field<string> {
    return scalar(label, (path) => resolveLocal(path, this.folder));
  }

  /** Returns the schema for a setting that names a site or gives its URL. */
  site(): Field<Location> {
    return scalar('the name of a site', (name) =>
      this.readLocation(isUrl(name) ? name : name.trim().replace(/:?$/, ':'), 'fixed'),
    );
  }

  /** Registers the feed's password as a secret, and returns the address unchanged. */
  registerFeedPassword(address: FeedAddress): FeedAddress {
    this.context.sites.secrets.add(address.settings.password);
    return address;
  }

  calendar(): Field<Calendar> {
    return scalar('the name of a calendar', (name) => findCalendar(this.calendars, name));
  }

  podcast(): Field<Podcast> {
    return scalar('the name of a podcast', (name) => {
      const podcast = this.podcasts.get(name.trim());
      if (podcast) return podcast;
      throw configError(
        `Unknown podcast "${name}"`,
        this.podcasts.size > 0
          ? suggest(name, [...this.podcasts.keys()], 'podcasts')
          : 'Declare it under `podcasts`.',
      );
    });
  }

  /**
   * Returns the schema for a setting that holds a location, such as "site:folder". `role` decides which template
   * variables the location may use. A source is rendered before the step has selected its files, while a target is
   * rendered once for each file.
   */
  location(role: LocationRole): Field<Location> {
    return scalar('a location', (text) => this.readLocation(text, role));
  }

  readLocation(text: string, role: LocationRole): Location {
    const location = parseLocation(text, { ...this.context, calendars: this.calendars });
    this.warnings.push(...location.template.warnings, ...findLocationWarnings(location, text));
    this.sawLocalPath ||= location.site.scheme === 'local';
    if (role.startsWith('fixed') && !location.template.isFixed)
      throw configError('No template can be used here', 'Write the location without one.');
    if (role.endsWith('target')) assertValidTarget(location);
    this.checkVariables(
      location.template,
      role === 'source' ? this.variables.before : this.variables.perFile,
    );
    return location;
  }

  /**
   * Returns the schema for a setting that holds a template. The template may use the step's variables and
   * `moreVariables`. If `anyScalar` is true, the generated JSON Schema allows numbers and booleans as well as
   * strings.
   */
  template(anyScalar = false, moreVariables: readonly string[] = []): Field<Template> {
    return scalar('a template', (text) => this.readTemplate(text, moreVariables), {
      type: anyScalar ? ['string', 'number', 'boolean'] : 'string',
    });
  }

  readTemplate(text: string, moreVariables: readonly string[] = []): Template {
    const template = new Template(text, undefined, this.calendars);
    this.warnings.push(...template.warnings, ...findPlaceholderWarnings(text));
    this.checkVariables(template, [...this.variables.perFile, ...moreVariables]);
    return template;
  }

  condition(): Field<Condition> {
    const parse = (text: string): Condition => {
      const condition = new Condition(text, this.calendars);
      this.checkVariables(condition.template, this.variables.perFile);
      this.warnings.push(...condition.template.warnings);
      return condition;
    };
    return scalar('a condition', parse, { type: ['string', 'boolean'] });
  }

  private checkVariables(template: Template, available: readonly string[]): void {
    assertVariablesAvailable(template, available);
    template.readsPerFileVariable = [...this.perFileVariables].some((name) => template.uses(name));
  }
}

/**
 * The part of a trigger or action that the rule parser needs: its name, its summary and the schema of its options.
 */
export interface Spec<Options = unknown> {
  readonly name: string;
  readonly summary: string;
  schema(schemaContext: SchemaContext): Field<Options>;
}

/** What the rule parser needs to know about a trigger. */
export interface TriggerSpec<Options = unknown> extends Spec<Options> {
  /** Which files the trigger passes to the rule's first step. */
  readonly fileSupply: FileSupply;
  /** The names of the template variables that the trigger provides. */
  readonly variables?: readonly string[];
  /**
   * Returns a key for the folder or feed that the trigger stores state about. Two triggers of the same rule must
   * not return the same key.
   */
  stateKey?(options: Options): string;
  /** True if the trigger reads the local disk of the machine that it runs on. */
  isLocal?(options: Options): boolean;
  /** For a trigger that fires after another rule's run, returns the name of that rule. */
  upstreamRule?(options: Options): string;
}

/** What the rule parser needs to know about an action. */
export interface ActionSpec<Options = unknown> extends Spec<Options> {
  /**
   * Returns the kind of files that the action passes to the next step: none, only local files, or files on any
   * site. `incoming` is the kind that the action receives. Throws a config error if the action cannot work with
   * `incoming`.
   */
  outputSupply(rawOptions: Record<string, YamlValue>, incoming: FileSupply, isLast: boolean): FileSupply;
  /** The names of the template variables that the action provides to later steps. */
  readonly variables?: readonly string[];
  /** True if those variables have a value for each file. A later template that reads one is filled in for each file. */
  providesPerFile?(options: Options): boolean;
  /** Returns the steps that run in place of this one, or undefined if the step runs as it is written. */
  split?(options: Options): StepPart[] | undefined;
}

/** One of the steps into which a step with several destinations is split. */
export interface StepPart {
  readonly action: string;
  readonly options: unknown;
  /** `find` lists the files, `send` serves one destination, and `remove` deletes the sources of a `move`. */
  readonly role: 'find' | 'send' | 'remove';
}

/** A warning about a rule that is valid, but likely to cause trouble. */
export interface RuleWarning {
  /** The YAML path of the key that the warning is about, relative to the rule. */
  readonly path: YamlPath;
  readonly message: string;
  readonly suggestion: string;
}

/** The triggers and actions that a rule file may use. */
export interface Registry {
  readonly triggers: readonly TriggerSpec[];
  readonly actions: readonly ActionSpec[];
}
