// Transfers the file of one copy step, and learns the hash of what was sent.
import { hasCode, TowlineError } from '../../errors/error.js';
import type { EngineClient } from '../engine.js';
import { isSameVersion } from '../file-version.js';
import { describePlace, isLocal, placeInside, type Entry } from '../place.js';
import type { TransferRequest, TransferResult } from '../transfer/request.js';
import type { CopyStep } from './plan.js';
import { otherSide, type SyncRequest } from './sides.js';
import { isFresh, latestSettledTime } from './times.js';

/** A file that has been transferred. */
export interface SentFile {
  /** The version of the original that was read. */
  readonly sent: Entry;
  readonly digest?: string;
  readonly bytes: number;
  readonly duration?: number;
}

/** What sending a file needs to know of its sync. `time` is when the scan began. */
export interface SendContext {
  readonly engine: EngineClient;
  readonly request: SyncRequest;
  readonly matched: { readonly time: number };
}

/** Returns the options with which a transfer computes or checks the hash of the bytes that it sends. */
function hashOptions(
  { roots, manifest, staged, trash, undoes }: SyncRequest,
  { side, original, digest }: CopyStep,
): Pick<TransferRequest, 'checksum' | 'hashWith'> {
  // Hashing keeps a copy between servers from staying on the server, so only a manifest asks for that.
  const isWanted = manifest !== undefined || ((staged === true || trash) && isLocal(roots[otherSide(side)]));
  // An undo has checked the file in the trash already.
  if (!isWanted || undoes !== undefined || original.entry.type === 'link') return {};
  return digest === undefined ? { hashWith: 'sha256' } : { checksum: { algorithm: 'sha256', hex: digest } };
}

/** Transfers a step's original. Resolves with undefined if it has gone since the scan. */
export async function sendOriginal(
  { engine, request, matched }: SendContext,
  step: CopyStep,
  options: Pick<TransferRequest, 'target' | 'overwrite' | 'replaces' | 'mode'>,
): Promise<(SentFile & Pick<TransferResult, 'outcome'>) | undefined> {
  const { path, entry } = step.original;
  const source = placeInside(request.roots[otherSide(step.side)], path);
  const hashing = hashOptions(request, step);
  // Hash a recently modified file before it is uploaded. Hashing afterwards would be unsafe: someone could edit the
  // file after the upload without changing its modification time, and the hash would then describe content that was
  // never sent.
  const needsEarlyDigest =
    entry.type === 'link'
      ? true
      : !(hashing.checksum ?? hashing.hashWith) && !isLocal(options.target) && isFresh(entry, matched.time);
  const earlyDigest = needsEarlyDigest
    ? await engine.digest(source, entry).catch(() => undefined)
    : undefined;
  // If a copy had the present time, an edit of it could keep that time, and the next sync would have to read the file
  // to be sure. After a build, that would be true of most files.
  const modified =
    request.manifest && entry.modified !== undefined && entry.modified > latestSettledTime(Date.now())
      ? latestSettledTime(Date.now())
      : undefined;
  try {
    const result = await engine.transfer({
      source,
      entry,
      verify: request.verify,
      modified,
      ...hashing,
      ...options,
    });
    const known = request.undoes === undefined ? earlyDigest : (earlyDigest ?? step.digest);
    const digest = result.hashes?.sha256 ?? (isSameVersion(entry, result.entry) ? known : undefined);
    return { outcome: result.outcome, sent: result.entry, bytes: result.bytes, digest };
  } catch (error) {
    if (hasCode(error, 'checksum-mismatch'))
      throw new TowlineError('source-changed', `${describePlace(source)} changed during the sync`);
    if (!hasCode(error, 'not-found') || (await engine.stat(source))) throw error;
    return undefined;
  }
}
