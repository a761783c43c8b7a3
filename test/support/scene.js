import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { mkdtempSync, realpathSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { currentTest, needsFullLab } from '../lab/needs.js';
import { startMinio } from '../lab/minio.js';
import { inLab, IS_FULL_LAB, OWNER, USER } from '../lab/sandbox.js';
import { bracketed, startServer } from '../lab/servers.js';
import { Folder, removeTree } from './files.js';

const sharedServers = new Map();

const start = (kind, options) => (kind === 'minio' ? startMinio(options) : startServer(kind, options));

function sharedServer(kind) {
  currentTest.usesSubstitute ||= !IS_FULL_LAB && kind !== 'minio';
  if (!sharedServers.has(kind)) {
    const starting = start(kind);
    sharedServers.set(kind, starting);
    // The next test must try again, so that it is skipped too.
    starting.catch(() => sharedServers.delete(kind));
  }
  return sharedServers.get(kind);
}

export async function stopSharedServers() {
  for (const server of sharedServers.values()) await (await server).stop();
  sharedServers.clear();
}

/** A folder that a server serves. */
export class Remote extends Folder {
  constructor(server, name = randomBytes(5).toString('hex')) {
    super(inLab(`root/${name}`), OWNER);
    Object.assign(this, { server, name });
  }

  get url() {
    const { scheme, port, needsLogin } = this.server;
    const host = bracketed(this.server.host);
    return scheme.startsWith('http')
      ? `${scheme}://${needsLogin ? `${USER.name}@` : ''}${host}:${port}/${this.name}`
      : `${scheme}://${USER.name}@${host}:${port}/~/${this.name}`;
  }

  /** As a rule file describes it. */
  site(extra) {
    const trust = { ca: inLab('tls.crt'), known_hosts: inLab('known_hosts') };
    return { url: this.url, password: USER.password, ...trust, ...extra };
  }

  /** The same folder through a proxy or another server. */
  through({ port, scheme = this.server.scheme }) {
    return new Remote({ ...this.server, port, scheme }, this.name);
  }
}

/** What one test has made. */
export class Scene {
  #cleanUps = [];
  #root;

  after(cleanUp) {
    this.#cleanUps.push(cleanUp);
  }

  async clear() {
    for (const cleanUp of this.#cleanUps.splice(0).reverse()) await cleanUp();
    this.#root = undefined;
  }

  folder(name = '') {
    if (!this.#root) {
      this.#root = new Folder(realpathSync(mkdtempSync(join(tmpdir(), 'towline-test-'))));
      this.after(() => removeTree(this.#root.path));
    }
    return name === '' ? this.#root : this.#root.sub(name);
  }

  /**
   * A new folder on a server, which the tests of a file share. With `own` options, the test has one to itself.
   * For the kind `minio`, it is a `Bucket`.
   */
  async remote(kind, own) {
    const server = await (own ? this.server(kind, own) : sharedServer(kind));
    if (kind === 'minio') {
      const bucket = await (await import('./bucket.js')).Bucket.create(server);
      this.after(() => bucket.sdk.destroy());
      return bucket;
    }
    const remote = new Remote(server);
    this.after(() => removeTree(remote.path));
    return remote;
  }

  async server(kind, options) {
    currentTest.usesSubstitute ||= !IS_FULL_LAB && kind !== 'minio';
    const server = await start(kind, options);
    this.after(server.stop);
    return server;
  }

  /** Puts a small disk on a folder. Returns the way to take it off early. */
  mountDisk(folder, size) {
    needsFullLab('mounts');
    execFileSync('mount', ['-t', 'tmpfs', '-o', `size=${size},mode=777`, 'tmpfs', folder.path]);
    let mounted = true;
    const unmount = () => {
      if (mounted) execFileSync('umount', ['-l', folder.path]);
      mounted = false;
    };
    this.after(unmount);
    return unmount;
  }
}
