import type { Entry, Place } from '../place.js';
import type { OverwritePolicy } from './overwrite.js';

export const VERIFY_MODES = ['size', 'hash', 'none'] as const;

export interface TransferRequest {
  readonly source: Place;
  /** The source as it was last seen. */
  readonly entry: Entry;
  readonly target: Place;
  readonly overwrite: OverwritePolicy;
  readonly verify: (typeof VERIFY_MODES)[number];
  /** Convert line ends. */
  readonly text?: boolean;
  readonly mode?: number;
  /** Delete the source once its copy is safe. */
  readonly move?: boolean;
  /** Only this very version is wanted: if the file has changed, it is left alone. */
  readonly pinned?: boolean;
  /** The source is known to differ from what was sent before, whatever its size and time say. */
  readonly changed?: boolean;
  /** Someone will delete the source after this transfer. */
  readonly consumed?: boolean;
  /** The only file that may be replaced, or null for none. Anything else at the destination defers the transfer. */
  readonly replaces?: Entry | null;
  readonly dryRun?: boolean;
}

export interface TransferResult {
  /**
   * `unchanged`: the destination has this file already. `kept`: it has another, which `overwrite` protects.
   * `deferred`: a pinned source changed or vanished, or the destination is not as `replaces` says.
   */
  readonly outcome: 'copied' | 'moved' | 'unchanged' | 'kept' | 'deferred';
  readonly reason: string;
  readonly target: Place;
  /** The source as it was sent. */
  readonly entry: Entry;
  /** Bytes sent, without those that a resumed transfer found in place. */
  readonly bytes: number;
}

/** Notes a result for good. */
export type Recorder = (result: TransferResult) => Promise<void>;

/** Whether a second look shows the same file. A listing may have given its time less finely. */
export function isSameVersion(before: Entry, after: Entry): boolean {
  const agree = <T>(a: T | undefined, b: T | undefined): boolean =>
    a === undefined || b === undefined || a === b;
  const timeAgrees = before.precision !== after.precision || agree(before.modified, after.modified);
  return timeAgrees && agree(before.size, after.size) && agree(before.version, after.version);
}

export function mayReplace({ replaces }: TransferRequest, existing: Entry | undefined): boolean {
  return (
    replaces === undefined ||
    existing === undefined ||
    (replaces !== null && isSameVersion(replaces, existing))
  );
}
