// Deploys in this process. By default each is like one in CI: from a new checkout, with a new data folder.
import { readdirSync } from 'node:fs';
import { syncFolders } from '#dist/actions/sync/sync-folders.js';
import { undoRun } from '#dist/actions/sync/undo.js';
import { UNTRACKED_DELIVERIES } from '#dist/deliveries/step-deliveries.js';
import { Filter } from '#dist/engine/filter.js';
import { localPlace, placeInside } from '#dist/engine/place.js';
import { fixedLocation } from '#dist/rules/templates/location.js';
import { Rig } from './rig.js';
import { SYNC_DEFAULTS } from './syncing.js';

export const MANIFEST = '.towline-manifest.json';
export const TRASH = '.towline-trash';

/** Numbers the deploys of all tests, so that each has folders of its own. */
let runs = 0;

const isOwn = (name) => name === MANIFEST || name.startsWith(`${TRASH}/`);

export class Deployer {
  /** The warnings and the protocol transcript of the latest deploy or undo. */
  logged;
  #number;
  #rig;
  #checkout;

  /** With `keepsData`, all deploys come from one folder and share one data folder. */
  constructor(scene, remote, { keepsData = false, site } = {}) {
    Object.assign(this, { scene, remote, keepsData, site });
  }

  static async to(scene, kind, options) {
    return new Deployer(scene, kind === 'local' ? scene.folder('site') : await scene.remote(kind), options);
  }

  get lastRun() {
    return `run${this.#number}`;
  }

  /** The files that visitors get. */
  async visible() {
    return Object.fromEntries(Object.entries(await this.remote.tree()).filter(([name]) => !isOwn(name)));
  }

  /** All folders at the destination, apart from the trash. */
  folders() {
    return readdirSync(this.remote.path, { recursive: true, withFileTypes: true })
      .filter((entry) => entry.isDirectory())
      .map((entry) => `${entry.parentPath}/${entry.name}`.slice(this.remote.path.length + 1))
      .filter((name) => !name.startsWith(TRASH))
      .sort();
  }

  /**
   * Syncs `files` to the destination, and resolves with what was done to files, as "copied a". `modified` is the time
   * of all files. `manifest`, `trashTo` and `to` may be functions that get the destination's place.
   */
  deploy(files, { modified, filter, prepare, trashTo, to = (place) => place, ...options } = {}) {
    return this.#run(options, (context, there) => {
      const folder = this.scene.folder(this.keepsData ? 'checkout' : `checkout${this.#number}`);
      // In a checkout that stays, only the files that change are written.
      const changed = Object.entries(files).filter(([name, text]) => this.#checkout?.[name] !== text);
      if (this.keepsData)
        folder.remove(...Object.keys(this.#checkout ?? {}).filter((name) => !(name in files)));
      folder.write(this.keepsData ? Object.fromEntries(changed) : files, modified);
      this.#checkout = files;
      prepare?.(folder);
      const { manifest = !this.keepsData } = options;
      return syncFolders(
        {
          ...SYNC_DEFAULTS,
          filter: new Filter(filter),
          ...options,
          locations: {
            source: fixedLocation(localPlace(folder.path)),
            destination: fixedLocation(to(there)),
          },
          manifest: typeof manifest === 'function' ? fixedLocation(manifest(there)) : manifest || undefined,
          trash: options.trash
            ? { keep: options.keep ?? 3_600_000, to: trashTo && fixedLocation(trashTo(there)) }
            : undefined,
        },
        context,
      );
    });
  }

  undo(run = 'last', { trashTo, ...options } = {}) {
    return this.#run(options, (context, root) => undoRun(run, context, { root, trash: trashTo?.(root) }));
  }

  /** `intercept` may wrap the engine, and `signal` stops it. */
  async #run(
    {
      dryRun = false,
      requestedAt = Date.now(),
      force = false,
      approves = () => force,
      intercept = (engine) => engine,
      signal,
    },
    work,
  ) {
    this.#number = ++runs;
    const rig = this.#rig ?? new Rig(this.scene, `data${this.#number}`);
    if (this.keepsData) this.#rig = rig;
    const there = (rig.there ??= rig.place(this.remote, this.site));
    rig.logged = this.logged = { trace: [], inform: [], warn: [] };
    const results = [];
    const report = async ({ outcome, file, target }) => {
      const path = (target ?? file.place).path;
      const name = path.startsWith(`${there.path}/`) ? path.slice(there.path.length + 1) : file.relative;
      if (file.entry.type !== 'directory') results.push(`${outcome} ${name}`);
    };
    const context = {
      ...{
        run: this.lastRun,
        requestedAt,
        files: [],
        deliveries: UNTRACKED_DELIVERIES,
        scope: { variables: {} },
        dryRun,
      },
      ...{ report, approves, describe: () => undefined, dataFolder: rig.instance.dataFolder },
      engine: intercept(rig.clientFor('test', { signal })),
      syncBaselines: rig.instance.syncBaselines,
      sites: { byId: (id) => [there.site, localPlace('/').site].find((site) => site.id === id) },
    };
    this.results = results;
    try {
      await work(context, there);
    } finally {
      if (!this.keepsData) await rig.instance.close();
    }
    return results.sort();
  }
}

export const inside = (name) => (place) => placeInside(place, name);

const CHANGES = ['transfer', 'replace', 'hardLink', 'remove', 'removeFolder', 'makeFolder'];

/** Wraps an engine so that `before(operation, ...args)` is awaited before each change. */
export const watching = (before) => (engine) => ({
  ...engine,
  ...Object.fromEntries(
    CHANGES.map((name) => [name, async (...args) => (await before(name, ...args), engine[name](...args))]),
  ),
});

/**
 * Wraps an engine so that it stops like a killed process, at the first change for which `isLast` is true. From then
 * on nothing gets through, not even a clean-up.
 */
export function killedAt(isLast) {
  let isDead = false;
  const wrap = (engine) => ({
    ...watching((...args) => {
      if ((isDead ||= isLast(...args))) throw new Error('killed');
    })(engine),
    withSignal: (...args) => wrap(engine.withSignal(...args)),
  });
  return wrap;
}
