import type { Attributes, FileEntry, Stats } from 'ssh2';
import { hasCode, TowlineError } from '../../../errors/error.js';
import { baseName } from '../paths.js';
import type { Caller, Chunks, Entry, Listing, ReadRequest, Session, WriteRequest } from '../session.js';
import { describeSite } from '../site.js';
import type { Channel } from './channel.js';
import { extensionsOf } from './internals.js';
import { readFile } from './read.js';
import { writeFile } from './write.js';

const MOST_ENTRIES = 1_000_000;
const TYPES: Record<number, Entry['type']> = {
  0: 'file',
  0o100000: 'file',
  0o040000: 'directory',
  0o120000: 'link',
};

/** Undefined for a pipe, socket or device. A server may leave out any attribute. */
function entryOf(name: string, { mode, size, mtime }: Partial<Attributes>, longName = ''): Entry | undefined {
  const bits = (mode ?? 0) & 0o170000;
  const type = bits === 0 && longName.startsWith('d') ? 'directory' : TYPES[bits];
  const modified = mtime === undefined ? undefined : mtime * 1000;
  return (
    type && {
      name,
      type,
      size,
      modified,
      precision: 1000,
      mode: mode === undefined ? undefined : mode & 0o777,
    }
  );
}

export class SftpSession implements Session {
  constructor(private readonly channel: Channel) {}

  get extras(): string[] {
    return extensionsOf(this.channel.sftp);
  }

  get closed(): boolean {
    return this.channel.failure !== undefined;
  }

  async list(path: string, caller: Caller): Promise<Listing> {
    const { channel } = this;
    const folder = path || '.';
    const doing = `list ${folder}`;
    const handle = await channel.traced<Buffer>(doing, caller, (sftp, done) => sftp.opendir(folder, done));
    const ask = (): Promise<FileEntry[] | undefined> =>
      channel.call(doing, (sftp, done) => sftp.readdir(handle, done));
    const entries: Entry[] = [];
    try {
      // Each answer holds about a hundred names, so a large folder is asked for ever more of them at once.
      for (let width = 2, ended = false; !ended; width = Math.min(width * 2, 32)) {
        caller.signal.throwIfAborted();
        for (const answer of Array.from({ length: channel.pipelining ? width : 1 }, ask)) {
          // Some servers answer a request past the end with an error.
          const rows: FileEntry[] | undefined = await (ended ? answer.catch(() => undefined) : answer);
          ended ||= rows === undefined;
          entries.push(
            ...(rows ?? []).flatMap((row) => entryOf(row.filename, row.attrs, row.longname) ?? []),
          );
        }
        if (entries.length > MOST_ENTRIES) return { entries, gaps: [`it has over ${MOST_ENTRIES} entries`] };
      }
      return { entries, gaps: [] };
    } finally {
      void channel.call(doing, (sftp, done) => sftp.close(handle, done));
    }
  }

  async stat(path: string, caller: Caller): Promise<Entry | undefined> {
    let stats: Stats;
    try {
      stats = await this.channel.traced<Stats>(`examine ${path}`, caller, (sftp, done) =>
        sftp.stat(path || '.', done),
      );
    } catch (error) {
      if (hasCode(error, 'not-found')) return undefined;
      throw error;
    }
    const entry = entryOf(baseName(path), stats);
    if (!entry) throw new TowlineError('in-the-way', `${path} is a pipe, socket or device, not a file`);
    return entry;
  }

  read(path: string, request: ReadRequest, caller: Caller): AsyncIterable<Buffer> {
    return readFile(this.channel, path, request, caller);
  }

  async write(
    path: string,
    chunks: Chunks,
    request: WriteRequest,
    caller: Caller,
  ): Promise<number | undefined> {
    const size = await writeFile(this.channel, path, chunks, request, caller);
    // Servers that buffer a file know its size only once it is closed.
    return size || (await this.stat(path, caller).catch(() => undefined))?.size;
  }

  async rename(from: string, to: string, caller: Caller): Promise<void> {
    const replacing = this.channel.offers('posix-rename@openssh.com');
    await this.channel.traced(`rename ${from} to ${to}`, caller, (sftp, done) =>
      replacing ? sftp.ext_openssh_rename(from, to, done) : sftp.rename(from, to, done),
    );
  }

  async remove(path: string, caller: Caller): Promise<void> {
    await this.channel.traced(`delete ${path}`, caller, (sftp, done) => sftp.unlink(path, done));
  }

  async mkdir(path: string, caller: Caller): Promise<void> {
    await this.channel.traced(`make the folder ${path}`, caller, (sftp, done) => sftp.mkdir(path, done));
  }

  async rmdir(path: string, caller: Caller): Promise<void> {
    await this.channel.traced(`delete the folder ${path}`, caller, (sftp, done) => sftp.rmdir(path, done));
  }

  realPath(path: string, caller: Caller): Promise<string> {
    return this.channel.traced<string>(`resolve ${path}`, caller, (sftp, done) =>
      sftp.realpath(path || '.', done),
    );
  }

  async chmod(path: string, mode: number, caller: Caller): Promise<void> {
    await this.channel.traced(`change the mode of ${path}`, caller, (sftp, done) =>
      sftp.chmod(path, mode, done),
    );
  }

  readLink(path: string, caller: Caller): Promise<string> {
    return this.channel.traced<string>(`read the link ${path}`, caller, (sftp, done) =>
      sftp.readlink(path, done),
    );
  }

  async makeLink(path: string, pointsTo: string, caller: Caller): Promise<void> {
    await this.channel.traced(`make the link ${path}`, caller, (sftp, done) =>
      sftp.symlink(pointsTo, path, done),
    );
  }

  keepAlive(): void {
    void this.channel.call<string>('keep the connection alive', (sftp, done) => sftp.realpath('.', done));
  }

  close(): Promise<void> {
    return this.channel.close();
  }

  destroy(): void {
    this.channel.fail(
      new TowlineError('connection-lost', `The connection to ${describeSite(this.channel.site)} was closed`),
    );
  }
}
