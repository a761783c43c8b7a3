// The engine in this process, with its real store, for tests that need no command.
import { readFileSync } from 'node:fs';
import { Filter } from '#dist/engine/filter.js';
import { placeInside, localPlace } from '#dist/engine/place.js';
import { parseRules } from '#dist/rules/load.js';
import { Instance } from '#dist/service/instance.js';
import { createSharedController } from '#dist/async/abort.js';
import { inParallel } from '#dist/async/parallel.js';

export class Rig {
  /** The lines that the engine has logged. */
  logged = { trace: [], inform: [], warn: [] };
  #sites = 0;

  constructor(scene, dataFolder = 'data') {
    this.instance = new Instance({ data: scene.folder(dataFolder).path });
    this.engine = this.instance.engine;
    void this.instance.store();
    this.client = this.clientFor('test');
    scene.after(() => this.instance.close());
  }

  clientFor(owner, { priority = 0, signal = createSharedController().signal } = {}) {
    const listeners = Object.entries(this.logged).map(([level, lines]) => [
      level,
      (line) => lines.push(line),
    ]);
    return this.engine.client({ owner, priority }, { signal, ...Object.fromEntries(listeners) });
  }

  /** A folder as the engine sees it. `settings` are a site's keys in a rule file. */
  place(folder, settings) {
    if (!folder.site) return localPlace(folder.path);
    const name = `site${++this.#sites}`;
    const text = JSON.stringify({
      sites: { [name]: folder.site({ retry: { attempts: 3, delay: '250ms' }, ...settings }) },
    });
    const { ruleSet, problems } = parseRules('rules.yaml', Buffer.from(text), {
      environment: {},
      secrets: this.instance.secrets,
    });
    if (problems.length > 0) throw new Error(problems[0].message);
    const site = ruleSet.sites.byId(name);
    return { site, path: site.root };
  }

  /** Sends one file from a place to a place. */
  async send(from, name, to, { client = this.client, as = name, ...request } = {}) {
    const source = placeInside(from, name);
    const entry = await client.stat(source);
    return client.transfer({
      source,
      entry,
      target: placeInside(to, as),
      overwrite: 'changed',
      verify: 'size',
      ...request,
    });
  }

  walk(place, options) {
    return this.client.walk(place, { filter: new Filter(), links: 'ignore', ...options });
  }

  /** Sends all files below a place, and resolves with the outcome of each. */
  async sendAll(from, to, { client = this.client, ...request } = {}) {
    const outcomes = [];
    await inParallel((await this.walk(from)).files, 256, async ([name, entry]) => {
      const places = { source: placeInside(from, name), target: placeInside(to, name) };
      outcomes.push(
        (await client.transfer({ ...places, entry, overwrite: 'changed', verify: 'size', ...request }))
          .outcome,
      );
    });
    return outcomes;
  }

  /** The lines of the transcript that match. */
  traced(pattern) {
    return this.logged.trace.filter((line) => pattern.test(line));
  }

  async remembered() {
    await this.instance.close();
    return Object.values(
      JSON.parse(readFileSync(`${this.instance.dataFolder}/servers.json`, 'utf8')).servers,
    ).flatMap(Object.keys);
  }
}

/** A rig, a local folder and a folder on a server, each also as a place. */
export async function rigWith(scene, kindOrRemote, settings) {
  const remote = typeof kindOrRemote === 'string' ? await scene.remote(kindOrRemote) : kindOrRemote;
  const [rig, local] = [new Rig(scene), scene.folder('local')];
  return { rig, local, remote, here: rig.place(local), there: rig.place(remote, settings) };
}
