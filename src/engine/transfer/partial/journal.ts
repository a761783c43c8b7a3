// The journal of partial files, and the helpers that clean up after an unfinished write.
import { randomBytes } from 'node:crypto';
import { unlessRefused } from '../../../errors/error.js';
import { formatVersion } from '../../file-version.js';
import type { Entry } from '../../place.js';
import type { CallContext, Session } from '../../protocols/session.js';
import type { ContentHashes } from '../content-hashes.js';
import type { ByteRange } from '../methods/ranges.js';
import { asidePath } from './partial-names.js';

/**
 * The journal entry for a file that Towline has not finished writing. The entry is saved before the file is
 * created, so that a crash never leaves a file that Towline does not know about.
 */
export interface PartialFile {
  readonly id: string;
  /** The `placeKey` of the requested destination. Entries are looked up by it. */
  readonly key: string;
  readonly site: string;
  /** The path that is being written. It equals `target` if the file is written directly under its final name. */
  readonly path: string;
  /** The final path. */
  readonly target: string;
  /** Identifies the source file and its version. */
  readonly source: string;
  /** The version of the existing destination file that this one will replace. */
  readonly replaces?: string;
  readonly resumable: boolean;
  /**
   * The byte ranges known to be stored. If undefined, the file is written sequentially, so its size shows the
   * progress.
   */
  done?: ByteRange[];
  /** True once the file is complete and verified. From then on it may already have been renamed. */
  verified?: boolean;
  hash?: string;
  /** The hashes that the request's `hashWith` and `checksum` asked for. */
  hashes?: ContentHashes;
  /**
   * The `deliveryId` of the transfer request, which is used to avoid delivering the same file twice. It is set only
   * once the file has been verified.
   */
  deliveryId?: string;
  /** For a multipart upload: the number of parts that the server will join. */
  readonly parts?: number;
  readonly partSize?: number;
  readonly uploadId?: string;
  /** The full size of the file. Set only for a download that the server may not hand out a second time. */
  readonly unrepeatableSize?: number;
  /** True if the file is written under its final name, but the server shows the file only once it is complete. */
  readonly appearsWhole?: boolean;
}

/** The persistent record of partial files. It lets a later transfer resume or remove what an interrupted one left. */
export interface PartialJournal {
  /**
   * Makes this process the owner of a partial file that was left for this destination. Files that another running
   * process is writing are not available. If several files are available, `choose` picks one.
   */
  take(
    key: string,
    choose?: (partials: PartialFile[]) => PartialFile | undefined,
  ): Promise<PartialFile | undefined>;
  /**
   * Saves the entry, unless another process has taken ownership of it. With `release`, this process gives up
   * ownership, so that any process may take the entry.
   */
  save(partial: PartialFile, release?: boolean): Promise<void>;
  forget(partial: PartialFile): Promise<void>;
  /** Lists the partial files that no other live process owns, each with the time at which it was last saved. */
  listUnowned(): Promise<{ partial: PartialFile; savedAt: number }[]>;
}

/**
 * Formats a file's version for the journal. It includes the ETag, because a transfer may only resume from exactly
 * the version that it started with.
 */
export function formatJournalVersion(entry: Entry): string {
  return `${formatVersion(entry)} ${entry.version ?? ''}`;
}

/** True if the entry tells this version of a file from the next well enough to resume a copy of it. */
export function isIdentifiable({ version, modified, precision }: Entry): boolean {
  return version !== undefined || (modified !== undefined && precision <= 1000);
}

export function newPartialId(): string {
  return randomBytes(6).toString('hex');
}

/** True if the file is written directly under its final name. */
export function usesFinalName({ path, target }: PartialFile): boolean {
  return path === target;
}

/** True if an interruption could have left a half-written file under the final name. */
export function isVisibleWhileWritten(partial: PartialFile): boolean {
  return usesFinalName(partial) && !partial.appearsWhole;
}

/**
 * Deletes a file, and succeeds if the file is already gone. Servers report a missing file with many different
 * errors, so after any error `stat` is used to check whether the file still exists.
 */
export async function removeIfThere(
  session: Session,
  path: string,
  caller: CallContext,
  version?: string,
): Promise<void> {
  try {
    await session.remove(path, caller, version);
  } catch (error) {
    if (session.closed || (await session.stat(path, caller))) throw error;
  }
}

/**
 * Cleans up after the replacement of a file was interrupted. The old file may have been moved to a temporary name
 * to make room for the new file. If the new file has reached the final name, the old file is deleted. Otherwise the
 * old file gets its name back.
 */
export async function recoverAsideFile(
  session: Session,
  partial: PartialFile,
  caller: CallContext,
): Promise<void> {
  if (!partial.verified || usesFinalName(partial)) return;
  // If the server refuses the stat, there is nothing to recover. `commit` moves an old file to a temporary name only
  // on accounts that can see files.
  if (!(await unlessRefused(session.stat(asidePath(partial), caller)))) return;
  if (await session.stat(partial.target, caller)) await session.remove(asidePath(partial), caller);
  else await session.rename(asidePath(partial), partial.target, caller);
}

/** Deletes a partial file from the server, and aborts its multipart upload if it has one. */
export async function discardPartial(
  session: Session,
  partial: PartialFile,
  caller: CallContext,
): Promise<void> {
  await recoverAsideFile(session, partial, caller);
  const { path, parts, uploadId = '' } = partial;
  if (parts !== undefined) await session.multipart?.abort({ id: uploadId, path, parts }, caller);
  if (!partial.appearsWhole) await removeIfThere(session, path, caller);
}

/**
 * Removes the `deliveryId` from the journal entry. Call this before deleting a partial file: otherwise, after a
 * crash, the missing file would be taken as proof that it was delivered.
 */
export async function clearDeliveryId(partial: PartialFile, journal: PartialJournal): Promise<void> {
  if (partial.deliveryId === undefined) return;
  partial.deliveryId = undefined;
  await journal.save(partial);
}
