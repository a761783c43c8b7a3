import { isSameVersion } from '../file-version.js';
import type { Entry, Place } from '../place.js';
import type { ChecksumAlgorithm, ContentHashes, StatedChecksum } from './content-hashes.js';
import type { OverwritePolicy } from './overwrite.js';

export const VERIFY_MODES = ['size', 'hash', 'none'] as const;

/** Tells the engine which file to copy or move, where to, and under which conditions. */
export interface TransferRequest {
  readonly source: Place;
  /** The source's metadata when it was last seen. */
  readonly entry: Entry;
  readonly target: Place;
  readonly overwrite: OverwritePolicy;
  readonly verify: (typeof VERIFY_MODES)[number];
  /** Transfer as text, converting line endings. */
  readonly text?: boolean;
  readonly mode?: number;
  /** False gives the copy the time of its arrival, instead of the source's time. */
  readonly keepTime?: boolean;
  /** The modification time to give the copy, instead of the source's. */
  readonly modified?: number;
  /**
   * True if this version of the source was the last one sent to the target. With `keepTime: false`, the copy's time
   * cannot show that.
   */
  readonly wasSent?: boolean;
  /** The hash to compute from the bytes that are sent, for the result's `hashes`. Not for a `text` transfer. */
  readonly hashWith?: ChecksumAlgorithm;
  /** The hash that the source must have. If it has another, the copy is discarded. Not for a `text` transfer. */
  readonly checksum?: StatedChecksum;
  /** Delete the source once the copy is complete and verified. */
  readonly move?: boolean;
  /** Transfer only the version described by `entry`. If the source has changed, the transfer is deferred. */
  readonly pinned?: boolean;
  /** The source is known to differ from what was sent before, even if its size and time are the same. */
  readonly changed?: boolean;
  /**
   * True if the source will be removed later, which leaves this copy as the only one. The copy must then be flushed
   * to disk, and must not be the same file as the source.
   */
  readonly lastCopy?: boolean;
  /**
   * An ID that is used to avoid delivering the same file twice. This works even if Towline crashes after the
   * upload, and the recipient takes the file away before the next try.
   */
  readonly deliveryId?: string;
  /** For a move: called and awaited after the copy has arrived, and before the source is deleted. */
  readonly onCopied?: TransferRecorder;
  /**
   * The only version of the destination file that the transfer may overwrite. Null means that no file may be
   * overwritten. If the destination has any other file, the transfer ends with the outcome `deferred`.
   */
  readonly replaces?: Entry | null;
  /**
   * Returns a local path at which to keep a copy of the source for the rule's later steps. Called only if the
   * source file disappears from the server after being downloaded.
   */
  readonly keepAt?: () => Place;
  /**
   * Called and awaited before downloading a file that the server may hand out only once. The caller must record the
   * file at this point, because the file may be missing from all later listings.
   */
  readonly beforeCollecting?: () => Promise<void>;
  readonly dryRun?: boolean;
}

/** What a transfer did with its file. A failed transfer throws instead. */
export interface TransferResult {
  /**
   * - `unchanged`: the destination already has this file.
   * - `kept`: the destination has a different file, which `overwrite` protects.
   * - `deferred`: a `pinned` source has changed or disappeared, or the destination does not match `replaces`.
   */
  readonly outcome: 'copied' | 'moved' | 'unchanged' | 'kept' | 'deferred';
  readonly reason: string;
  readonly target: Place;
  /** The metadata of the version that was sent. */
  readonly entry: Entry;
  /** The number of bytes sent. For a resumed transfer this excludes the bytes that were already there. */
  readonly bytes: number;
  /** The content hash, such as "sha256:…". Set only if `verify` compared the contents. */
  readonly hash?: string;
  /** The hashes that `hashWith` and `checksum` asked for. Missing if no bytes had to be sent. */
  readonly hashes?: ContentHashes;
  /** The place of the local copy that `keepAt` asked for. Set only if the source disappeared once it was read. */
  readonly keptAt?: Place;
}

/** A callback that stores the result of a transfer durably. */
export type TransferRecorder = (result: TransferResult) => Promise<void>;

/** True if the request's `replaces` condition allows writing over `existing`. */
export function mayReplace({ replaces }: TransferRequest, existing: Entry | undefined): boolean {
  return (
    replaces === undefined ||
    existing === undefined ||
    (replaces !== null && isSameVersion(replaces, existing))
  );
}

/**
 * Returns the `WriteRequest.replaces` that keeps a file safe which appears or changes during the transfer. `existing`
 * is the file that `overwrite` was applied to.
 */
export function replaceableVersion(
  { overwrite, replaces }: TransferRequest,
  existing: Entry | undefined,
): string | null | undefined {
  if (replaces !== undefined) return existing ? existing.version : null;
  return existing || overwrite === 'changed' || overwrite === 'always' ? undefined : null;
}

/** Returns the hashes that must be computed while the file is copied. */
export const hashesWantedBy = ({ hashWith, checksum }: TransferRequest): ChecksumAlgorithm[] =>
  [hashWith, checksum?.algorithm].filter((algorithm) => algorithm !== undefined);
