// Carries out the real dry run of a rule, and of the rules that follow it, on imagined files.
import { planOf, type PlannedStep } from '../../deliveries/rule-plan.js';
import { describePlace, type Site } from '../../engine/place.js';
import type { Rule, RuleSet } from '../../rules/rule.js';
import type { TemplateScope } from '../../rules/templates/template.js';
import { createFollowerEvent } from '../../runs/followers.js';
import type { RunOutcome } from '../../runs/outcome.js';
import { attemptRun, type EndedRun, type RunEnvironment } from '../../runs/run-environment.js';
import type { RunEvent } from '../../store/runs/records.js';
import type { ClaimedRun } from '../../store/runs/run-claim.js';
import type { Instance } from '../instance.js';
import { followersOf } from '../rules/rule-links.js';
import { createRunEnvironment } from '../run-environment.js';
import { readOnlyTriggerState } from '../runs/manual-run.js';
import { applyAssumptions, overriding } from './assumptions.js';
import { ImaginedFiles, type GivenName } from './imagined-files.js';
import type { Notation } from './notation.js';
import { readAfter, readRun } from './read-run.js';
import { createTriedRun, type TriedRun } from './result.js';
import { RunTrace, type TracedRun } from './run-trace.js';

/** What all runs of one `towline try` share. */
export interface TrialContext {
  readonly instance: Instance;
  readonly ruleSet: RuleSet;
  readonly notation: Notation;
  /** The value of `run.time`. */
  readonly time: number;
  readonly isSizeKnown: boolean;
  readonly hasBody: boolean;
  readonly signal: AbortSignal;
}

/** One run to try. */
export interface TrialRequest {
  readonly rule: Rule;
  readonly event: RunEvent;
  /** The site of the event's files, if the rule file does not have it. */
  readonly site?: Site;
  /** The names that the run is about, each with the result to fill in. */
  readonly results: ReadonlyMap<GivenName, TriedRun>;
  /** True if the event does not bring the names, so that they are put where the steps look for files. */
  readonly looksForNames?: boolean;
}

const ignore = (): undefined => undefined;

/** Tries runs one after another. Each finds the imagined files as the earlier ones left them. */
export class Trial {
  readonly imagined = new ImaginedFiles();
  private readonly environments = new Map<string, RunEnvironment>();
  private runCount = 0;

  constructor(readonly context: TrialContext) {}

  /** Returns the template variables with which a run for this event starts. */
  async scopeOf(rule: Rule, event: RunEvent): Promise<TemplateScope> {
    const conditions = { condition: undefined, ifExists: undefined, unlessExists: undefined };
    const empty = { ...rule, ...conditions, steps: [], onFailure: [] };
    let scope: TemplateScope = { variables: {} };
    await this.attempt('[run]', { rule: empty, event, results: new Map() }, (ended) => {
      scope = ended.scope;
      return Promise.resolve();
    });
    return scope;
  }

  async run(request: TrialRequest): Promise<void> {
    const { rule, results } = request;
    const id = `[run-${++this.runCount}]`;
    const isFollowed = followersOf(this.context.ruleSet, rule.name, 'succeeded').length > 0;
    // The trigger's `after` waits until the following rules have finished with the files.
    let waiting: EndedRun | undefined;
    const run = await this.attempt(id, request, (ended) =>
      isFollowed && ended.status === 'succeeded'
        ? Promise.resolve(void (waiting = ended))
        : this.environmentOf(rule).triggers.conclude(ended),
    );
    for (const [given, result] of results) readRun(given, result, run);
    await this.runFollowers(id, request, run.outcome);
    if (waiting) await this.concludeLate(waiting);
    for (const [given, result] of results) readAfter(given, result, run);
  }

  private async runFollowers(
    id: string,
    { rule, event, results }: TrialRequest,
    outcome: RunOutcome,
  ): Promise<void> {
    const { ruleSet, instance, time } = this.context;
    if (outcome.status !== 'succeeded' && outcome.status !== 'skipped' && outcome.status !== 'failed') return;
    const files = outcome.files ?? [];
    const handedOn = new Set(files.flatMap(({ place }) => this.imagined.originsOf(place)));
    const ended = { id, rule: rule.name, event } as ClaimedRun;
    const next = { ...createFollowerEvent(ended, outcome, files, instance.dataFolder), time };
    for (const follower of followersOf(ruleSet, rule.name, outcome.status)) {
      const own = new Map<GivenName, TriedRun>();
      for (const [given, result] of results) {
        if (files.length > 0 ? !handedOn.has(given) : !result.taken && outcome.status !== 'skipped') continue;
        const tried = createTriedRun(follower.name);
        result.followers.push(tried);
        own.set(given, tried);
      }
      await this.run({ rule: follower, event: next, results: own });
    }
  }

  /** Applies the trigger's `after` as a later run does, once the following rules no longer need the files. */
  private async concludeLate(ended: EndedRun): Promise<void> {
    const { triggers } = this.environmentOf(ended.rule);
    const { memory, deleted } = this.imagined;
    const files = overriding(ended.files, {
      objectionToRemoving: async (file) => {
        // A rule that would delete the file gives way to an `after` that moves it.
        const isSpared =
          triggers.relationsOf(ended).after === 'move' && deleted.has(describePlace(file.place));
        if (!memory.stat(file.place) && !isSpared) return 'gone';
        const objection = await ended.files.objectionToRemoving(file);
        return objection !== 'gone' && objection?.kind === 'other-rule' ? undefined : objection;
      },
    });
    // A failure is also reported for its file, from where it gets into the result.
    await triggers.conclude({ ...ended, files }).catch(ignore);
  }

  /** Returns an environment with an empty store. Each rule has its own, in which `file.sequence` counts from 1. */
  private environmentOf({ name }: Rule): RunEnvironment {
    const { instance, ruleSet } = this.context;
    const observer = { onLogEntry: ignore, onFile: ignore, onOutcome: ignore, onError: ignore };
    const environment = this.environments.get(name) ?? {
      ...createRunEnvironment(instance, () => ruleSet, readOnlyTriggerState(undefined), observer),
      activity: { rules: () => ruleSet.rules.values(), store: () => Promise.resolve(undefined) },
      syncBaselines: {
        changes: instance.syncBaselines.changes,
        openReadOnly: () => ({ load: () => Promise.resolve(new Map()) }),
        withLock: () => Promise.reject(new Error('A dry run takes no lock')),
      },
    };
    this.environments.set(name, environment);
    return environment;
  }

  private async attempt(
    id: string,
    { rule: original, event, site, results, looksForNames }: TrialRequest,
    conclude: (ended: EndedRun) => Promise<void>,
  ): Promise<TracedRun> {
    const { imagined, context } = this;
    const environment = this.environmentOf(original);
    const { notation, instance, signal } = context;
    const trace = new RunTrace({
      ...context,
      imagined,
      rule: original,
      unplaced: looksForNames ? [...results.keys()] : [],
    });
    // The files that another rule hands on may be archives, whose size is never known.
    const isSizeKnown = context.isSizeKnown && !event.files?.some(({ archive }) => archive);
    const rule = applyAssumptions(original, { ...context, memory: imagined.memory, isSizeKnown }, trace);
    const plan = planOf(rule, environment.actions);
    const steps: PlannedStep[] = [...plan.steps, ...plan.onFailure];
    const { triggers } = environment;
    const outcome = await attemptRun(
      {
        ...environment,
        actions: environment.actions.map((action) => trace.observe(action, steps)),
        triggers: {
          ...triggers,
          followers: () => [],
          siteOf: () => site,
          relationsOf: (run) => ({ ...triggers.relationsOf(run), rulesYetToTake: () => Promise.resolve([]) }),
          conclude: (ended) => conclude(trace.observeEnd(ended)),
        },
      },
      { id, attempt: 1, rule, event },
      {
        ...{ recorder: trace, progress: null, dryRun: true, namesOnly: true },
        saveLog: () => Promise.resolve(),
        loadFileRows: () => Promise.resolve([]),
      },
      signal,
    );
    signal.throwIfAborted();
    return {
      trace,
      rule,
      event,
      outcome,
      steps,
      looksForNames,
      notation,
      isSizeKnown,
      dataFolder: instance.dataFolder,
    };
  }
}
