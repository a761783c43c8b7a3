import { markHandled } from '../../../async/parallel.js';
import { formatBytes } from '../../../text/format.js';
import { throttleChunks, type Throttle } from '../../bandwidth.js';
import { describePlace, type Entry } from '../../place.js';
import type { Capabilities } from '../../protocols/capabilities.js';
import type { CallContext, FileAttributes, ReadableSession, WriteRequest } from '../../protocols/session.js';
import type { QueuedTransfer } from '../../transfer-queue.js';
import type { MailboxCopy } from '../mailbox/mailbox-copy.js';
import type { PartialFile, PartialJournal } from '../partial/journal.js';
import type { TransferRequest } from '../request.js';
import { mergeRanges, totalLength, type ByteRange } from './ranges.js';

const CHECKPOINT_MS = 500;

/** The capabilities of a transfer's source and destination. */
export interface EndCapabilities {
  readonly from: Capabilities;
  readonly to: Capabilities;
}

/** Everything that one try at writing a partial file needs, whichever copy method it uses. */
export interface CopyContext {
  readonly request: TransferRequest;
  readonly entry: Entry;
  readonly can: EndCapabilities;
  readonly partial: PartialFile;
  /** The byte ranges that an earlier try has already stored. */
  readonly done: readonly ByteRange[];
  readonly mode: number | undefined;
  /** See `WriteRequest.replaces`. */
  readonly replaces: string | null | undefined;
  /** Resolves once the partial file is recorded in the journal. Nothing may be written before that. */
  readonly journaled: Promise<void>;
  readonly journal: PartialJournal;
  readonly throttles: readonly Throttle[];
  readonly transfer: QueuedTransfer;
  readonly mailboxCopy: MailboxCopy;
  readonly onSent: (bytes: number) => void;
  readonly onPartStored: () => void;
}

/**
 * Tracks the progress of one try at a copy. Every copy method reads its source and reports its writes through this
 * class.
 */
export class CopyProgress {
  /** The byte ranges of the partial file that are known to be stored. */
  done: readonly ByteRange[];
  /** True if the copy failed while reading the source, rather than while writing. */
  sourceFailed = false;
  /** True once the server has confirmed the end of a write, which proves that the partial file was created. */
  wasClosed = false;
  /**
   * The acceptable sizes of the finished file. Set once the server has confirmed the end of a write of the whole
   * file.
   */
  sizesAtClose: readonly number[] | undefined;
  private checkpointAt = performance.now();

  constructor(private readonly context: CopyContext) {
    this.done = context.done;
  }

  begin(done: readonly ByteRange[], caller: CallContext): void {
    const { partial, transfer, request } = this.context;
    this.done = done;
    if (partial.done) partial.done = [...done];
    transfer.bytes = totalLength(done);
    if (transfer.bytes > 0)
      caller.inform(
        `Resuming ${describePlace(request.source)} with ${formatBytes(transfer.bytes)} in place.`,
      );
  }

  async *read(
    from: ReadableSession,
    start: number,
    end: number | undefined,
    caller: CallContext,
  ): AsyncIterable<Buffer> {
    const { request, entry, throttles, transfer, onSent } = this.context;
    const chunks = from.read(
      request.source.path,
      { start, end, expected: entry, text: request.text },
      caller,
    );
    try {
      for await (const chunk of throttleChunks(chunks, throttles, caller.signal)) {
        transfer.advance(chunk.length);
        onSent(chunk.length);
        yield chunk;
      }
    } catch (error) {
      this.sourceFailed = true;
      throw error;
    }
  }

  attributes(): FileAttributes & Pick<WriteRequest, 'durable'> {
    const { request, entry, mode, replaces, partial } = this.context;
    const modified = request.keepTime === false ? undefined : (request.modified ?? entry.modified);
    return { modified, mode, replaces, id: partial.id, durable: request.move === true || request.lastCopy };
  }

  /** Returns the `WriteRequest.onStored` callback for a write that starts at this offset. */
  onStored(start: number): ((bytes: number) => void) | undefined {
    return this.context.partial.done && ((bytes) => this.recordStored([start, start + bytes]));
  }

  /** Records that a byte range is stored, and saves the progress to the journal at most every `CHECKPOINT_MS`. */
  recordStored(range: ByteRange): void {
    const { partial, journal } = this.context;
    partial.done = mergeRanges([...this.done, range]);
    this.done = partial.done;
    if (performance.now() - this.checkpointAt < CHECKPOINT_MS) return;
    this.checkpointAt = performance.now();
    void markHandled(journal.save(partial));
  }
}
