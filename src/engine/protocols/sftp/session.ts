import { Mutex } from 'async-mutex';
import type { Attributes, FileEntry, Stats } from 'ssh2';
import { hasCode, isRefusal, TowlineError, unlessRefused } from '../../../errors/error.js';
import type { Capabilities } from '../capabilities.js';
import { baseName, parentPath } from '../paths.js';
import type { CallContext, Chunks, Entry, Listing, ReadRequest, Session, WriteRequest } from '../session.js';
import { describeSite } from '../site.js';
import type { SftpChannel } from './channel.js';
import { capabilitiesOf } from './detect-openssh.js';
import { SymlinkClient } from './links.js';
import { readSftpFile } from './read.js';
import { extensionsOf } from './ssh2-internals.js';
import { setSftpFileTime, writeSftpFile } from './write.js';

const MAX_ENTRIES = 1_000_000;
const ENTRY_TYPES: Record<number, Entry['type']> = {
  0: 'file',
  0o100000: 'file',
  0o040000: 'directory',
  0o120000: 'link',
};

/**
 * Converts SFTP attributes to an entry. Returns undefined for a pipe, socket or device. A server may omit any of
 * the attributes.
 */
function toEntry(name: string, { mode, size, mtime }: Partial<Attributes>, longName = ''): Entry | undefined {
  const bits = (mode ?? 0) & 0o170000;
  const type = bits === 0 && longName.startsWith('d') ? 'directory' : ENTRY_TYPES[bits];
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

/** A `Session` over one SFTP channel. */
export class SftpSession implements Session {
  readonly capabilities: Capabilities;
  private readonly links: SymlinkClient;
  /**
   * Ensures that `statFromListing` lists only one folder at a time. Callers that are waiting to list the same
   * folder share a single request, which is kept in `queuedListings`.
   */
  private readonly listingMutex = new Mutex();
  private readonly queuedListings = new Map<string, Promise<Listing | undefined>>();

  constructor(private readonly channel: SftpChannel) {
    this.capabilities = capabilitiesOf(this.advertisedFeatures);
    this.links = new SymlinkClient(channel);
  }

  get advertisedFeatures(): string[] {
    return extensionsOf(this.channel.sftp);
  }

  get closed(): boolean {
    return this.channel.failure !== undefined;
  }

  async list(path: string, caller: CallContext): Promise<Listing> {
    const { channel } = this;
    const folder = path || '.';
    const doing = `list ${folder}`;
    const handle = await channel.open(doing, caller, (sftp, done) => sftp.opendir(folder, done));
    const readNextBatch = (): Promise<FileEntry[] | undefined> =>
      channel.call(doing, (sftp, done) => sftp.readdir(handle, done));
    const entries: Entry[] = [];
    try {
      // Each reply has only about a hundred names, so a large folder needs many requests. Double the number of
      // parallel requests in each round, up to 32.
      for (
        let parallelRequests = 2, ended = false;
        !ended;
        parallelRequests = Math.min(parallelRequests * 2, 32)
      ) {
        caller.signal.throwIfAborted();
        for (const reply of Array.from(
          { length: channel.isPipelining ? parallelRequests : 1 },
          readNextBatch,
        )) {
          // Some servers reply with an error to a request past the end of the listing, so ignore errors after the
          // end.
          const rows: FileEntry[] | undefined = await (ended ? reply.catch(() => undefined) : reply);
          ended ||= rows === undefined;
          entries.push(
            ...(rows ?? []).flatMap((row) => toEntry(row.filename, row.attrs, row.longname) ?? []),
          );
        }
        if (entries.length > MAX_ENTRIES) return { entries, gaps: [`it has over ${MAX_ENTRIES} entries`] };
      }
      return { entries, gaps: [] };
    } finally {
      await channel.closeAfterReading(doing, handle);
    }
  }

  async stat(path: string, caller: CallContext): Promise<Entry | undefined> {
    let stats: Stats;
    try {
      stats = await this.channel.callTraced<Stats>(`examine ${path}`, caller, (sftp, done) =>
        sftp.stat(path || '.', done),
      );
    } catch (error) {
      if (hasCode(error, 'not-found')) return undefined;
      const found =
        isRefusal(error) && !this.channel.keepsOrder && (await this.statFromListing(path, caller));
      if (found) return found;
      throw error;
    }
    const entry = toEntry(baseName(path), stats);
    if (!entry) throw new TowlineError('in-the-way', `${path} is a pipe, socket or device, not a file`);
    return entry;
  }

  read(path: string, request: ReadRequest, caller: CallContext): AsyncIterable<Buffer> {
    return readSftpFile(this.channel, path, request, caller);
  }

  async write(
    path: string,
    chunks: Chunks,
    request: WriteRequest,
    caller: CallContext,
  ): Promise<number | undefined> {
    const { channel } = this;
    const { modified } = request;
    const written = await writeSftpFile(channel, path, chunks, request, caller);
    request.onClosed?.();
    // Some servers buffer an upload, and only report the file's size and set its modification time after the file is
    // closed. So stat the file after closing it. The stat is unnecessary if the server is OpenSSH (`keepsOrder`) and
    // has already reported a size.
    const tryStat = (): Promise<Entry | undefined> => unlessRefused(this.stat(path, caller));
    const entryAfterClose = channel.keepsOrder && written.size ? undefined : await tryStat();
    const hasTime = (entry: Entry | undefined): boolean =>
      modified === undefined ||
      entry?.modified === undefined ||
      Math.abs(entry.modified - Math.max(modified, 0)) < 2000;
    let isTimeKept = !written.timeWasRefused && hasTime(entryAfterClose);
    if (!isTimeKept && entryAfterClose && modified !== undefined && !channel.quirks.has('no-set-time')) {
      await unlessRefused(setSftpFileTime(channel, path, modified, caller));
      isTimeKept = hasTime(await tryStat());
      if (!isTimeKept) channel.quirks.add('no-set-time');
    }
    if (!isTimeKept)
      caller.warn(`${describeSite(channel.site)} does not let Towline set modification times.`);
    return entryAfterClose?.size ?? (written.size || undefined);
  }

  /**
   * Gets the metadata of a path from a folder listing, for use after the server has refused `stat`. Some gateways
   * refuse `stat` even though they allow the folder to be listed or the file to be downloaded. Returns undefined if
   * listing does not find the path either.
   */
  private async statFromListing(path: string, caller: CallContext): Promise<Entry | undefined> {
    const { channel, queuedListings } = this;
    const [name, folder] = [baseName(path), parentPath(path)];
    const doing = `list ${path}`;
    const handle = await channel
      .callTraced<Buffer>(doing, caller, (sftp, done) => sftp.opendir(path || '.', done))
      .catch(() => undefined);
    if (handle) await channel.closeAfterReading(doing, handle);
    const listing =
      queuedListings.get(folder) ??
      this.listingMutex.runExclusive(() => {
        queuedListings.delete(folder);
        return unlessRefused(this.list(folder, { ...caller, signal: new AbortController().signal }));
      });
    queuedListings.set(folder, listing);
    const listed = (await listing)?.entries.find((entry) => entry.name === name && entry.type !== 'link');
    return listed ?? (handle && { name, type: 'directory', precision: 1000 });
  }

  async rename(from: string, to: string, caller: CallContext, size = 0): Promise<void> {
    const canReplace = this.channel.hasExtension('posix-rename@openssh.com');
    const renaming = this.channel.callTraced(`rename ${from} to ${to}`, caller, (sftp, done) =>
      canReplace ? sftp.ext_openssh_rename(from, to, done) : sftp.rename(from, to, done),
    );
    await this.channel.withExtraTimeout(size, renaming);
  }

  async remove(path: string, caller: CallContext): Promise<void> {
    await this.channel.callTraced(`delete ${path}`, caller, (sftp, done) => sftp.unlink(path, done));
  }

  async mkdir(path: string, caller: CallContext): Promise<void> {
    await this.channel.callTraced(`make the folder ${path}`, caller, (sftp, done) => sftp.mkdir(path, done));
  }

  async rmdir(path: string, caller: CallContext): Promise<void> {
    await this.channel.callTraced(`delete the folder ${path}`, caller, (sftp, done) =>
      sftp.rmdir(path, done),
    );
  }

  realPath(path: string, caller: CallContext): Promise<string> {
    return this.channel.callTraced<string>(`resolve ${path}`, caller, (sftp, done) =>
      sftp.realpath(path || '.', done),
    );
  }

  async chmod(path: string, mode: number, caller: CallContext): Promise<void> {
    await this.channel.callTraced(`change the mode of ${path}`, caller, (sftp, done) =>
      sftp.chmod(path, mode, done),
    );
  }

  readLink(path: string, caller: CallContext): Promise<string> {
    return this.links.read(path, caller);
  }

  makeLink(path: string, pointsTo: string, caller: CallContext): Promise<void> {
    return this.links.make(path, pointsTo, caller);
  }

  hardLink(path: string, newPath: string, caller: CallContext): Promise<void> | undefined {
    // Other servers advertise the extension too, but only OpenSSH is known to stand on a real file system.
    if (!this.channel.keepsOrder || !this.channel.hasExtension('hardlink@openssh.com')) return undefined;
    return this.channel.callTraced(`link ${path} to ${newPath}`, caller, (sftp, done) =>
      sftp.ext_openssh_hardlink(path, newPath, done),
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
