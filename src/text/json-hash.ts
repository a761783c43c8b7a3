import { createHash } from 'node:crypto';

/** Its results are stored, so it must never change. */
export function jsonHash(value: unknown, digits = 16): string {
  return createHash('sha256').update(JSON.stringify(value)).digest('hex').slice(0, digits);
}
