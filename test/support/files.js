import { createCipheriv, createHash } from 'node:crypto';
import {
  chmodSync,
  existsSync,
  lchownSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  utimesSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';

export const MIB = 1024 * 1024;

/** Bytes that do not compress or repeat, and are the same for the same seed. */
export function noise(size, seed = 'noise') {
  return createCipheriv('aes-256-ctr', createHash('sha256').update(seed).digest(), Buffer.alloc(16)).update(
    Buffer.alloc(size),
  );
}

/** Short text stands for itself; anything else for its size and hash. */
export function fingerprint(content) {
  const bytes = Buffer.from(content);
  return bytes.length <= 100
    ? bytes.toString()
    : `${bytes.length} bytes, ${createHash('sha1').update(bytes).digest('hex')}`;
}

/** Removes a folder, even if a test has taken the permissions from folders in it. */
export function removeTree(path) {
  try {
    rmSync(path, { recursive: true, force: true });
  } catch {
    openFolders(path);
    rmSync(path, { recursive: true, force: true });
  }
}

function openFolders(path) {
  chmodSync(path, 0o700);
  for (const entry of readdirSync(path, { withFileTypes: true }))
    if (entry.isDirectory()) openFolders(join(path, entry.name));
}

/** A folder on this machine's disk, which may also be what a server serves. */
export class Folder {
  constructor(path, owner) {
    this.path = path;
    this.owner = owner;
    this.#make(path);
  }

  at(relative) {
    return join(this.path, relative);
  }

  sub(relative) {
    return new Folder(this.at(relative), this.owner);
  }

  /** Writes { path: content }. A path that ends in a slash is a folder. */
  write(files, modified) {
    for (const [relative, content] of Object.entries(files)) {
      const path = this.at(relative);
      this.#make(relative.endsWith('/') ? path : dirname(path));
      if (relative.endsWith('/')) continue;
      writeFileSync(path, content);
      this.#own(path);
      if (modified !== undefined) utimesSync(path, new Date(modified), new Date(modified));
    }
    return this;
  }

  /** Removes files or folders, and the folders that this leaves empty. */
  remove(...names) {
    for (const name of names) {
      rmSync(this.at(name), { recursive: true });
      for (
        let folder = dirname(name);
        folder !== '.' && readdirSync(this.at(folder)).length === 0;
        folder = dirname(folder)
      )
        rmSync(this.at(folder), { recursive: true });
    }
    return this;
  }

  /** All files below it, hidden ones too, in order. */
  names() {
    if (!existsSync(this.path)) return [];
    const entries = readdirSync(this.path, { recursive: true, withFileTypes: true }).filter(
      (entry) => !entry.isDirectory(),
    );
    return entries.map((entry) => join(entry.parentPath, entry.name).slice(this.path.length + 1)).sort();
  }

  /** Each file with its fingerprint. */
  tree() {
    return Object.fromEntries(this.names().map((name) => [name, fingerprint(readFileSync(this.at(name)))]));
  }

  has(relative) {
    return existsSync(this.at(relative));
  }

  text(relative) {
    return this.has(relative) ? readFileSync(this.at(relative), 'utf8') : undefined;
  }

  stat(relative) {
    return statSync(this.at(relative), { throwIfNoEntry: false });
  }

  /** How many bytes the partial files hold, holes left out. */
  partialBytes() {
    const partials = this.names().filter((name) => name.endsWith('.towline-part'));
    return partials.reduce((sum, name) => sum + (this.stat(name)?.blocks ?? 0) * 512, 0);
  }

  #make(path) {
    if (existsSync(path)) return;
    this.#make(dirname(path));
    mkdirSync(path);
    this.#own(path);
  }

  #own(path) {
    if (this.owner !== undefined) lchownSync(path, this.owner, this.owner);
  }
}
