import { lstatSync, type Stats } from 'node:fs';
import * as fs from 'node:fs/promises';
import { EOL } from 'node:os';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { markHandled, inParallel } from '../../async/parallel.js';
import { TowlineError } from '../../errors/error.js';
import { fromSystemError, systemErrorCode } from '../../errors/system.js';
import { FILE_SYSTEM_CAPABILITIES, type Capabilities } from './capabilities.js';
import { baseName, joinPath } from './paths.js';
import type { CallContext, Chunks, Entry, Listing, ReadRequest, Session, WriteRequest } from './session.js';

/**
 * The number of bytes to read at a time. This is the most that OpenSSH accepts in one write request, so an SFTP
 * upload need not split a chunk.
 */
const CHUNK_BYTES = 255 * 1024;
/**
 * Files of at least this size are read four chunks at a time, to reduce the overhead of passing each read to the
 * thread pool.
 */
const LARGE_FILE_BYTES = 16 * 1024 * 1024;
/**
 * A file that is being written is flushed to disk after this many new bytes, or after `FLUSH_MS`, so that the final
 * flush is quick.
 */
const FLUSH_BYTES = 8 * 1024 * 1024;
const FLUSH_MS = 1000;
const MIN_ENTRIES_FOR_SYNC_STAT = 32;
const MAX_BLOCKING_MS = 3;
/**
 * The statfs(2) type numbers of file systems that are not on a network: ext4, XFS, Btrfs, ZFS, tmpfs and overlayfs.
 */
const LOCAL_FILE_SYSTEM_TYPES = [0xef53, 0x58465342, 0x9123683e, 0x2fc12fc1, 0x01021994, 0x794c7630];

async function isOnLocalDisk(path: string): Promise<boolean> {
  const disk = process.platform === 'linux' ? await fs.statfs(path).catch(() => undefined) : undefined;
  return disk !== undefined && LOCAL_FILE_SYSTEM_TYPES.includes(disk.type);
}

/**
 * Converts Node's file stats to an entry. Returns undefined for a pipe, socket or device, because reading one could
 * hang.
 */
export function localEntry(name: string, stats: Stats): Entry | undefined {
  const type = stats.isFile() ? 'file' : stats.isDirectory() ? 'directory' : 'link';
  if (type === 'link' && !stats.isSymbolicLink()) return undefined;
  return {
    name,
    type,
    size: stats.size,
    modified: Math.round(stats.mtimeMs),
    precision: 1,
    mode: stats.mode & 0o777,
  };
}

async function translateErrors<T>(doing: string, work: Promise<T>): Promise<T> {
  try {
    return await work;
  } catch (error) {
    throw fromSystemError(error, doing);
  }
}

async function writeAll(file: fs.FileHandle, chunk: Buffer, position: number): Promise<void> {
  for (let done = 0; done < chunk.length;) {
    done += (await file.write(chunk, done, chunk.length - done, position + done)).bytesWritten;
  }
}

/** The `Session` for the local disk. */
export class LocalSession implements Session {
  readonly capabilities: Capabilities = { ...FILE_SYSTEM_CAPABILITIES, lineEnd: EOL };
  readonly closed = false;

  async list(path: string, caller: CallContext): Promise<Listing> {
    const listing: Listing = { entries: [], gaps: [] };
    const found = await translateErrors(`list ${path}`, fs.readdir(path, { withFileTypes: true }));
    const useSyncStat = found.length >= MIN_ENTRIES_FOR_SYNC_STAT && (await isOnLocalDisk(path));
    let pausedAt = performance.now();
    await inParallel(found, useSyncStat ? 1 : 16, async (dirent) => {
      const { name } = dirent;
      if (useSyncStat && performance.now() - pausedAt > MAX_BLOCKING_MS) {
        await nextTurn();
        pausedAt = performance.now();
      }
      try {
        // A synchronous lstat is faster than an asynchronous one, but blocks the process if a network share hangs. So
        // use it only for plain files on a local disk. Subfolders are excluded because a subfolder may be a mounted
        // share.
        const file = joinPath(path, name);
        const entry = localEntry(
          name,
          useSyncStat && dirent.isFile() ? lstatSync(file) : await fs.lstat(file),
        );
        if (entry) listing.entries.push(entry);
        else caller.warn(`Left out ${joinPath(path, name)}: it is a pipe, socket or device.`);
      } catch (error) {
        if (name.includes('\ufffd')) listing.gaps.push(`the name "${name}" is not UTF-8`);
        else if (systemErrorCode(error) !== 'ENOENT')
          listing.gaps.push(fromSystemError(error, `examine ${name}`).message);
      }
    });
    return listing;
  }

  async stat(path: string): Promise<Entry | undefined> {
    let stats: Stats;
    try {
      stats = await fs.stat(path);
    } catch (error) {
      if (systemErrorCode(error) === 'ENOENT' || systemErrorCode(error) === 'ENOTDIR') return undefined;
      throw fromSystemError(error, `examine ${path}`);
    }
    const entry = localEntry(baseName(path), stats);
    if (!entry) throw new TowlineError('in-the-way', `${path} is a pipe, socket or device, not a file`);
    return entry;
  }

  async *read(path: string, { start, end = Infinity, expected }: ReadRequest): AsyncIterable<Buffer> {
    const file = await translateErrors(`read ${path}`, fs.open(path, 'r'));
    const size = expected?.size ?? CHUNK_BYTES;
    const length = Math.min(
      size >= LARGE_FILE_BYTES ? 4 * CHUNK_BYTES : CHUNK_BYTES,
      Math.max(size - start + 1, 4096),
    );
    const readInto = (buffer: Buffer, position: number): Promise<{ bytesRead: number }> =>
      markHandled(
        translateErrors(`read ${path}`, file.read(buffer, 0, Math.min(length, end - position), position)),
      );
    let [filling, spare] = [Buffer.allocUnsafe(length), Buffer.allocUnsafe(length)];
    try {
      let position = start;
      let reading = readInto(filling, position);
      for (let bytes; (bytes = (await reading).bytesRead) > 0;) {
        position += bytes;
        [filling, spare] = [spare, filling];
        // A short read that ends at the expected size has reached the end of the file, so no further read is needed.
        const ended = bytes < length && position === expected?.size;
        reading = ended ? Promise.resolve({ bytesRead: 0 }) : readInto(filling, position);
        yield spare.subarray(0, bytes);
      }
    } finally {
      await file.close();
    }
  }

  async write(path: string, chunks: Chunks, request: WriteRequest, caller: CallContext): Promise<number> {
    const doing = `write ${path}`;
    const createMode = request.mode === undefined ? 0o666 : request.mode | 0o600;
    const file = await translateErrors(doing, fs.open(path, request.offset === 0 ? 'w' : 'r+', createMode));
    let written = 0;
    let flush = { bytes: 0, at: performance.now(), busy: false, done: Promise.resolve() };
    const startFlush = (): void => {
      const started = { bytes: written, at: performance.now(), busy: true };
      const done = file.datasync().then(() => {
        started.busy = false;
        request.onStored?.(started.bytes);
      });
      flush = Object.assign(started, { done: markHandled(done) });
    };
    try {
      for await (const chunk of chunks) {
        await writeAll(file, chunk, request.offset + written);
        written += chunk.length;
        const due = written - flush.bytes >= FLUSH_BYTES || performance.now() - flush.at >= FLUSH_MS;
        if (due && !flush.busy) startFlush();
      }
      await flush.done;
      await this.setAttributes(file, path, request, caller);
      await file.sync();
      request.onStored?.(written);
      return (await file.stat()).size;
    } catch (error) {
      // A `TowlineError` here came from the source of `chunks`, not from this disk. Flush the bytes already written,
      // so that the transfer can resume after them.
      if (error instanceof TowlineError && request.onStored) {
        await flush.done
          .then(startFlush)
          .then(() => flush.done)
          .catch(() => undefined);
      }
      throw fromSystemError(error, doing);
    } finally {
      await translateErrors(doing, file.close());
    }
  }

  private async setAttributes(
    file: fs.FileHandle,
    path: string,
    request: WriteRequest,
    caller: CallContext,
  ): Promise<void> {
    const warn = (what: string) => (error: unknown) =>
      caller.warn(
        `The disk did not take the ${what} of a file: ${fromSystemError(error, `change ${path}`).code}.`,
      );
    if (request.mode !== undefined) await file.chmod(request.mode).catch(warn('mode'));
    if (request.modified !== undefined)
      await file.utimes(new Date(), new Date(request.modified)).catch(warn('time'));
  }

  rename(from: string, to: string): Promise<void> {
    return translateErrors(`rename ${from} to ${to}`, fs.rename(from, to));
  }

  remove(path: string): Promise<void> {
    return translateErrors(`delete ${path}`, fs.unlink(path));
  }

  mkdir(path: string): Promise<void> {
    return translateErrors(`make the folder ${path}`, fs.mkdir(path));
  }

  rmdir(path: string): Promise<void> {
    return translateErrors(`delete the folder ${path}`, fs.rmdir(path));
  }

  async realPath(path: string): Promise<string> {
    const real = await translateErrors(`resolve ${path}`, fs.realpath(path));
    return process.platform === 'win32' ? real.replaceAll('\\', '/') : real;
  }

  chmod(path: string, mode: number): Promise<void> {
    return translateErrors(`change the mode of ${path}`, fs.chmod(path, mode));
  }

  readLink(path: string): Promise<string> {
    return translateErrors(`read the link ${path}`, fs.readlink(path));
  }

  makeLink(path: string, pointsTo: string): Promise<void> {
    return translateErrors(`make the link ${path}`, fs.symlink(pointsTo, path));
  }

  hardLink(path: string, newPath: string): Promise<void> {
    return translateErrors(`link ${path} to ${newPath}`, fs.link(path, newPath));
  }

  async flushFolder(path: string): Promise<void> {
    // Errors are ignored, because Windows and some network file systems cannot open or flush a folder.
    const folder = await fs.open(path, 'r').catch(() => undefined);
    await folder?.sync().catch(() => undefined);
    await folder?.close();
  }

  close(): Promise<void> {
    return Promise.resolve();
  }

  destroy(): void {
    // The local disk has no connection to close.
  }
}
