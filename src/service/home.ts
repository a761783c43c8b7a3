import { existsSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { Engine, type Identity, type PartialJournal } from '../engine/engine.js';
import { localPath, origin, type Site } from '../engine/place.js';
import { Secrets } from '../errors/secrets.js';
import type { Loaded, LoadOptions } from '../rules/load.js';
import { databasePath } from '../store/folder.js';
import { ServerQuirks } from '../store/server-quirks.js';
import type { Store } from '../store/store.js';
import { TrustedIdentities } from '../store/trusted.js';
import { shellWord } from '../text/format.js';

export const DEFAULT_RULE_FILE = 'rules.yaml';

const PRELOAD_MS = 200;

export interface HomeOptions {
  readonly file?: string;
  readonly data?: string;
}

/** A rule file, its data folder, and the engine that works for them. Nothing is opened or made until it is needed. */
export class Home {
  readonly file: string;
  readonly dataFolder: string;
  readonly secrets = new Secrets();
  readonly trusted: TrustedIdentities;
  readonly engine: Engine;
  private readonly quirks: ServerQuirks;
  private opened: Promise<Store> | undefined;

  constructor(private readonly options: HomeOptions) {
    this.file = options.file ?? DEFAULT_RULE_FILE;
    this.dataFolder = localPath(options.data ?? resolve(dirname(this.file), '.towline'));
    this.trusted = new TrustedIdentities(this.dataFolder);
    this.quirks = new ServerQuirks(this.dataFolder);
    this.engine = new Engine({
      trust: {
        accepted: (...server) => this.trusted.accepted(...server),
        commandFor: (site, identity) => this.trustCommand(site, identity),
      },
      journal: this.journal(),
      quirksOf: (site) => this.quirks.of(site),
    });
  }

  /** The flags that lead another command to the same place, with a space in front. */
  get flags(): string {
    const { file, data } = this.options;
    return (
      (file === undefined ? '' : ` -f ${shellWord(file)}`) +
      (data === undefined ? '' : ` --data ${shellWord(data)}`)
    );
  }

  async load(vocabulary?: LoadOptions['vocabulary']): Promise<Loaded> {
    const { loadRules } = await import('../rules/load.js');
    return loadRules(this.file, { vocabulary, environment: process.env, secrets: this.secrets });
  }

  store(): Promise<Store> {
    return (this.opened ??= import('../store/store.js').then(({ Store }) => new Store(this.dataFolder)));
  }

  /** Loads the store's code while a command waits for the network, in case a large file needs it. */
  preloadStore(): void {
    setTimeout(() => void import('../store/store.js'), PRELOAD_MS).unref();
  }

  /** The store, without making one. */
  async existingStore(): Promise<Store | undefined> {
    return this.opened || existsSync(databasePath(this.dataFolder)) ? this.store() : undefined;
  }

  async close(): Promise<void> {
    await this.engine.close();
    await this.quirks.saved();
    await (await this.opened?.catch(() => undefined))?.close();
  }

  private trustCommand(site: Site, { fingerprint }: Identity): string {
    return `towline trust ${shellWord(site.name ?? origin(site))} --fingerprint ${fingerprint}${this.flags}`;
  }

  /** A one-off copy makes a data folder only for a file that is worth resuming, and does without if it cannot. */
  private journal(): PartialJournal {
    let found: Promise<Store | undefined> | undefined;
    const existing = (): Promise<Store | undefined> =>
      this.opened?.catch(() => undefined) ?? (found ??= this.existingStore());
    return {
      take: async (key) => (await existing())?.partials.take(key),
      forget: async (partial) => (await existing())?.partials.forget(partial),
      unattended: async () => (await existing())?.partials.unattended() ?? [],
      save: async (partial) => {
        if (partial.resumable) await this.store().catch(() => undefined);
        await (await existing())?.partials.save(partial);
      },
    };
  }
}
