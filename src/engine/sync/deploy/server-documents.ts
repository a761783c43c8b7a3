// Reads and writes the small files in which a sync keeps its state on a server: the manifest, and records of changes.
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join, posix } from 'node:path';
import { fromSystemError } from '../../../errors/system.js';
import type { EngineClient } from '../../engine.js';
import { isSameAccount, localPlace, parentPath, placeKey, type Entry, type Place } from '../../place.js';

/** A document of this size lists over a million files. A larger file is not read into memory. */
const MAX_DOCUMENT_BYTES = 256 * 1024 ** 2;

/** Returns a document's JSON value, or undefined if it is too large or is not JSON. */
export async function readDocument(engine: EngineClient, place: Place, entry: Entry): Promise<unknown> {
  if ((entry.size ?? 0) > MAX_DOCUMENT_BYTES) return undefined;
  const bytes = await engine.readAll(place, entry);
  try {
    // An editor may have added a byte-order mark, which `TextDecoder` removes.
    return JSON.parse(new TextDecoder().decode(bytes));
  } catch {
    return undefined;
  }
}

/**
 * Writes a document whole or not at all. Resolves with false if `replaces` is given, and the file that is there is
 * another. See `TransferRequest.replaces`.
 */
export async function writeDocument(
  engine: EngineClient,
  target: Place,
  text: string,
  replaces?: Entry | null,
): Promise<boolean> {
  const fail = (error: unknown): never => {
    throw fromSystemError(error, `write a temporary file in ${tmpdir()}`);
  };
  const folder = await mkdtemp(join(tmpdir(), 'towline-')).catch(fail);
  try {
    const source = localPlace(join(folder, 'document.json'));
    await writeFile(source.path, text).catch(fail);
    const entry = (await engine.stat(source)) as Entry;
    const request = { source, entry, target, overwrite: 'always', verify: 'size', replaces } as const;
    return (await engine.transfer(request)).outcome === 'copied';
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}

/**
 * Returns the text by which a document at `place` names the folder that it describes. On one site that is a relative
 * path, so that it stays the same if both are moved, or are reached under another host name.
 */
export function folderNameIn(place: Place, folder: Place): string {
  if (!isSameAccount(place, folder)) return placeKey(folder);
  const isComparable = place.path.startsWith('/') === folder.path.startsWith('/');
  return isComparable
    ? posix.relative(posix.join('/', parentPath(place.path)), posix.join('/', folder.path))
    : folder.path;
}

export const isRecord = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null && !Array.isArray(value);

/** True if each of the named fields is missing or has the type that is given for it. */
export const hasOptionalFields = (
  value: unknown,
  types: Readonly<Record<string, 'string' | 'number' | 'boolean'>>,
): value is Record<string, unknown> =>
  isRecord(value) &&
  Object.entries(types).every(([name, type]) => value[name] === undefined || typeof value[name] === type);
