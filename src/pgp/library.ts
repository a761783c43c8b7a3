import type * as OpenPgp from 'openpgp';
import { Decompression } from '../archive/zlib-streams.js';
import { messageOf } from '../errors/error.js';

export type { PublicKey as Key, PrivateKey, PartialConfig } from 'openpgp';

/** Loaded on first use, to keep commands quick to start. */
export function openPgp(): Promise<typeof OpenPgp> {
  // The library takes the global one, which on Node 20 would hold a whole compressed file in memory.
  Object.assign(globalThis, { DecompressionStream: Decompression });
  return import('openpgp');
}

/** The library's own words, without the layers that it wraps them in. */
export const reasonOf = (error: unknown): string =>
  messageOf(error)
    .replace(/^(Error \w+ing [\w ]+: )+/, '')
    .replace(/\.$/, '');

/** For partners whose keys are from another age: DSA, ElGamal, RSA of 1024 bits, and SHA-1. */
export const WEAK: OpenPgp.PartialConfig = {
  minRSABits: 1024,
  rejectPublicKeyAlgorithms: new Set(),
  rejectMessageHashAlgorithms: new Set(),
  allowMissingKeyFlags: true,
  allowInsecureDecryptionWithSigningKeys: true,
};
