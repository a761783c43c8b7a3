import type { Load } from '../protocols/session.js';

export const MIB = 1024 * 1024;
/** From this size on, a file is resumed after a cut, and has a connection to itself where that matters. */
export const LARGE_FILE = MIB;
export const SPLIT_FROM = 16 * MIB;

/** Larger files hold more memory, so fewer of them are under way at once. */
export function loadFor(size: number): Load {
  return size >= LARGE_FILE ? 'bulk' : size >= MIB / 16 ? 'medium' : 'small';
}
