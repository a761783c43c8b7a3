import { inParallel } from '../../async/parallel.js';
import { describePlace, type CallContext } from '../../engine/place.js';
import { TowlineError } from '../../errors/error.js';
import type { Rule, RuleSet } from '../../rules/rule.js';
import { fromStoredFile } from '../../rules/templates/variables.js';
import { createResendRequest, createRetryRequest, type EarlierRun } from '../../runs/retry-or-resend.js';
import type { RunObserver } from '../../runs/run-environment.js';
import type { RunRequest } from '../../runs/run-request.js';
import type { Runner } from '../../runs/runner.js';
import type { RunDetail, RunSummary } from '../../store/runs/records.js';
import type { RunMetadata } from '../../store/runs/run-history.js';
import { NEVER } from '../../store/runs/run-summary.js';
import type { Store } from '../../store/store.js';
import { suggest } from '../../text/suggest.js';
import type { Instance } from '../instance.js';
import { registryOf } from '../registry.js';
import { triggersOf } from '../rules/rule-links.js';
import { findEventSite, hasLocalTrigger } from '../run-environment.js';
import { createUndo, findRuleForRun } from './ad-hoc-rule.js';
import {
  assertHasRuleLabel,
  dryRunManually,
  submitWaitingEvents,
  type ManualRunOptions,
  type ManualRunResult,
} from './manual-run.js';
import { assertUndoable } from './undo-run.js';

/** The parts of the daemon that `RunService` uses. Each reload replaces `ruleSet`, so do not cache it. */
export interface RunServiceDependencies {
  readonly ruleSet: RuleSet;
  readonly store: Store;
  readonly instance: Instance;
  readonly runner: Pick<Runner, 'retryPending' | 'schedulePoll' | 'submit'>;
  createCallContext(about?: Record<string, string>): CallContext;
}

/** What a dry run would do, and the messages of the rule's triggers. */
export type DryRunResult = ManualRunResult<RunDetail> & { notes: string[] };

export const SILENT_OBSERVER: RunObserver = {
  onLogEntry: () => undefined,
  onFile: () => undefined,
  onOutcome: () => undefined,
  onError: () => undefined,
};
/**
 * Before a run's files are sent again, at most this many are checked to see that they still exist. If an unchecked
 * file is missing, the new run reports the error.
 */
const MAX_FILES_CHECKED = 100;

const conflict = (message: string, cure?: string): TowlineError =>
  new TowlineError('conflict', message, { cure });

/**
 * The operations that users perform on a daemon's rules and runs: run now, dry run, cancel, approve, retry,
 * resend and undo.
 */
export class RunService {
  constructor(private readonly daemon: RunServiceDependencies) {}

  requireRule(name: string): Rule {
    const { rules } = this.daemon.ruleSet;
    const rule = rules.get(name);
    if (rule) return rule;
    throw new TowlineError('not-found', `There is no rule "${name}"`, {
      cure: suggest(name, [...rules.keys()], 'rules'),
    });
  }

  async requireRun(id: string): Promise<{ run: RunSummary; facts: RunMetadata }> {
    const { history } = this.daemon.store;
    const [run, facts] = [await history.summary(id), await history.metadata(id)];
    if (run && facts) return { run, facts };
    throw new TowlineError('not-found', `There is no run ${id}`, {
      cure: 'Check the id. Runs are kept for as long as `history` says.',
    });
  }

  /**
   * Submits runs for a rule now, and resolves with their ids. If there is nothing to do, it records one skipped
   * run.
   */
  async runNow(name: string, force: boolean): Promise<[string, ...string[]]> {
    const { instance, ruleSet, store, runner } = this.daemon;
    const rule = this.requireRule(name);
    if (hasLocalTrigger(rule)) assertHasRuleLabel(instance, rule);
    const [ids, messages] = [[] as string[], [] as string[]];
    const caller = {
      ...this.daemon.createCallContext({ rule: name }),
      inform: (line: string) => void messages.push(instance.secrets.mask(line)),
    };
    const retry = async (isStaged?: boolean): Promise<string[]> =>
      runner.retryPending(await store.pending.findDueRuns(NEVER, { rule: name, isStaged }), {
        asked: true,
        force,
      });
    const staged = await retry(true);
    const error = await submitWaitingEvents(
      { instance, ruleSet, rule, force, caller },
      store,
      false,
      async (request) => {
        const id = await this.submit(rule, {
          ...request,
          event: { ...request.event, attended: undefined, asked: true },
        });
        return id !== undefined && ids.push(id) > 0;
      },
    );
    // If a trigger supplies the rule's files, pending files that are still in their source folder must be retried
    // explicitly. Otherwise the step with `from` finds them when it lists the folder.
    const hasFileTrigger = triggersOf(rule).some(({ trigger }) => trigger.submitPending !== undefined);
    const [first, ...others] = [...ids, ...staged, ...(hasFileTrigger ? await retry() : [])];
    if (first !== undefined) return [first, ...others];
    if (error) throw error;
    const event = { trigger: 'manual', cause: 'run by hand', time: Date.now() };
    const skip = ['nothing was pending', ...messages.slice(0, 3)].join('. ').replace(/\.(\.|$)/g, '$1');
    return [(await this.submit(rule, { event, skip })) ?? ''];
  }

  /**
   * Reports what a rule would do, without changing anything. Pass `draft` to try a rule that has not been saved
   * yet.
   */
  dryRun(name: string, signal: AbortSignal, draft?: RuleSet): Promise<DryRunResult> {
    const [ruleSet, rule] = [draft ?? this.daemon.ruleSet, draft?.rules.get(name) ?? this.requireRule(name)];
    return this.preview({ ruleSet, rule }, signal);
  }

  /** Submits a run that undoes the syncs of run `id`, and resolves with the new run's id. */
  async undo(id: string, force: boolean): Promise<string> {
    const { rule, event } = await this.createUndoOf(id, force);
    return (await this.submit(rule, { event: { ...event, asked: true } })) ?? '';
  }

  async dryRunUndo(id: string, force: boolean, signal: AbortSignal): Promise<DryRunResult> {
    return this.preview(
      { ruleSet: this.daemon.ruleSet, force, ...(await this.createUndoOf(id, force)) },
      signal,
    );
  }

  async cancel(id: string): Promise<void> {
    const { run } = await this.requireRun(id);
    if (!(await this.daemon.store.controls.cancel(id))) throw conflict(`Run ${run.id} has ended already`);
    this.daemon.runner.schedulePoll(0);
  }

  /**
   * Approves or rejects a run that is waiting for a person's decision. `plan` identifies the deletions that the
   * user saw; approval fails if they have changed since.
   */
  async approveOrReject(id: string, isApproved: boolean, plan?: string): Promise<void> {
    const { approvals } = this.daemon.store;
    const { facts } = await this.requireRun(id);
    const decided = isApproved
      ? await approvals.approve(id, plan)
      : (await approvals.reject({ id }, 'it was rejected')).length > 0;
    if (!decided)
      throw conflict(
        facts.plan === null
          ? `Run ${id} is not waiting for approval`
          : 'The plan has changed since it was shown',
      );
    this.daemon.runner.schedulePoll(0);
  }

  /**
   * Retries a run. A waiting run is made due immediately, and keeps its id. For a failed or canceled run, a new run
   * is created. Resolves with the id of the run that will execute.
   */
  async retry(id: string): Promise<string> {
    const { store, runner } = this.daemon;
    const { run } = await this.requireRun(id);
    if (run.status === 'waiting') {
      await store.queue.makeDue(id);
      runner.schedulePoll(0);
      return id;
    }
    if (run.status !== 'failed' && run.status !== 'canceled')
      throw conflict(`Run ${id} has not failed: its status is ${run.status}`);
    const earlier = await this.loadFinishedRun(id);
    const request = createRetryRequest(earlier);
    const successor = async (): Promise<string | undefined> =>
      request.repeat && store.retries.supersedingRun(request.repeat);
    const newRunId = (await successor()) ? undefined : await this.submit(earlier.rule, request);
    if (newRunId === undefined)
      throw conflict(`Run ${await successor()} has taken up this work since`, 'Look at that run.');
    return newRunId;
  }

  async resend(id: string, singleFile?: { step: string; source: string }): Promise<string> {
    const earlier = await this.loadFinishedRun(id);
    const { rule, sites } = earlier;
    const request = createResendRequest(earlier, registryOf(earlier.rule).actions, singleFile);
    const engine = this.daemon.instance.engine.client(
      { owner: rule.name, priority: rule.priority },
      this.daemon.createCallContext({ rule: rule.name }),
    );
    const needed = request.event.resend?.source === undefined ? (request.event.files ?? []) : [];
    await inParallel(
      needed.filter(({ episode }) => !episode).slice(0, MAX_FILES_CHECKED),
      16,
      async (file) => {
        const { place } = fromStoredFile(file, sites);
        if (!(await engine.stat(place)))
          throw conflict(
            `${describePlace(place)} is no longer there`,
            'Put the file back where the rule takes it from. `after: { move: FOLDER }` keeps files for this.',
          );
      },
    );
    return (await this.submit(rule, request)) ?? '';
  }

  private async preview(
    options: Pick<ManualRunOptions, 'ruleSet' | 'rule' | 'event' | 'force'>,
    signal: AbortSignal,
  ): Promise<DryRunResult> {
    const { instance } = this.daemon;
    const notes: string[] = [];
    const addNote = (line: string): void => void notes.push(instance.secrets.mask(line));
    const caller = { signal, trace: () => undefined, inform: addNote, warn: addNote };
    return { ...(await dryRunManually({ ...options, instance, observer: SILENT_OBSERVER, caller })), notes };
  }

  private async createUndoOf(id: string, force: boolean): Promise<ReturnType<typeof createUndo>> {
    const { instance, ruleSet, store } = this.daemon;
    const { run } = await this.requireRun(id);
    if (run.finished === null)
      throw conflict(`Run ${id} has not ended yet`, 'Wait for it, or cancel it first.');
    await assertUndoable(store, run);
    return createUndo(instance, ruleSet, run, force);
  }

  private async loadFinishedRun(id: string): Promise<EarlierRun> {
    const { store, ruleSet, instance } = this.daemon;
    const {
      run,
      facts: { event, version },
    } = await this.requireRun(id);
    if (run.finished === null) throw conflict(`Run ${id} has not ended yet`);
    if (event.missed !== undefined)
      throw conflict(`Run ${id} only tells that nothing came`, 'Run the rule now.');
    const rule = findRuleForRun(instance, ruleSet, run.rule, event);
    if (!rule) throw conflict(`The rule "${run.rule}" is no longer in the rule file`, 'Put it back first.');
    const sites = ruleSet.sites.withSite(findEventSite(rule, event, instance));
    return {
      ...(await store.retries.finishedState(id)),
      id,
      event,
      rule,
      isSameRule: rule.version === version,
      sites,
    };
  }

  private async submit(rule: Rule, request: RunRequest): Promise<string | undefined> {
    return (await this.daemon.runner.submit(rule, request))?.id;
  }
}
