// Encrypts and decrypts OpenPGP messages as streams.
import { ReadableStream as WebStream } from 'node:stream/web';
import { toWebStream, type ByteReader, type ByteChunks } from '../archive/streams.js';
import { truncateName } from '../engine/place.js';
import { TowlineError } from '../errors/error.js';
import { formatKeyName, unusablePgpKeyError } from './keys.js';
import { loadOpenPgp, pgpErrorReason, ALLOW_WEAK_CONFIG, type Key, type PrivateKey } from './load-openpgp.js';
import { watchForTextMode, withUnixLineEnds } from './text-mode.js';

/** The keys and options for encrypting or decrypting one file. */
export interface PgpKeySet {
  /** The recipients when encrypting, and the accepted signers when decrypting. */
  readonly public: Key[];
  readonly private: PrivateKey[];
  /** The passphrase for symmetric encryption, which uses no recipient key. */
  readonly passphrase?: string;
  readonly allowsWeak: boolean;
}

/** Signatures may be dated this far in the future, because the sender's clock may be ahead of ours. */
const CLOCK_TOLERANCE_MS = 3_600_000;

const ARMOR = { begin: '-----BEGIN PGP MESSAGE', end: '-----END PGP MESSAGE-----' };

const WEAK_CURE = 'Ask its owner for a current key. `allow_weak: true` admits old algorithms.';

/**
 * Checks the keys before encryption starts. Throws an error that names the key if one is expired, revoked or
 * otherwise unusable.
 */
export async function assertKeysCanEncrypt(keys: PgpKeySet): Promise<void> {
  const config = { ...(await loadOpenPgp()).config, ...(keys.allowsWeak && ALLOW_WEAK_CONFIG) };
  const rejectKey = (key: Key, use: string) => (error: unknown) =>
    Promise.reject(
      unusablePgpKeyError(`The key ${formatKeyName(key)} cannot ${use}: ${pgpErrorReason(error)}`, WEAK_CURE),
    );
  for (const key of keys.public)
    await key
      .getEncryptionKey(undefined, undefined, undefined, config)
      .catch(rejectKey(key, 'be encrypted to'));
  for (const key of keys.private)
    await key.getSigningKey(undefined, undefined, undefined, config).catch(rejectKey(key, 'sign'));
}

/**
 * Encrypts a stream for the recipients in `keys.public`, or with `keys.passphrase`. If `keys.private` contains
 * keys, the message is also signed with them.
 */
export async function* encryptStream(
  plain: ByteChunks,
  filename: string,
  keys: PgpKeySet,
  armor: boolean,
): AsyncIterable<Uint8Array> {
  const { createMessage, encrypt } = await loadOpenPgp();
  const output = (await encrypt({
    message: await createMessage({ binary: toWebStream(plain), filename: truncateName(filename, 255) }),
    encryptionKeys: keys.public,
    signingKeys: keys.private,
    passwords: keys.passphrase,
    format: (armor ? 'armored' : 'binary') as 'binary',
    config: keys.allowsWeak ? ALLOW_WEAK_CONFIG : {},
  })) as AsyncIterable<Uint8Array | string>;
  for await (const chunk of output) yield typeof chunk === 'string' ? Buffer.from(chunk) : chunk;
}

function wrongKeyError(recipients: readonly string[]): TowlineError {
  return new TowlineError(
    'wrong-key',
    recipients.length > 0
      ? `it is encrypted for the key ${recipients.join(', ')}`
      : 'it needs another passphrase, or is damaged',
  );
}

function classifyDecryptError(error: unknown, recipients: readonly string[]): TowlineError {
  if (error instanceof TowlineError) return error;
  const reason = pgpErrorReason(error);
  if (/session key|decryption key/i.test(reason)) return wrongKeyError(recipients);
  return new TowlineError('bad-message', `it is damaged, has been changed, or is not OpenPGP (${reason})`);
}

/**
 * Yields the text of an armored message, and throws if a second message follows. OpenPGP.js stops reading at the
 * first END line, so the chunk with that line is delayed until the rest of the input has been checked.
 */
async function* readSingleArmoredMessage(chunks: AsyncIterable<Buffer>): AsyncIterable<string> {
  let [recent, last] = ['', undefined as string | undefined];
  for await (const chunk of chunks) {
    const text = chunk.toString('latin1');
    recent = recent.slice(-ARMOR.end.length) + text;
    const end = last === undefined ? recent.indexOf(ARMOR.end) : 0;
    if (end < 0) {
      yield text;
      continue;
    }
    last ??= text;
    if ((recent = recent.slice(end)).includes(ARMOR.begin))
      throw new TowlineError('bad-message', 'it holds more than one message', {
        cure: 'Ask its sender for one message in each file, or split it at each BEGIN line.',
      });
  }
  if (last !== undefined) yield last;
}

/**
 * Decrypts a stream. If `keys.public` is not empty, the message must have a valid signature. The decrypted data is
 * authenticated only once the stream has ended without an error, so the caller must not pass the data on before
 * then.
 */
export async function* decryptStream(
  input: ByteReader,
  keys: PgpKeySet,
  inform: (message: string) => void,
): AsyncIterable<Uint8Array> {
  const { readMessage, decrypt, enums } = await loadOpenPgp();
  const config = { allowUnauthenticatedStream: true, ...(keys.allowsWeak && ALLOW_WEAK_CONFIG) };
  let recipients: string[] = [];
  try {
    const start = (await input.peek(4096)).toString('latin1');
    const armorAt = start.indexOf(ARMOR.begin);
    if (armorAt < 0 && !(start.charCodeAt(0) & 0x80))
      throw new TowlineError('bad-message', 'it is not an OpenPGP message');
    await input.skip(Math.max(armorAt, 0));
    const message = await (armorAt < 0
      ? readMessage({ binaryMessage: toWebStream(input.stream()), config })
      : readMessage({
          armoredMessage: WebStream.from<string>(readSingleArmoredMessage(input.stream())),
          config,
        }));
    recipients = message.getEncryptionKeyIDs().map((id) => id.toHex().toUpperCase());
    const isTextMode = watchForTextMode(message, enums);
    // oxlint-disable-next-line typescript/no-unsafe-assignment -- the library's stream types are in a package that it does not ship
    const { data, signatures } = await decrypt({
      message,
      ...(keys.passphrase === undefined ? { decryptionKeys: keys.private } : { passwords: keys.passphrase }),
      verificationKeys: keys.public,
      format: 'binary',
      date: new Date(Date.now() + CLOCK_TOLERANCE_MS),
      config,
    }).catch((error: unknown) => {
      // OpenPGP.js has no specific error for a wrong passphrase, and only fails to parse the first packet. So if a
      // passphrase was used, report this error as a wrong key or passphrase.
      throw keys.passphrase === undefined ? error : wrongKeyError(recipients);
    });
    const verifications = signatures.map(({ keyID, verified }) =>
      verified.then(
        () => ({ id: keyID.toHex().toUpperCase(), fault: undefined }),
        (error: unknown) => ({ id: keyID.toHex().toUpperCase(), fault: pgpErrorReason(error) }),
      ),
    );
    const plain = data as AsyncIterable<Uint8Array>;
    yield* isTextMode() && process.platform !== 'win32' ? withUnixLineEnds(plain) : plain;
    if (keys.public.length === 0) return;
    const results = await Promise.all(verifications);
    const good = results.find(({ fault }) => fault === undefined);
    if (!good)
      throw new TowlineError(
        'bad-signature',
        results[0]
          ? `its signature by ${results[0].id} is not accepted (${results[0].fault})`
          : 'it is not signed',
      );
    inform(`Good signature by the key ${good.id}.`);
  } catch (error) {
    throw classifyDecryptError(error, recipients);
  } finally {
    await input.close();
  }
}
