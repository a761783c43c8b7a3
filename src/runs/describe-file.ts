import type { FileOutcome, FileRecord } from '../store/runs/records.js';
import { formatBytes } from '../text/format.js';

const VERBS: Record<FileOutcome, readonly [done: string, planned: string]> = {
  copied: ['Copied', 'Would copy'],
  moved: ['Moved', 'Would move'],
  deleted: ['Deleted', 'Would delete'],
  made: ['Made', 'Would make'],
  packed: ['Packed', 'Would pack'],
  extracted: ['Extracted', 'Would extract'],
  encrypted: ['Encrypted', 'Would encrypt'],
  decrypted: ['Decrypted', 'Would decrypt'],
  processed: ['Processed', 'Would process'],
  changed: ['Changed', 'Would change'],
  held: ['Waiting to delete', 'Would wait to delete'],
  unchanged: ['Skipped', 'Would skip'],
  kept: ['Did not send', 'Would not send'],
  deferred: ['Did not send', 'Would not send'],
  failed: ['Failed:', 'Would fail:'],
};

/**
 * The verbs for reporting that a step did not touch a file, in a real run and in a dry run. They are used for steps
 * that have no destination, such as `delete`.
 */
const LEFT_ALONE_VERBS = ['Left', 'Would leave'] as const;

/** The verbs for a copy that would overwrite someone's edit, and so waits for approval. */
const HELD_COPY_VERBS = ['Waiting to copy', 'Would wait to copy'] as const;

/** Formats one line that says what happened to a file, or with `isDryRun` what would happen to it. */
export function describeFile(
  { outcome, name, source, target, size, reason, error }: FileRecord,
  isDryRun: boolean,
): string {
  const isLeft = (outcome === 'kept' || outcome === 'deferred') && target === null;
  const isHeldCopy = outcome === 'held' && target !== null;
  const verb = (isLeft ? LEFT_ALONE_VERBS : isHeldCopy ? HELD_COPY_VERBS : VERBS[outcome])[isDryRun ? 1 : 0];
  if (error) return `${verb} ${name}: ${error.message}`;
  // Strip the path of the step's internal work folder, which means nothing to the user.
  const destination = target?.replace(
    /^.*\/work\/(dry-run|[a-z\d]{13})\/(do|on_failure)\.\d+\/made\/[\d-]+\/?/,
    '',
  );
  const details = [size === null ? '' : formatBytes(size), reason].filter(Boolean).join(', ');
  return `${verb} ${destination ? `${name} to ${destination}` : source}${details ? ` (${details})` : ''}`;
}
