import {
  baseName,
  describePlace,
  inside,
  joinPath,
  parentOf,
  parentPath,
  type Entry,
} from '../../engine/place.js';
import { isSameVersion } from '../../engine/transfer/request.js';
import { classified, type TowlineError } from '../../errors/error.js';
import { withFile, type FlowFile } from '../../rules/variables.js';
import type { EndedRun } from '../../runs/workshop.js';
import type { Seen } from '../../store/seen-files.js';
import { retryDelay } from '../../time/retry.js';
import { inParallel } from '../../time/turns.js';
import type { TriggerMemory } from '../trigger.js';
import { folderKey, versionOf, type Disposal, type InboxOptions } from './options.js';

/** A file whose run failed is offered again for as long as it lies there, ever less often. */
const OFFER_AGAIN = { attempts: Infinity, delay: 5 * 60_000, maxDelay: 3_600_000 };

/** Resolves with whether the file has left the folder. One that has changed since the run stays. */
async function dispose(
  disposal: Exclude<Disposal, 'keep'>,
  file: FlowFile,
  entry: Entry | undefined,
  run: EndedRun,
): Promise<boolean> {
  const { job, dryRun } = run;
  const started = performance.now();
  const done = { file, reason: run.status === 'failed' ? 'failed' : 'after', bytes: 0 };
  const duration = (): number => Math.round(performance.now() - started);
  if (!entry) return true;
  if (!isSameVersion(file.entry, entry)) return false;
  if (disposal === 'delete') {
    if (!dryRun) await job.remove(file.place);
    await run.report({ ...done, outcome: 'deleted', duration: duration() });
    return true;
  }
  const wanted = inside(disposal.move.place(withFile(run.scope, file)), file.relative);
  const { outcome, target } = await job.transfer({
    source: file.place,
    entry,
    target: wanted,
    overwrite: 'rename',
    verify: 'size',
    move: true,
    pinned: true,
    dryRun,
  });
  if (outcome !== 'moved') return false;
  await run.report({
    ...done,
    outcome,
    target,
    made: { place: target, relative: baseName(target.path), entry },
    duration: duration(),
  });
  return true;
}

async function disposeOfMarker(
  options: InboxOptions,
  disposal: Exclude<Disposal, 'keep'>,
  file: FlowFile,
  run: EndedRun,
): Promise<void> {
  const { marker, filter } = options;
  if (!marker || file.setAside) return;
  // A marker left behind would vouch for the next file of that name before it is whole.
  const relative = marker.pathFor(file.relative);
  const place = inside(options.folder, relative);
  const entry = await run.job.stat(place);
  if (!entry) return;
  const { entries } = marker.canBeShared ? await run.job.list(parentOf(place)) : { entries: [] };
  const neighbours = entries
    .filter(({ type }) => type === 'file')
    .map(({ name }) => joinPath(parentPath(relative), name));
  const stillNeeded = neighbours.some(
    (other) => !marker.isMarker(other) && filter.takesName(other) && marker.pathFor(other) === relative,
  );
  if (!stillNeeded) await dispose(disposal, { place, relative, entry }, entry, run);
}

/** Applies `after` or `failed` to the files of a run, and notes what is to become of those that stay. */
export async function conclude(options: InboxOptions, run: EndedRun, { seen }: TriggerMemory): Promise<void> {
  const watched = { rule: run.rule.name, folder: folderKey(options) };
  if (run.event.folder !== watched.folder) return;
  const failed = run.status === 'failed';
  const disposal = failed ? options.failed : options.after;
  const changes: { path: string; run: string; change: Partial<Seen> | null }[] = [];
  const errors: TowlineError[] = [];

  const afterFailure = async (path: string): Promise<Partial<Seen>> => {
    const failures = ((await seen.find(watched, path))?.failures ?? 0) + 1;
    return { state: 'again', failures, retry_at: Date.now() + (retryDelay(OFFER_AGAIN, failures) ?? 0) };
  };
  await inParallel(run.files, 64, async (file) => {
    const hold = run.holds.get(file.relative);
    if (hold === 'deferred' || (failed && file.setAside)) return;
    let gone = hold === 'moved';
    if (disposal !== 'keep' && hold && !gone && !failed) {
      run.job.caller.warn(`${describePlace(file.place)} stays where it is, because it was not sent.`);
    } else if (disposal !== 'keep' || gone) {
      try {
        const way = disposal === 'keep' ? 'delete' : disposal;
        const entry = await run.job.stat(file.place);
        const known = entry && !isSameVersion(file.entry, entry) && (await seen.find(watched, file.relative));
        const isOwnChange = known && known.run === run.id && known.version === versionOf(entry);
        gone ||= await dispose(way, isOwnChange ? { ...file, entry } : file, entry, run);
        if (gone) await disposeOfMarker(options, way, file, run);
      } catch (thrown) {
        run.job.caller.signal.throwIfAborted();
        const error = classified(thrown);
        errors.push(
          failed
            ? error
            : error.reworded(`${file.relative} was sent, but \`after\` failed. ${error.message}`),
        );
        await run.report({ file, outcome: 'failed', bytes: 0, duration: 0, error });
      }
    }
    const change = gone
      ? null
      : failed
        ? await afterFailure(file.relative)
        : ({ state: 'done', changed: 0, failures: 0 } as const);
    changes.push({ path: file.relative, run: run.id, change });
  });
  for (const path of run.event.deleted ?? [])
    changes.push({ path, run: run.id, change: failed ? await afterFailure(path) : null });
  await seen.amend(watched, changes);
  if (errors[0]) throw errors[0];
}
