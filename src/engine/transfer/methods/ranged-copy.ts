import { withChildSignal } from '../../../async/abort.js';
import { inParallel } from '../../../async/parallel.js';
import type { PoolClient } from '../../pools/pool-client.js';
import type { ReadableSession, Session } from '../../protocols/session.js';
import { MIB } from '../sizes.js';
import type { Verifier } from '../verify.js';
import type { CopyContext, CopyProgress } from './copy-context.js';
import { missingPieces, contiguousLength, type ByteRange } from './ranges.js';
import { TrailingCheck } from './trailing-check.js';

const FIRST_PIECE_BYTES = 32 * 1024;

/** Copies one file by sending byte ranges of it over several connections at once. */
export class RangedCopy {
  private readonly size: number;
  private check: TrailingCheck | undefined;

  constructor(
    private readonly context: CopyContext,
    private readonly progress: CopyProgress,
    private readonly verifier: Verifier,
  ) {
    this.size = context.entry.size ?? 0;
  }

  async sendPieces(baseClient: PoolClient, connections: number): Promise<void> {
    const { progress } = this;
    const { request, journaled } = this.context;
    const isNewFile = contiguousLength(progress.done) === 0;
    progress.begin(isNewFile ? [] : progress.done, baseClient.caller);
    let created = isNewFile ? undefined : journaled;
    const check = (this.check = new TrailingCheck(baseClient, this.context));
    if (check.applies) {
      const { source, target } = request;
      created ??= journaled.then(() =>
        baseClient.usePair(source.site, target.site, 'bulk', (from, to) =>
          this.send(baseClient, from, to, [0, FIRST_PIECE_BYTES]),
        ),
      );
      // Nothing may go on writing after a failure, so both are waited for.
      const starting = [created, baseClient.use(source.site, 'query', (from) => check.start(from))];
      await Promise.allSettled(starting);
      await Promise.all(starting);
      check.advanceTo(contiguousLength(progress.done));
    }
    const stored: readonly ByteRange[] = isNewFile ? [[0, FIRST_PIECE_BYTES]] : progress.done;
    const pieces = missingPieces(stored, this.size, (left) => this.pieceSize(left, connections));

    await withChildSignal(baseClient.caller.signal, (siblings) => {
      const poolClient = baseClient.withSignal(siblings.signal);
      // Run two pieces per connection, so that one transfers data while the other is being opened or closed.
      return inParallel(pieces, connections * 2, (piece) =>
        poolClient
          .usePair(request.source.site, request.target.site, 'bulk', async (from, to) => {
            created ??= journaled
              .then(() => this.send(poolClient, from, to, [0, FIRST_PIECE_BYTES]))
              .catch((error: unknown) => {
                // Creating the destination file failed. Clear the cached promise, so that the next try creates the
                // file again. The connection pool may make that try once fewer files are open.
                created = undefined;
                throw error;
              });
            await created;
            await this.send(poolClient, from, to, piece);
            check.advanceTo(contiguousLength(progress.done));
          })
          .catch((error: unknown) => {
            check.stop();
            siblings.abort(error);
            throw siblings.signal.reason;
          }),
      );
    });
    await check.catchUp();
  }

  /** Verifies the assembled file, and sets its modification time and mode. */
  async close({ caller }: PoolClient, from: ReadableSession, to: Session): Promise<void> {
    const { size, verifier, progress } = this;
    // A file with holes would have the right size too, so check that the ranges confirmed by the server cover the
    // whole file.
    if (contiguousLength(progress.done) !== size)
      verifier.verifySize(contiguousLength(progress.done), [size]);
    await verifier.verifySource(from, size);
    await this.check?.finish(from, size);
    const write = { ...progress.attributes(), offset: size };
    verifier.verifySize(await to.write(this.context.partial.path, [], write, caller), [size]);
  }

  /**
   * Pieces are at most 64 MiB, so that other transfers get a turn on a connection between two pieces. Pieces get
   * smaller towards the end of the file, so that all connections finish at about the same time.
   */
  private pieceSize(left: number, connections: number): number {
    const [start, block] = [this.size - left, this.check?.blockSize ?? Infinity];
    // A connection to an object store is idle for a round trip between two pieces, so those are not made as small.
    // But the last pieces are hashed only at the end, unless they consist of whole blocks.
    const share = Math.min(block <= 32 * MIB ? 32 : 16, Math.ceil(this.size / MIB / connections));
    const smallest = this.context.request.source.site.s3 ? share : 2;
    const size = Math.min(64, Math.max(smallest, Math.ceil(left / MIB / (connections * 6)))) * MIB;
    return block <= size ? Math.floor((start + size) / block) * block - start : size;
  }

  private async send(
    { caller }: PoolClient,
    from: ReadableSession,
    to: Session,
    [start, end]: ByteRange,
  ): Promise<void> {
    const { progress, verifier, check } = this;
    const { partial, mode } = this.context;
    let read = 0;
    const readAndCount = async function* (): AsyncIterable<Buffer> {
      for await (const chunk of progress.read(from, start, end, caller)) {
        check?.update(chunk, start + read);
        read += chunk.length;
        yield chunk;
      }
    };
    const write = {
      offset: start,
      // Keep the file writable for now, because the final mode could forbid the remaining writes.
      mode: start === 0 && mode !== undefined ? mode | 0o600 : undefined,
      onStored: progress.onStored(start),
    };
    const reportedSize = await to.write(partial.path, readAndCount(), write, caller);
    progress.wasClosed = true;
    if (read !== end - start) throw verifier.sourceChangedError();
    if (reportedSize !== undefined && reportedSize < end) verifier.verifySize(reportedSize, [end]);
    progress.recordStored([start, end]);
  }
}
