// Runs or dry-runs one rule on demand in the current process, as `towline run` does.
import { onAbort } from '../../async/abort.js';
import { markHandled, inParallel } from '../../async/parallel.js';
import { readOnlyStore as readOnlyDeliveries } from '../../deliveries/environment.js';
import type { CallContext } from '../../engine/place.js';
import { toTowlineError, TowlineError } from '../../errors/error.js';
import type { Rule, RuleSet } from '../../rules/rule.js';
import { loadPendingRetryRequest } from '../../runs/pending-retries.js';
import { dryRun, type RunObserver } from '../../runs/run-environment.js';
import type { RunRequest } from '../../runs/run-request.js';
import { Runner } from '../../runs/runner.js';
import type { DueRun } from '../../store/deliveries/pending-files.js';
import type { RunDetail, RunEvent, RunSummary } from '../../store/runs/records.js';
import { NEVER } from '../../store/runs/run-summary.js';
import { isServerRunning } from '../../store/server-lock.js';
import type { Store } from '../../store/store.js';
import { jsonHash } from '../../text/json-hash.js';
import type { TriggerContext, TriggerStorage } from '../../triggers/trigger.js';
import { AlertSender } from '../background/alert-sender.js';
import { cleanUp } from '../background/clean-up.js';
import { alertOverdue } from '../background/overdue-files.js';
import type { Instance } from '../instance.js';
import { migrateRenamedRules } from '../rules/follow-renames.js';
import { followersOf, stepsRemoveTriggerFiles, triggersOf } from '../rules/rule-links.js';
import { createRunEnvironment } from '../run-environment.js';

/** The rule to run manually, and how to run it. */
export interface ManualRunOptions {
  readonly instance: Instance;
  readonly ruleSet: RuleSet;
  readonly rule: Rule;
  readonly force?: boolean;
  /** The request body to simulate for a rule with a webhook trigger. */
  readonly body?: string;
  /** If set, only the pending files of these runs are retried, and the triggers are not asked for new files. */
  readonly onlyPendingOf?: readonly string[];
  /** If set, one run is made for this event, and the triggers are not asked for theirs. */
  readonly event?: RunEvent;
  readonly observer: RunObserver;
  /** Receives the triggers' log messages. Aborting its signal cancels the runs. */
  readonly caller: CallContext;
}

/** The runs that a manual run produced. A rule whose trigger finds several files or events can produce several. */
export interface ManualRunResult<Run> {
  readonly runs: Run[];
  /** Set if a trigger failed, in which case some waiting files may not have been processed. */
  readonly error?: TowlineError;
}

/**
 * Throws if this cluster member lacks the rule's `runs_on` label, because the rule's local paths would refer to the
 * wrong machine.
 */
export function assertHasRuleLabel({ cluster }: Instance, { name, runsOn }: Rule): void {
  if (runsOn !== undefined && cluster?.owners.labels.includes(runsOn) === false)
    throw new TowlineError(
      'conflict',
      `The rule ${name} runs on "${runsOn}", and this process does not have that label`,
      { cure: `Do this where its paths are, with TOWLINE_LABELS=${runsOn}.` },
    );
}

/**
 * Asks each of the rule's triggers for its waiting events, such as new files in a watched folder, and calls
 * `submit` for each event. Some triggers, such as a schedule, cannot list events. If the rule has such a trigger,
 * or no trigger at all, one "run by hand" event is submitted as well. Resolves with the first error, if any.
 */
export async function submitWaitingEvents(
  { instance, ruleSet, rule, caller, force, body, event }: Omit<ManualRunOptions, 'observer'>,
  memory: TriggerStorage,
  isDryRun: boolean,
  submit: TriggerContext['submit'],
): Promise<TowlineError | undefined> {
  const submitAttended = (runRequest: RunRequest): Promise<boolean> =>
    submit({ ...runRequest, event: { ...runRequest.event, attended: true, force } });
  const triggers = triggersOf(rule);
  const errors: TowlineError[] = [];
  const engine = instance.engine.client({ owner: rule.name, priority: rule.priority }, caller);
  const context = {
    seen: memory.seen,
    triggerState: memory.triggerState,
    downloads: memory.downloads,
    tracked: memory.tracked,
    sites: ruleSet.sites,
    rule,
    engine,
    dataFolder: instance.dataFolder,
    documents: instance.documents,
    reveal: instance.reveal,
    dryRun: isDryRun,
    submit: submitAttended,
    report: () => undefined,
  };
  try {
    // Collect errors, so that one failing trigger does not stop the other triggers. Scan with all triggers in
    // parallel, so that a file does not appear to have arrived later just because its trigger scanned later.
    await inParallel(triggers, triggers.length, async ({ trigger, options }) => {
      await trigger
        .submitPending?.(options, {
          ...context,
          stepsRemove: stepsRemoveTriggerFiles(rule, trigger.inbox?.(options)),
        })
        .catch((error: unknown) => errors.push(toTowlineError(error)));
    });
    for (const { message } of errors.slice(1)) caller.warn(`${message}.`);
    if (errors[0]) return errors[0];
    if (triggers.length === 0 || triggers.some(({ trigger }) => !trigger.submitPending)) {
      const timezone = triggers.map(({ trigger, options }) => trigger.timezone?.(options)).find(Boolean);
      const variables = Object.fromEntries(
        triggers.flatMap(({ trigger }) => Object.entries(trigger.manualRunVariables?.(body) ?? {})),
      );
      await submitAttended({
        event: event ?? { trigger: 'manual', cause: 'run by hand', time: Date.now(), timezone, variables },
      });
    }
    return undefined;
  } catch (error) {
    return toTowlineError(error);
  }
}

function ruleAndFollowers(ruleSet: RuleSet, rule: string): Set<string> {
  const names = new Set([rule]);
  for (const name of names) for (const follower of followersOf(ruleSet, name)) names.add(follower.name);
  return names;
}

/** Returns the finished runs that still have pending files, for a rule and for the rules that run after it. */
async function findRunsWithPendingFiles(
  store: Store,
  ruleSet: RuleSet,
  rule: string,
  isStaged?: boolean,
): Promise<DueRun[]> {
  const names = ruleAndFollowers(ruleSet, rule);
  const due = await store.pending.findDueRuns(NEVER, { rule: names.size === 1 ? rule : undefined, isStaged });
  return due.filter((run) => names.has(run.rule));
}

/**
 * Returns the runs, of any rule, whose only remaining work is to remove a file. The removal was put off because
 * other runs still needed the file. Runs of busy rules are omitted, so that `towline run` does not have to wait for
 * those rules.
 */
async function findDueRemovals(store: Store): Promise<DueRun[]> {
  const due = await store.pending.findDueRuns(0, { state: 'finishing' });
  const busy = due.length > 0 ? await store.queue.busyRules() : [];
  return due.filter(({ rule }) => !busy.includes(rule));
}

/**
 * Runs a rule in this process and waits until it finishes. It coordinates through the store with any server that is
 * running at the same time.
 */
export async function runManually(options: ManualRunOptions): Promise<ManualRunResult<RunSummary>> {
  const { instance, ruleSet, rule, observer, caller } = options;
  const store = await instance.store();
  assertHasRuleLabel(instance, rule);
  await migrateRenamedRules(instance, store, ruleSet, caller);
  const alerts = new AlertSender({
    ...{ instance, store },
    ruleSet: () => ruleSet,
    log: caller,
    onError: (error) => observer.onError(error),
    canReassignAlerts: () => !instance.cluster && !isServerRunning(instance.dataFolder),
  });
  alerts.start();
  const result = await runAndWait({ ...options, observer: alerts.wrapObserver(observer) }, store).finally(
    () => alerts.stop(caller.signal, { isFlushing: true }),
  );
  await cleanUp(instance, store, ruleSet, caller, Date.now());
  return result;
}

async function runAndWait(options: ManualRunOptions, store: Store): Promise<ManualRunResult<RunSummary>> {
  const { instance, ruleSet, rule, observer, caller } = options;
  /** The ids of the runs that have ended, including runs of the rules that run after this one. */
  const ended = new Set<string>();
  const runner = new Runner(
    store,
    createRunEnvironment(instance, () => ruleSet, store, {
      ...observer,
      onOutcome: (run, outcome) => {
        ended.add(run.id);
        observer.onOutcome(run, outcome);
      },
    }),
  );
  for (const id of options.onlyPendingOf
    ? []
    : await store.approvals.reject({ rule: rule.name }, 'a run by hand took its place')) {
    caller.inform(`Canceled run ${id}, which a guard was holding.`);
  }
  const rules = [...ruleAndFollowers(ruleSet, rule.name)];
  const ids = await store.queue.adopt(rules);
  if (ids.length > 0) {
    caller.inform(
      `Going on with the unfinished ${ids.length === 1 ? 'run' : 'runs'} ${ids.slice(0, 5).join(', ')}${ids.length > 5 ? ', …' : ''}.`,
    );
    await store.queue.markAttended(ids);
  }
  runner.start({ rules });
  const eventFlags = { attended: true, force: options.force };
  const retry = async (due: readonly DueRun[]): Promise<boolean> => {
    const retries = caller.signal.aborted ? [] : await runner.retryPending(due, eventFlags);
    ids.push(...retries);
    return retries.length > 0;
  };
  const [adoptedIds, selectedIds] = [new Set(ids), options.onlyPendingOf && new Set(options.onlyPendingOf)];
  const isEarlier = ({ run }: DueRun): boolean =>
    !ended.has(run) && !adoptedIds.has(run) && (selectedIds?.has(run) ?? true);
  const askedAt = Date.now();
  // First retry the staged files: files that an earlier run moved or created but did not deliver. No trigger or step
  // would find these files, and they must be delivered before newer files. Under `order`, all pending files must.
  const hasStaged = await retry(
    (await findRunsWithPendingFiles(store, ruleSet, rule.name, rule.order ? undefined : true)).filter(
      isEarlier,
    ),
  );
  const removeListener = onAbort(
    caller.signal,
    ({ message }) =>
      void markHandled(
        store.queue.cancel([...ids, ...runner.runningIds], message).then(() => runner.schedulePoll(0)),
      ),
  );
  if (hasStaged) await runner.idle();
  const error = selectedIds
    ? undefined
    : await submitWaitingEvents(options, store, false, async (runRequest) => {
        if (caller.signal.aborted) return false;
        const submitted = await runner.submit(
          rule,
          hasStaged ? { ...runRequest, event: { ...runRequest.event, heldSince: askedAt } } : runRequest,
        );
        if (submitted) ids.push(submitted.id);
        if (submitted?.behind !== undefined && !ids.includes(submitted.behind))
          caller.inform(`Run ${submitted.behind} of this rule is still going.`);
        return submitted !== undefined;
      });
  await runner.idle();
  // Retry the remaining pending files last. The runs above may have handled a newer version of a file, or a newer
  // event, which makes the retry unnecessary.
  if (await retry((await findRunsWithPendingFiles(store, ruleSet, rule.name)).filter(isEarlier)))
    await runner.idle();
  // Under `order`, a file that had to wait for an earlier one becomes due when that one has gone.
  while (rule.order && (await retry(await store.pending.findDueRuns(0, { rule: rule.name }))))
    await runner.idle();
  while (await retry(await findDueRemovals(store))) await runner.idle();
  if (await alertOverdue(store, runner, [rule], eventFlags)) await runner.idle();
  removeListener();
  await runner.stop(0);
  const runs = await Promise.all([...new Set([...ids, ...ended])].map((id) => store.history.summary(id)));
  return { runs: runs.flatMap((run) => run ?? []), error };
}

/**
 * Returns a view of the triggers' stored state that ignores all writes, for dry runs. Without a store, the view is
 * empty.
 */
export function readOnlyTriggerState(store: Store | undefined): TriggerStorage {
  const noop = (): Promise<undefined> => Promise.resolve(undefined);
  return {
    seen: {
      all: async (watched) => (await store?.seen.all(watched)) ?? new Map(),
      find: async (watched, path) => store?.seen.find(watched, path),
      hasDue: async (watched, time) => (await store?.seen.hasDue(watched, time)) ?? false,
      markDone: noop,
      update: noop,
    },
    downloads: {
      list: async (watched) => (await store?.downloads.list(watched)) ?? [],
      add: noop,
      forget: noop,
    },
    tracked: readOnlyDeliveries(store?.tracked),
    triggerState: {
      get: async (rule, key) => store?.triggerState.get(rule, key),
      set: noop,
      update: noop,
    },
  };
}

/** Reports what `runManually` would do, without changing any file or stored state. */
export async function dryRunManually(options: ManualRunOptions): Promise<ManualRunResult<RunDetail>> {
  const { instance, ruleSet, rule, observer, caller } = options;
  assertHasRuleLabel(instance, rule);
  const store = await instance.existingStore();
  const memory = readOnlyTriggerState(store);
  const runRequests: RunRequest[] = [];
  const error = await submitWaitingEvents(options, memory, true, (runRequest) =>
    Promise.resolve(runRequests.push(runRequest) > 0),
  );
  // Also preview the retries of pending files. In a run that starts without files, the step with `from` finds most
  // pending files by itself. In that case, add only the staged files: files that an earlier run moved or created but
  // did not deliver.
  const isStaged = runRequests.some(({ event }) => !event.files) || undefined;
  const requestedPaths = new Set(
    runRequests.flatMap(({ event }) => event.files?.map(({ path }) => path) ?? []),
  );
  for (const { run } of (await store?.pending.findDueRuns(NEVER, { rule: rule.name, isStaged })) ?? []) {
    const runRequest = store && (await loadPendingRetryRequest(store, rule, run));
    if (runRequest && !runRequest.event.files?.some(({ path }) => requestedPaths.has(path)))
      runRequests.push({ ...runRequest, event: { ...runRequest.event, attended: true } });
  }
  const runEnvironment = createRunEnvironment(instance, () => ruleSet, memory, observer);
  const runs: RunDetail[] = [];
  await inParallel(runRequests.entries(), rule.order ? 1 : 64, async ([index, runRequest]) => {
    runs[index] = await dryRun(runEnvironment, rule, runRequest, caller.signal);
  });
  return { runs, error };
}

/** Returns a hash of the paths that these dry runs would delete, to check later that a preview is still accurate. */
export function hashDeletions(runs: readonly RunDetail[]): string {
  const deletions = runs.flatMap(({ files }) => files.filter(({ outcome }) => outcome === 'deleted'));
  return jsonHash(deletions.map(({ source }) => source).sort(), 64);
}
