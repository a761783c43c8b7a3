import { inParallel } from '../../async/parallel.js';
import { retryDelay } from '../../async/retry.js';
import { removeEmptiedFolders } from '../../deliveries/leftovers.js';
import { baseName, describePlace, placeInside, parentOf, placeKey, type Place } from '../../engine/place.js';
import { toTowlineError, hasCode, type TowlineError } from '../../errors/error.js';
import { seenEntryOf, withFile, type FlowFile } from '../../rules/templates/variables.js';
import type { EndedRun } from '../../runs/run-environment.js';
import type { SeenRecord } from '../../store/state/seen-files.js';
import type { TriggerStorage } from '../trigger.js';
import { isAwaitedByInbox, selectedPathIn } from './claimed-files.js';
import { inboxFolderKey, type Disposal, type InboxOptions, type RuleInbox } from './options.js';

/**
 * How to retry a failed run that was triggered by the deletion of a file. This policy is not for failed deliveries:
 * an undelivered file stays pending, and is retried separately.
 */
const DELETION_RETRY_POLICY = { attempts: Infinity, delay: 5 * 60_000, maxDelay: 3_600_000 };

type RemovalMethod = Exclude<Disposal, 'keep'>;
type AfterRunContext = TriggerStorage & { readonly others: readonly RuleInbox[] };

/**
 * Deletes or moves a file. After a move, `copy` in the result is the file at its new location. Returns false if the
 * file changed at the last moment and was left in place.
 */
async function remove(
  how: RemovalMethod,
  file: FlowFile,
  run: EndedRun,
): Promise<{ copy?: FlowFile } | false> {
  const { engine, dryRun } = run;
  const { place: source, entry } = file;
  const started = performance.now();
  const reportFields = {
    file,
    reason: run.status === 'failed' && (!file.origins || run.files.hasFailed(file)) ? 'failed' : 'after',
    bytes: 0,
  };
  const duration = (): number => Math.round(performance.now() - started);
  if (how === 'delete') {
    if (!dryRun) await engine.remove(source, seenEntryOf(file));
    await run.report({ ...reportFields, outcome: 'deleted', duration: duration() });
    return {};
  }
  const destination = placeInside(how.move.place(withFile(run.scope, file)), file.relative);
  const transferOptions = { overwrite: 'rename', verify: 'size', move: true, pinned: true } as const;
  const { outcome, target } = await engine.transfer({
    ...transferOptions,
    source,
    entry,
    target: destination,
    dryRun,
  });
  if (outcome !== 'moved') return false;
  const copy = { place: target, relative: baseName(target.path), entry, isUnseen: true };
  await run.report({ ...reportFields, outcome, target, made: copy, duration: duration() });
  return { copy };
}

/**
 * Checks whether any data file still needs a shared marker file (a file which signals that the data files are
 * complete).
 * Returns `own` if a data file of this rule needs the marker. That data file's run will remove the marker later.
 * Returns `other` if only another rule's data file needs the marker, and undefined if no file needs it.
 */
async function findMarkerUser(
  marker: Place,
  options: InboxOptions,
  run: EndedRun,
  { others, seen }: AfterRunContext,
): Promise<'own' | 'other' | undefined> {
  const folder = parentOf(marker);
  const files = (await run.engine.list(folder)).entries
    .filter(({ type }) => type === 'file')
    .map((entry) => ({ place: placeInside(folder, entry.name), entry }));
  const usesMarker = (inbox: RuleInbox, file: (typeof files)[number]): boolean =>
    inbox.options.marker?.pathFor(file.place.path) === marker.path &&
    selectedPathIn(inbox, file) !== undefined;
  const own = { rule: run.rule.name, options, removes: true, rootKey: placeKey(options.folder) };
  if (files.some((file) => usesMarker(own, file))) return 'own';
  for (const inbox of others)
    for (const file of files)
      if (usesMarker(inbox, file) && (await isAwaitedByInbox(inbox, file, seen))) return 'other';
  return undefined;
}

/**
 * Removes the marker file that signalled that `file` was complete, unless another file still needs the marker. If
 * the marker stayed, a later file with the same name could be sent while still incomplete.
 */
async function removeMarker(
  options: InboxOptions,
  how: RemovalMethod,
  file: FlowFile,
  run: EndedRun,
  context: AfterRunContext,
): Promise<void> {
  const { marker, folder } = options;
  if (!marker) return;
  const relative = marker.pathFor(file.relative);
  const place = placeInside(folder, relative);
  const entry = await run.engine.stat(place);
  if (!entry) return;
  // A new file with the same name may have arrived meanwhile, in which case the marker belongs to that file.
  const isForNext =
    !marker.canBeShared && !run.dryRun && (await run.engine.stat(placeInside(folder, file.relative)));
  const user = isForNext
    ? 'own'
    : marker.canBeShared
      ? await findMarkerUser(place, options, run, context)
      : undefined;
  if (user === 'other') run.files.removeLater(file);
  else if (!user) await remove(how, { place, relative, entry }, run);
}

/** Moves or deletes a file if that is safe. Returns true if the file is no longer in the folder. */
async function dispose(how: RemovalMethod, file: FlowFile, run: EndedRun): Promise<boolean> {
  const { files, engine } = run;
  const objection = await files.objectionToRemoving(file);
  if (objection !== undefined && objection !== 'gone') {
    const { kind, reason } = objection;
    if (kind === 'other-rule' && !files.hasFailed(file)) files.removeLater(file);
    if (kind !== 'changed')
      engine.caller[kind === 'undelivered' ? 'warn' : 'inform'](
        `${describePlace(file.place)} stays where it is, because ${reason}.`,
      );
    return false;
  }
  const removed = objection === 'gone' ? {} : await remove(how, file, run);
  if (removed) await files.recordRemoved(file, removed.copy);
  return removed !== false;
}

/**
 * When a run ends, keeps, moves or deletes its files, as the trigger's `after` option says (or its `failed` option,
 * if the run failed). Then records that the trigger has finished with the files.
 */
export async function finishInboxRun(
  options: InboxOptions,
  run: EndedRun,
  context: AfterRunContext,
): Promise<void> {
  const { seen } = context;
  const watched = { rule: run.rule.name, folder: inboxFolderKey(options) };
  if (run.event.folder !== watched.folder) return;
  const { files } = run;
  const changes: { path: string; run: string; change: Partial<SeenRecord> | null }[] = [];
  const errors: TowlineError[] = [];
  const removed: Pick<FlowFile, 'place' | 'relative'>[] = [];

  await inParallel(files.all, 64, async (file) => {
    const failed = files.hasFailed(file);
    const disposal = failed ? options.failed : options.after;
    const wasSetAside = files.isSetAside(file);
    let hasLeft = files.hasLeft(file) || wasSetAside;
    try {
      if (disposal !== 'keep' && !files.hasLeft(file) && !(failed && wasSetAside))
        hasLeft = await dispose(disposal, file, run);
      if (hasLeft && (failed || !wasSetAside))
        await removeMarker(options, disposal === 'keep' ? 'delete' : disposal, file, run, context);
    } catch (thrown) {
      run.engine.caller.signal.throwIfAborted();
      const error = toTowlineError(thrown);
      if (hasCode(error, 'data-folder', 'database')) throw error;
      errors.push(
        failed ? error : error.reworded(`${file.relative} was sent, but \`after\` failed. ${error.message}`),
      );
      await run.report({ file, outcome: 'failed', bytes: 0, duration: 0, error });
    }
    if (hasLeft) removed.push({ place: placeInside(options.folder, file.relative), relative: file.relative });
    changes.push({
      path: file.relative,
      run: run.id,
      change: hasLeft ? null : { state: 'done', changed: 0, failures: 0 },
    });
  });
  if (options.removeEmpty && !run.dryRun) await removeEmptiedFolders(run.engine, removed);
  for (const path of run.event.deleted ?? []) {
    const failed = run.status === 'failed';
    const failures = failed ? ((await seen.find(watched, path))?.failures ?? 0) + 1 : 0;
    const retryChange = {
      state: 'again',
      failures,
      retry_at: Date.now() + (retryDelay(DELETION_RETRY_POLICY, failures) ?? 0),
    } as const;
    changes.push({ path, run: run.id, change: failed ? retryChange : null });
  }
  await seen.update(watched, changes);
  if (errors[0]) throw errors[0];
}
