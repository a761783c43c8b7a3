import { createHash } from 'node:crypto';

// One-time passwords (RFC 2289).
const CHALLENGE = /\b(?:otp-(md4|md5|sha1)|s\/key)[ \t]+(\d{1,4})[ \t]+([a-z\d]{1,16})\b/i;

function fold(digest: Buffer, algorithm: string): Buffer {
  const folded = Buffer.alloc(8);
  digest.forEach((byte, at) => folded.writeUInt8(folded.readUInt8(at % 8) ^ byte, at % 8));
  return algorithm === 'sha1' ? folded.swap32() : folded;
}

/** In hexadecimal, which every server must take. Undefined if the text holds no challenge. */
export async function answerChallenge(text: string, passphrase: string): Promise<string | undefined> {
  const [, named = 'md4', count, seed] = CHALLENGE.exec(text) ?? [];
  if (seed === undefined) return undefined;
  const algorithm = named.toLowerCase();
  // OpenSSL 3 no longer has MD4.
  const md4 = algorithm === 'md4' ? await (await import('hash-wasm')).createMD4() : undefined;
  let value: Buffer = Buffer.from(seed.toLowerCase() + passphrase);
  for (let step = 0; step <= Number(count); step++)
    value = fold(
      md4
        ? Buffer.from(md4.init().update(value).digest('binary'))
        : createHash(algorithm).update(value).digest(),
      algorithm,
    );
  return value.toString('hex').toUpperCase();
}
