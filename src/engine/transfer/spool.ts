import { randomBytes } from 'node:crypto';
import { open, unlink, type FileHandle } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fromSystem } from '../../errors/system.js';
import type { Entry, ReadRequest, Readable } from '../protocols/session.js';

const CHUNK = 255 * 1024;

/** A file fetched in full and kept on the local disk, for when both ends of a copy cannot be connected at once. */
export class Spool implements Readable {
  /** The source as it was once it had been fetched. */
  afterwards: Entry | undefined;

  private constructor(private readonly file: FileHandle) {}

  static async during(work: (spool: Spool) => Promise<void>): Promise<void> {
    const path = join(tmpdir(), `towline-${randomBytes(8).toString('hex')}`);
    let file: FileHandle | undefined;
    try {
      file = await open(path, 'wx+', 0o600);
      // Without a name, it cannot outlive a crash.
      await unlink(path);
      await work(new Spool(file));
    } catch (error) {
      throw fromSystem(error, `keep a temporary copy in ${tmpdir()}`);
    } finally {
      await file?.close();
    }
  }

  async fill(chunks: AsyncIterable<Buffer>): Promise<void> {
    for await (const chunk of chunks) await this.file.appendFile(chunk);
  }

  stat(): Promise<Entry | undefined> {
    return Promise.resolve(this.afterwards);
  }

  async *read(_path: string, { start }: ReadRequest): AsyncIterable<Buffer> {
    const buffer = Buffer.allocUnsafe(CHUNK);
    for (
      let at = start, bytes;
      (bytes = (await this.file.read(buffer, 0, CHUNK, at)).bytesRead) > 0;
      at += bytes
    ) {
      yield buffer.subarray(0, bytes);
    }
  }
}
