// Reads, unlocks, describes and generates OpenPGP keys.
import { readFile, stat } from 'node:fs/promises';
import { TowlineError } from '../errors/error.js';
import { fromSystemError } from '../errors/system.js';
import { decodeText } from '../text/decode.js';
import { formatBytes } from '../text/format.js';
import { loadOpenPgp, pgpErrorReason, type Key, type PrivateKey } from './load-openpgp.js';

const MAX_KEY_FILE_BYTES = 8 * 1024 * 1024;
const ARMORED_KEY_BLOCK =
  /-----BEGIN PGP (PUBLIC|PRIVATE) KEY BLOCK-----[^]*?-----END PGP \1 KEY BLOCK-----/g;

export const KEY_TYPES = ['ed25519', 'rsa'] as const;

/** The details of an OpenPGP key that the keyring stores and lists. `expires` is an ISO time, or null for never. */
export interface PgpKeyInfo {
  readonly fingerprint: string;
  readonly users: string[];
  readonly private: boolean;
  readonly expires: string | null;
}

export const unusablePgpKeyError = (message: string, cure?: string): TowlineError =>
  new TowlineError('bad-credential-file', message, { cure });

export const formatKeyName = (key: Key): string =>
  `${key.getKeyID().toHex().toUpperCase()} (${key.getUserIDs()[0] ?? 'no name'})`;

export async function readPgpKeyInfo(key: Key): Promise<PgpKeyInfo> {
  const expires = await key.getExpirationTime();
  return {
    fingerprint: key.getFingerprint().toUpperCase(),
    users: key.getUserIDs(),
    private: key.isPrivate(),
    expires: expires instanceof Date ? expires.toISOString() : null,
  };
}

/**
 * Parses binary keys, or any number of ASCII-armored key blocks. It tolerates the whitespace that editors and email
 * add.
 */
async function parseKeys(bytes: Buffer): Promise<Key[]> {
  const { readKeys } = await loadOpenPgp();
  const blocks = decodeText(bytes)
    .text.replace(/^[ \t\u00a0]+|[ \t\u00a0]+$/gm, '')
    .match(ARMORED_KEY_BLOCK);
  if (!blocks) return readKeys({ binaryKeys: bytes });
  // oxlint-disable-next-line typescript/no-unsafe-class-instance-assignment -- every key extends PublicKey, though the types name its abstract base
  return (await Promise.all(blocks.map((armoredKeys) => readKeys({ armoredKeys })))).flat();
}

export async function readKeyFile(path: string): Promise<Key[]> {
  let bytes: Buffer | undefined;
  try {
    if ((await stat(path)).size <= MAX_KEY_FILE_BYTES) bytes = await readFile(path);
  } catch (error) {
    throw unusablePgpKeyError(fromSystemError(error, `read the key ${path}`).message);
  }
  if (!bytes)
    throw unusablePgpKeyError(`${path} is larger than ${formatBytes(MAX_KEY_FILE_BYTES)}, so it is no key`);
  return parseKeys(bytes).catch((error: unknown) => {
    throw unusablePgpKeyError(
      `${path} is not a whole OpenPGP key (${pgpErrorReason(error)})`,
      'Export it again, as with `gpg --armor --export NAME`.',
    );
  });
}

/**
 * Returns a private key that is ready for use, decrypting it if necessary. Throws for a public key or a wrong
 * passphrase.
 */
export async function unlockPgpKey(key: Key, passphrase: string | undefined): Promise<PrivateKey> {
  if (!key.isPrivate())
    throw unusablePgpKeyError(
      `The key ${formatKeyName(key)} is only the public half`,
      'Give `private_key` what `gpg --export-secret-keys` writes.',
    );
  if (key.isDecrypted()) return key;
  if (passphrase === undefined)
    throw unusablePgpKeyError(`The key ${formatKeyName(key)} needs a \`passphrase\``);
  return (await loadOpenPgp()).decryptKey({ privateKey: key, passphrase }).catch((error: unknown) => {
    throw unusablePgpKeyError(`Cannot unlock the key ${formatKeyName(key)}: ${pgpErrorReason(error)}`);
  });
}

/**
 * Generates a private key in a format that GnuPG 2.2 can read. `lifetime` is in milliseconds, and 0 means no
 * expiry.
 */
export async function generatePgpKey(request: {
  name?: string;
  email?: string;
  type: (typeof KEY_TYPES)[number];
  passphrase?: string;
  lifetime?: number;
}): Promise<PrivateKey> {
  const { name, email, type, passphrase, lifetime = 0 } = request;
  const kind =
    type === 'rsa' ? ({ type, rsaBits: 4096 } as const) : ({ type: 'ecc', curve: 'ed25519Legacy' } as const);
  const generated = await (
    await loadOpenPgp()
  ).generateKey({
    ...kind,
    userIDs: { name, email },
    passphrase,
    keyExpirationTime: lifetime / 1000,
    format: 'object',
  });
  return generated.privateKey;
}
