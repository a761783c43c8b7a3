import { createHash } from 'node:crypto';

/** Like Math.random, with the same numbers for the same seed. */
export function seededRandom(seed) {
  let drawn = 0;
  return () => createHash('sha256').update(`${seed} ${drawn++}`).digest().readUInt32BE() / 2 ** 32;
}
