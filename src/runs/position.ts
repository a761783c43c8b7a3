import { describePlace, type Entry } from '../engine/place.js';
import { TowlineError, type Failure } from '../errors/error.js';
import type { SiteBook } from '../rules/site-book.js';
import type { FlowFile } from '../rules/variables.js';
import type { FileRecord, StoredFile } from '../store/records.js';
import type { FileReport } from '../actions/action.js';
import type { Secrets } from '../errors/secrets.js';
import type { Hold } from './holds.js';

/** How far a run has come. It is stored between steps, so that the run can go on after a crash. */
export interface Position {
  list: 'do' | 'on_failure';
  /** The index of the next step. */
  next: number;
  /** How often that step has failed. */
  failures: number;
  /** What the next step gets, unless it is the trigger's files. */
  files?: StoredFile[];
  /** The trigger's files that are not safe to delete, by relative path. */
  holds: [string, Hold][];
  /** A step has failed, and the run went on. */
  tolerated?: boolean;
  /** Whether all that steps took on has left the work folder. Undefined until one takes anything on. `used`: a program got it. */
  delivery?: 'pending' | 'used' | 'made' | 'short';
  /** The steps that have delivered something. */
  fruitful?: string[];
  /** By key, each file as it was when a step took it on. Only if a later step deletes by `from`. */
  taken?: Record<string, Pick<Entry, 'size' | 'modified' | 'precision'>>;
  /** What steps want to remember if the run delivers everything, by step. */
  learnt?: Record<string, string>;
  failure?: Failure & { readonly step: string };
}

export function storedFile({ place, ...file }: FlowFile): StoredFile {
  return { site: place.site.id, path: place.path, ...file };
}

export function restoredFile({ site: id, path, ...file }: StoredFile, sites: SiteBook): FlowFile {
  const site = sites.byId(id);
  if (site) return { place: { site, path }, ...file };
  throw new TowlineError('usage', `The run has files on the site ${id}, which the rule file no longer has`, {
    cure: 'Run the rule again.',
  });
}

export function fileRecord(step: string, report: FileReport, secrets: Secrets): FileRecord {
  const { file, outcome, reason = null, target, bytes, duration, error, made } = report;
  const places = { source: describePlace(file.place), target: target ? describePlace(target) : null };
  const size = (made ?? file).entry.size ?? null;
  return {
    step,
    name: file.relative,
    ...places,
    outcome,
    reason,
    size,
    bytes,
    duration,
    error: error ? secrets.maskFailure(error) : null,
  };
}
