import type { Capabilities, PartLimits } from '../../protocols/capabilities.js';
import { MAX_BUFFERED_BYTES, MIN_SPLIT_BYTES } from '../sizes.js';

/** The source or the destination of a copy, as far as it affects the choice of method. */
export interface CopyEnd {
  readonly isLocal: boolean;
  readonly can: Capabilities;
  /** How many connections to this end may currently be open. */
  readonly width: number;
}

/** Everything that `chooseMethod` bases its choice on. */
export interface CopyConditions {
  readonly from: CopyEnd;
  readonly to: CopyEnd;
  readonly size: number | undefined;
  readonly text: boolean;
  /** The partial file can be resumed after an interruption. */
  readonly resumable: boolean;
  /** An earlier try has already stored part of the file. */
  readonly isResumed: boolean;
  /** Other programs can see the file under its final name while it is being written. */
  readonly isExposed: boolean;
}

/**
 * The ways of copying a file's content:
 * - `stream`: each end opens the file once, and the data is read and written sequentially.
 * - `spool`: the whole file is first downloaded to the local disk, and then streamed from there. If `optional`, the
 * file may be streamed directly when the disk has no room.
 * - `ranges`: byte ranges of the file are sent over several connections at once.
 * - `parts`: the file is sent as a multipart upload, and the server joins the parts.
 */
export type CopyMethod =
  | { readonly kind: 'stream' }
  | { readonly kind: 'spool'; readonly optional: boolean }
  | { readonly kind: 'ranges'; readonly width: number }
  | { readonly kind: 'parts'; readonly width: number; readonly partSize: number };

export function choosePartSize(
  size: number,
  width: number,
  { smallest, largest, maxCount }: PartLimits,
): number {
  const even = Math.min(Math.max(Math.ceil(size / width), smallest), largest);
  return Math.max(even, Math.ceil(size / (maxCount ?? Infinity)));
}

/** Returns the fastest copy method that both ends are known to support. */
export function chooseMethod({
  from,
  to,
  size = 0,
  text,
  resumable,
  isResumed,
  isExposed,
}: CopyConditions): CopyMethod {
  const width = Math.min(from.width, to.width);
  const canSplit = size >= MIN_SPLIT_BYTES && !text && from.can.ranges && width !== Infinity;
  if (canSplit && resumable && to.can.ranges && to.can.writeOffset && width > 1)
    return { kind: 'ranges', width };

  const { parts } = to.can;
  if (canSplit && parts && !isResumed && !isExposed) {
    const partSize = choosePartSize(size, width, parts);
    if (partSize < size) return { kind: 'parts', width, partSize };
  }

  // A remote size of 0 cannot be trusted: servers report it for files that they generate during the read.
  const knowsSize = !text && (size > 0 || from.isLocal);
  const isReadTwice = to.can.needsHashes && size > MAX_BUFFERED_BYTES;
  if ((to.can.needsSize && !knowsSize) || (isReadTwice && !from.isLocal))
    return { kind: 'spool', optional: false };

  // If the source hands the file out only once, a failure at the destination halfway through would lose the file, so
  // it is spooled to disk first.
  const passesThrough = !from.isLocal && !to.isLocal && !(from.can.serverToServer && to.can.serverToServer);
  return passesThrough && !from.can.readsAgain ? { kind: 'spool', optional: true } : { kind: 'stream' };
}
