import type { FileOutcome, FileRecord } from '../store/records.js';
import { formatBytes } from '../text/format.js';

const VERBS: Record<FileOutcome, readonly [done: string, planned: string]> = {
  copied: ['Copied', 'Would copy'],
  moved: ['Moved', 'Would move'],
  deleted: ['Deleted', 'Would delete'],
  made: ['Made', 'Would make'],
  held: ['Waiting to delete', 'Would wait to delete'],
  unchanged: ['Skipped', 'Would skip'],
  kept: ['Did not send', 'Would not send'],
  deferred: ['Did not send', 'Would not send'],
  failed: ['Failed:', 'Would fail:'],
};

/** One line on what became of a file, or would. */
export function describeFile(
  { outcome, name, source, target, size, reason, error }: FileRecord,
  planned: boolean,
): string {
  const verb = VERBS[outcome][planned ? 1 : 0];
  if (error) return `${verb} ${name}: ${error.message}`;
  const facts = [size === null ? '' : formatBytes(size), reason].filter(Boolean).join(', ');
  return `${verb} ${target === null ? source : `${name} to ${target}`}${facts ? ` (${facts})` : ''}`;
}
