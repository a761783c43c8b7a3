import { existsSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { Engine, type ServerIdentity } from '../engine/engine.js';
import { localPath, siteOrigin, type Site } from '../engine/place.js';
import type { BaselineStore } from '../engine/sync/baseline.js';
import { toTowlineError, TowlineError } from '../errors/error.js';
import { Secrets } from '../errors/secrets.js';
import { EnvFiles } from '../rules/files/env-files.js';
import { InputFiles } from '../rules/files/input-files.js';
import type { LoadedRules, LoadOptions, RuleLayout } from '../rules/load.js';
import type { Environment } from '../rules/yaml/environment-variables.js';
import { isSecretName } from '../rules/yaml/secret-keys.js';
import { hasHadDatabase } from '../store/data-folder.js';
import { Documents } from '../store/documents/documents.js';
import { openSiteList, type SiteList } from '../store/documents/managed-sites.js';
import { SeenCertificates } from '../store/documents/seen-certificates.js';
import { ServerMemories } from '../store/documents/server-facts.js';
import { TrustedIdentities } from '../store/documents/trusted-identities.js';
import { Vault } from '../store/documents/vault.js';
import type { Store } from '../store/store.js';
import { quoteShellWord } from '../text/format.js';
import { percentDecode } from '../text/percent.js';
import type { Cluster, JoinOptions } from './cluster/cluster.js';
import { LazyJournal } from './lazy-journal.js';

const DEFAULT_RULE_FILE = 'rules.yaml';

/** The paths of an instance's rule file (`file`) and data folder (`data`). Both have defaults. */
export interface InstanceOptions {
  readonly file?: string;
  readonly data?: string;
  /** The env files to read in place of those beside the rule file. A later one overrides an earlier one. */
  readonly envFile?: readonly string[];
}

/**
 * A rule file, its data folder, and the transfer engine that uses them. Files and databases are opened or created
 * only when first needed.
 */
export class Instance {
  readonly file: string;
  /**
   * The data folder in use. A cluster member uses a subfolder of the configured data folder (`embeddedFolder`), so
   * that any data from running without a cluster is left untouched.
   */
  readonly dataFolder: string;
  /** The data folder as the user configured it. Outside a cluster, this is the same as `dataFolder`. */
  readonly embeddedFolder: string;
  /** The cluster that this process has joined. Undefined before `join`, or if no cluster is configured. */
  cluster: Cluster | undefined;
  /** The real environment, with the `TOWLINE_` settings that the env files had at the start. */
  readonly environment: Environment;
  /** The files that the latest load read or looked for, whether or not it succeeded. */
  inputs = new InputFiles();
  /** Every file that a load has read or looked for. These may hold secrets. */
  readonly inputPaths = new Set<string>();
  layout: RuleLayout;
  private readonly envFiles: EnvFiles;
  /** Why the settings could not be read. The constructor does not throw it; `joinCluster` does. */
  private readonly settingsError: TowlineError | undefined;
  private readonly databaseUrl: string | undefined;
  readonly secrets = new Secrets();
  readonly documents: Documents;
  readonly trusted: TrustedIdentities;
  readonly certificates: SeenCertificates;
  readonly engine: Engine;
  readonly vault: Vault;
  readonly siteList: SiteList;
  private readonly servers: ServerMemories;
  private readonly journal: LazyJournal;
  private storePromise: Promise<Store> | undefined;

  constructor(private readonly options: InstanceOptions) {
    this.file = options.file ?? DEFAULT_RULE_FILE;
    this.layout = { files: [this.file], fileOfRule: new Map() };
    this.envFiles = new EnvFiles(this.file, options.envFile ?? [], process.env);
    this.environment = process.env;
    try {
      const settings = this.envFiles.readSettings();
      if (Object.keys(settings).length > 0) this.environment = { ...process.env, ...settings };
      for (const [name, value] of Object.entries(settings)) if (isSecretName(name)) this.secrets.add(value);
    } catch (error) {
      this.settingsError = toTowlineError(error);
    }
    this.databaseUrl = this.environment.TOWLINE_DATABASE_URL?.trim() || undefined;
    this.embeddedFolder = localPath(options.data ?? resolve(dirname(this.file), '.towline'));
    this.dataFolder = this.databaseUrl === undefined ? this.embeddedFolder : `${this.embeddedFolder}/cluster`;
    this.documents = new Documents(this.dataFolder);
    this.trusted = new TrustedIdentities(this.documents);
    this.certificates = new SeenCertificates(this.documents);
    this.vault = new Vault(this.documents, this.environment);
    this.siteList = openSiteList(this.documents);
    this.servers = new ServerMemories(this.documents);
    let existingStorePromise: Promise<Store | undefined> | undefined;
    this.journal = new LazyJournal(
      async () =>
        (await (this.storePromise?.catch(() => undefined) ?? (existingStorePromise ??= this.existingStore())))
          ?.partials,
      async () => (await this.store().catch(() => undefined))?.partials,
    );
    this.engine = new Engine({
      trust: {
        accepted: (...server) => this.trusted.accepted(...server),
        commandFor: (site, identity) => this.trustCommand(site, identity),
        sawCertificate: (site, certificate) => this.certificates.record(site, certificate),
      },
      journal: this.journal,
      serverMemory: (site) => this.servers.forSite(site),
      rescueFolder: `${this.embeddedFolder}/rescued`,
    });
  }

  /**
   * Stores sync baselines. A baseline records the contents of two synced folders when they last matched. The
   * database is opened only when needed, so a sync that changes nothing does not create a data folder.
   */
  readonly syncBaselines: BaselineStore = {
    openReadOnly: (pair) => ({
      load: async (keys) =>
        (await this.existingStore())?.syncBaselines.openReadOnly(pair).load(keys) ?? new Map(),
    }),
    withLock: async (...args) => (await this.store()).syncBaselines.withLock(...args),
    changes: {
      save: async (...args) => (await this.store()).syncBaselines.changes.save(...args),
      remove: async (id) => (await this.store()).syncBaselines.changes.remove(id),
      find: async (which) => (await this.existingStore())?.syncBaselines.changes.find(which) ?? [],
      load: async (id) => (await this.existingStore())?.syncBaselines.changes.load(id),
    },
  };

  /**
   * The `-f`, `--data` and `--env-file` flags that select this instance, each with a leading space. Appended to commands
   * suggested to the user.
   */
  get cliFlags(): string {
    const { file, data, envFile = [] } = this.options;
    return (
      (file === undefined ? '' : ` -f ${quoteShellWord(file)}`) +
      (data === undefined ? '' : ` --data ${quoteShellWord(data)}`) +
      envFile.map((path) => ` --env-file ${quoteShellWord(path)}`).join('')
    );
  }

  async load(
    registry?: LoadOptions['registry'],
    reviewRule?: LoadOptions['reviewRule'],
  ): Promise<LoadedRules> {
    const { loadRules } = await import('../rules/load.js');
    const inputs = new InputFiles();
    try {
      const loaded = await loadRules(this.file, { ...this.loadOptions, inputs, registry, reviewRule });
      this.layout = loaded.layout;
      return loaded;
    } finally {
      this.inputs = inputs;
      for (const path of inputs.paths) this.inputPaths.add(path);
    }
  }

  /** Returns a secret from the vault, and registers it to be masked in all later output. */
  readonly reveal = (name: string): string => {
    const value = this.vault.reveal(name);
    this.secrets.add(value);
    return value;
  };

  /**
   * The external values that a rule file may refer to: environment variables, secrets, and sites stored in the data
   * folder.
   */
  get loadOptions(): LoadOptions {
    const { envFiles, secrets, reveal: resolveSecret } = this;
    return {
      environment: this.environment,
      envFiles,
      secrets,
      resolveSecret,
      managed: this.siteList.read().sites,
    };
  }

  /**
   * Loads only the sites and limits from the rule file. If the default rule file does not exist, the result still
   * contains the managed sites.
   */
  async loadSites(): Promise<LoadedRules> {
    if (this.options.file !== undefined || existsSync(this.file)) return this.load();
    return (await import('../rules/load.js')).parseRules(
      this.file,
      Buffer.from('version: 1'),
      this.loadOptions,
    );
  }

  /**
   * Joins the cluster at TOWLINE_DATABASE_URL, if that variable is set. Must be called before anything is read from
   * the data folder.
   */
  async joinCluster({ labels = [], ...joinOptions }: Partial<JoinOptions> = {}): Promise<void> {
    if (this.settingsError) throw this.settingsError;
    const url = this.databaseUrl;
    if (url === undefined) return;
    const parsed = URL.parse(url);
    if (!parsed || !/^postgres(ql)?:$/.test(parsed.protocol))
      throw new TowlineError('usage', 'TOWLINE_DATABASE_URL is not the URL of a PostgreSQL database', {
        cure: 'Write it like postgres://user:password@host/name.',
      });
    this.secrets.add(percentDecode(parsed.password));
    const { parseWorkerLabel } = await import('../rules/schema/units.js');
    const allLabels = [...labels, this.environment.TOWLINE_LABELS ?? '']
      .flatMap((list) => list.split(/[,\s]+/))
      .filter(Boolean)
      .map(parseWorkerLabel);
    this.cluster = await (
      await import('./cluster/cluster.js')
    ).Cluster.join(url, this.dataFolder, {
      role: 'command',
      ...joinOptions,
      labels: [...new Set(allLabels)],
    });
    this.documents.cluster = this.cluster.documents;
    this.engine.shareConnections(this.cluster.semaphore);
  }

  store(): Promise<Store> {
    return (this.storePromise ??= import('../store/store.js').then(
      ({ Store }) => new Store(this.documents, this.cluster),
    ));
  }

  /** Opens the store if it already exists. Never creates one. */
  async existingStore(): Promise<Store | undefined> {
    return this.storePromise || this.cluster || hasHadDatabase(this.dataFolder) ? this.store() : undefined;
  }

  async close(): Promise<void> {
    await this.engine.close();
    await this.certificates.flush();
    await this.journal.flush();
    await this.servers.flush();
    await (await this.storePromise?.catch(() => undefined))?.close();
    this.documents.cluster = undefined;
    await this.cluster?.leave();
  }

  private trustCommand(site: Site, { fingerprint }: ServerIdentity): string {
    const { name, s3 } = site;
    const store = s3?.endpoint === undefined ? '' : ` --endpoint ${quoteShellWord(s3.endpoint)}`;
    const target = s3 && !name ? `s3://${s3.bucket}${store}` : quoteShellWord(name ?? siteOrigin(site));
    return `towline trust ${target} --fingerprint ${fingerprint}${this.cliFlags}`;
  }
}
