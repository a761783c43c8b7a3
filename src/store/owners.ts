import { randomBytes } from 'node:crypto';
import { existsSync, readdirSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { TowlineError } from '../errors/error.js';
import { tryLock, type Unlock } from './file-lock.js';
import { makePrivateFolder } from './folder.js';

/** Tells which of the processes that share a data folder are alive. Each holds a lock, as process ids get reused. */
export class Owners {
  readonly self = randomBytes(8).toString('hex');
  private readonly folder: string;
  private unlock: Unlock | undefined;

  constructor(dataFolder: string) {
    this.folder = join(dataFolder, 'owners');
  }

  /** Must come before anything is stored in this process's name. */
  enrol(): void {
    if (this.unlock) return;
    makePrivateFolder(this.folder);
    this.unlock = tryLock(join(this.folder, this.self));
    if (!this.unlock) throw new TowlineError('data-folder', `Cannot take a lock in ${this.folder}`);
    // A very young file may belong to a process that is about to lock it.
    const isOld = (owner: string): boolean =>
      Date.now() - (statSync(join(this.folder, owner), { throwIfNoEntry: false })?.mtimeMs ?? Infinity) >
      60_000;
    for (const owner of readdirSync(this.folder).filter(isOld)) this.isAlive(owner);
  }

  isAlive(owner: string): boolean {
    if (owner === this.self) return true;
    const path = join(this.folder, owner);
    if (!existsSync(path)) return false;
    const unlock = tryLock(path);
    if (!unlock) return true;
    unlock();
    rmSync(path, { force: true });
    return false;
  }

  leave(): void {
    if (!this.unlock) return;
    this.unlock();
    this.unlock = undefined;
    rmSync(join(this.folder, this.self), { force: true });
  }
}
