import { markHandled } from '../../../async/parallel.js';
import { isLocal } from '../../place.js';
import type { PoolClient } from '../../pools/pool-client.js';
import type { ContentCheck, ReadableSession } from '../../protocols/session.js';
import type { CopyContext } from './copy-context.js';

/**
 * Checks a download that comes in pieces against the checksum that its server keeps. Bytes are hashed as they pass if
 * it is their turn. The others are read back from the local file, as far as it has no gaps, while later pieces come.
 */
export class TrailingCheck {
  private check: ContentCheck | undefined;
  private readingBack = Promise.resolve();
  private isStopped = false;

  constructor(
    private readonly poolClient: PoolClient,
    private readonly context: CopyContext,
  ) {}

  get applies(): boolean {
    const { source, target, verify } = this.context.request;
    return source.site.s3 !== undefined && isLocal(target) && verify !== 'none';
  }

  /** A piece that starts at a multiple of this need not be read back. */
  get blockSize(): number {
    return this.check?.blockSize ?? Infinity;
  }

  async start(from: ReadableSession): Promise<void> {
    const { request, entry } = this.context;
    if (this.applies)
      this.check = await from.startCheck?.(request.source.path, entry, this.poolClient.caller);
  }

  update(chunk: Buffer, offset: number): void {
    this.check?.update(chunk, offset);
  }

  /** Says that the first `end` bytes are in the partial file. */
  advanceTo(end: number): void {
    if (this.check) this.readingBack = markHandled(this.readingBack.then(() => this.readBack(end)));
  }

  /** Skips what is still to be read, after the download has failed. */
  stop(): void {
    this.isStopped = true;
  }

  /** Resolves when all that `advanceTo` has named has been hashed. */
  catchUp(): Promise<void> {
    return this.readingBack;
  }

  /** Throws if the file does not match the checksum. */
  async finish(from: ReadableSession, size: number): Promise<void> {
    this.advanceTo(size);
    await this.readingBack;
    if (this.check) await from.finishCheck?.(this.check, this.poolClient.caller);
  }

  private async readBack(limit: number): Promise<void> {
    const { localSession, caller } = this.poolClient;
    const { partial, entry } = this.context;
    for (const [start, end] of this.check?.missingBefore(limit) ?? []) {
      let offset = start;
      for await (const chunk of localSession.read(partial.path, { start, end, expected: entry }, caller)) {
        if (this.isStopped) return;
        this.update(chunk, offset);
        offset += chunk.length;
      }
    }
  }
}
