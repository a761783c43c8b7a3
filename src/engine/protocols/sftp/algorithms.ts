import type { Algorithms } from 'ssh2';
import type { Site } from '../site.js';

/** All but the host key's. Those with SHA-1, MD5, CBC or small groups come last, and only on request. */
export function algorithmsFor({ ciphers, oldAlgorithms, compress }: Site): Algorithms {
  const old = (pattern: RegExp): never =>
    (oldAlgorithms ? { append: [pattern] } : { remove: [pattern] }) as never;
  return {
    kex: old(/sha1$/),
    hmac: old(/^hmac-(sha1|md5)/),
    cipher: (ciphers as Algorithms['cipher']) ?? old(/^(aes\d+|3des)-cbc$/),
    compress: compress ? ['zlib@openssh.com', 'zlib', 'none'] : undefined,
  };
}
