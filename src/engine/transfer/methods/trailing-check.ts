import { markHandled } from '../../../async/parallel.js';
import { isLocal } from '../../place.js';
import type { PoolClient } from '../../pools/pool-client.js';
import type { ContentCheck, ReadableSession } from '../../protocols/session.js';
import type { CopyContext } from './copy-context.js';

/**
 * Checks a download that comes in pieces against the checksum that its server keeps. A checksum needs the bytes in
 * order, so the local file is read back, as far as it has no gaps, while the later pieces are still coming.
 */
export class TrailingCheck {
  private work: Promise<ContentCheck | undefined>;
  private checked = 0;
  private isStopped = false;

  constructor(
    private readonly poolClient: PoolClient,
    private readonly context: CopyContext,
    start: (
      work: (from: ReadableSession) => Promise<ContentCheck | undefined>,
    ) => Promise<ContentCheck | undefined>,
  ) {
    const { request, entry } = context;
    const applies = request.source.site.s3 && isLocal(request.target) && request.verify !== 'none';
    this.work = applies
      ? markHandled(start(async (from) => from.startCheck?.(request.source.path, entry, poolClient.caller)))
      : Promise.resolve(undefined);
  }

  /** Says that the first `end` bytes are in the partial file. */
  advanceTo(end: number): void {
    const { localSession, caller } = this.poolClient;
    const { partial, entry } = this.context;
    const range = { start: this.checked, end, expected: entry };
    if (end <= this.checked) return;
    this.checked = end;
    this.work = markHandled(
      this.work.then(async (check) => {
        if (!check || this.isStopped) return check;
        for await (const chunk of localSession.read(partial.path, range, caller)) check.update(chunk);
        return check;
      }),
    );
  }

  /** Skips what is still to be read, after the download has failed. */
  stop(): void {
    this.isStopped = true;
  }

  /** Resolves when all that `advanceTo` has named has been read. No connection may be held meanwhile. */
  async catchUp(): Promise<void> {
    await this.work;
  }

  /** Throws if the file does not match the checksum. */
  async finish(from: ReadableSession, size: number): Promise<void> {
    this.advanceTo(size);
    const check = await this.work;
    if (check) await from.finishCheck?.(check, this.poolClient.caller);
  }
}
