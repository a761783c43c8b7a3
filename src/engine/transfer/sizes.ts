// The file sizes at which the engine changes how it transfers a file.
import type { LoadKind } from '../protocols/session.js';

export const MIB = 1024 * 1024;
/** A file of at least this size is resumed after an interruption, and may get a connection of its own. */
export const LARGE_FILE_BYTES = MIB;
/** A smaller file is held in memory for a server that needs its hashes in advance. A larger one is read twice. */
export const MAX_BUFFERED_BYTES = 256 * 1024;
/** A file of at least this size may be split and sent over several connections. */
export const MIN_SPLIT_BYTES = 16 * MIB;

/**
 * Returns the size class of a file. The class decides how many such files can be transferred at once on one
 * connection. Larger files use more memory, so fewer of them are allowed.
 */
export function loadFor(size: number): LoadKind {
  return size >= LARGE_FILE_BYTES ? 'bulk' : size >= MIB / 16 ? 'medium' : 'small';
}
