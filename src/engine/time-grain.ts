import type { Entry } from './place.js';

/** Linux and Windows stamp files from a clock that moves every 1 to 16 ms. */
const KERNEL_TICK = 20;

/** For how long edits can leave a file's time as it is. A disk does not say, but FAT's even seconds show in the time. */
export function grainOf({ modified = 0, precision }: Pick<Entry, 'modified' | 'precision'>): number {
  return Math.max(precision, [2000, 1000].find((unit) => modified % unit === 0) ?? KERNEL_TICK);
}
