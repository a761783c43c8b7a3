import type { Action, FileReport } from '../actions/action.js';
import { describePlace } from '../engine/place.js';
import { Held } from '../engine/sync/guards.js';
import { classified, type Failure, hasCode, TowlineError } from '../errors/error.js';
import { type Gate, RUN_RETRY, type Step } from '../rules/rule.js';
import type { Scope } from '../rules/template.js';
import { withFile, withFiles, type FlowFile } from '../rules/variables.js';
import type { StoredFile } from '../store/records.js';
import { formatDuration } from '../text/format.js';
import { retryDelay } from '../time/retry.js';
import { Fates, firstDropped, noteDelivery, strandedAmong } from './deliveries.js';
import { describeGate, hasGate, isAboutFiles, passing } from './gate.js';
import { Holds, type Hold } from './holds.js';
import { restoredFile, storedFile, type Position } from './position.js';
import { safeguardsFor } from './safeguards.js';
import {
  isWorkFile,
  jobOf,
  memoryKey,
  performStep,
  withTimeLimit,
  type RunContext,
  type StepPlan,
} from './step.js';

/** A held run looks again by itself: the share may be back. */
const HELD_RECHECK_MS = 5 * 60_000;

export type Outcome =
  | {
      readonly status: 'succeeded' | 'skipped' | 'canceled';
      readonly note?: string;
      readonly forGood?: boolean;
      /** What the last step handed on. */
      readonly files?: readonly FlowFile[];
    }
  | { readonly status: 'failed'; readonly error: Failure }
  | { readonly status: 'waiting'; readonly error: Failure; readonly due: number; readonly held?: string }
  | { readonly status: 'interrupted' };

/** How a run ended, for the trigger whose files it had. */
export interface Ending {
  readonly status: 'succeeded' | 'skipped' | 'failed';
  readonly holds: ReadonlyMap<string, Hold>;
}

/** Takes a run from where it stands to its end, or to its next wait. */
export class Attempt {
  private position: Position = { list: 'do', next: 0, failures: 0, holds: [] };
  private holds = new Holds([]);
  private files: readonly FlowFile[] = [];
  private failedFiles: FlowFile[] = [];

  constructor(private readonly run: RunContext) {}

  async perform(saved: Position | undefined, signal: AbortSignal): Promise<Outcome> {
    try {
      signal.throwIfAborted();
      return await this.proceed(saved, signal);
    } catch (thrown) {
      const error = classified(signal.aborted ? signal.reason : thrown);
      if (error.code === 'interrupted') return { status: 'interrupted' };
      // If the run itself was not told to stop, a person has canceled one of its transfers.
      if (error.code === 'canceled')
        return { status: 'canceled', note: error.message, forGood: !signal.aborted };
      if (hasCode(error, 'data-folder', 'database')) throw error;
      return { status: 'failed', error: this.run.secrets.maskFailure(error) };
    }
  }

  private async proceed(saved: Position | undefined, signal: AbortSignal): Promise<Outcome> {
    const { rule, event, sites } = this.run;
    const restored = (files?: readonly StoredFile[]): FlowFile[] | undefined =>
      files?.map((file) => restoredFile(file, sites));
    this.holds = new Holds(restored(event.files) ?? [], saved?.holds);
    this.position = saved ?? this.position;
    this.files = restored(saved?.files) ?? this.holds.files;
    if (!saved && event.missed !== undefined)
      await this.fail('expect', new TowlineError('nothing-came', event.missed));
    else if (!saved && hasGate(rule) && !(await this.admit(signal))) {
      await this.conclude('skipped', signal);
      return { status: 'skipped', note: `its condition does not hold: ${describeGate(rule)}` };
    }
    if (this.position.list === 'do') {
      const wait = await withTimeLimit(signal, rule.timeout, 'The run', (limited) =>
        this.performList('do', limited),
      );
      if (wait) return wait;
    }
    if (this.position.failure) {
      const wait = await this.performList('on_failure', signal);
      if (wait) return wait;
      const { code, message, cure } = this.position.failure;
      await this.conclude('failed', signal).catch((error: unknown) => {
        signal.throwIfAborted();
        this.run.log.add('error', classified(error).message);
      });
      return { status: 'failed', error: { code, message, cure } };
    }
    this.holds.refuseSourcesOf(this.stranded);
    if (this.stranded.length === 0) await this.remember();
    await this.conclude('succeeded', signal);
    return this.holds.areAllDeferred
      ? { status: 'skipped', note: 'the file changed or went away before it was sent' }
      : { status: 'succeeded', files: this.files };
  }

  /** Applies the rule's own conditions. One that cannot be worked out fails the run like a step. */
  private async admit(signal: AbortSignal): Promise<boolean> {
    try {
      const admitted = await this.admitted(this.run.rule, signal);
      this.files = admitted ?? this.files;
      return admitted !== undefined;
    } catch (error) {
      signal.throwIfAborted();
      await this.fail('if', classified(error));
      return true;
    }
  }

  /** The files for which a gate holds. Undefined if it holds for none, or not at all. */
  private async admitted(gate: Gate, signal: AbortSignal): Promise<readonly FlowFile[] | undefined> {
    const files = await passing(gate, this.files, this.scope(this.files), () => jobOf(this.run, signal));
    return files?.length === 0 && isAboutFiles(gate) && !this.run.event.deleted?.length ? undefined : files;
  }

  /** A backup of what has changed moves its mark only once all of it is somewhere safe. */
  private async remember(): Promise<void> {
    const { rule, event, dryRun, state } = this.run;
    const { learnt = {}, delivery = 'made', tolerated } = this.position;
    if (dryRun || tolerated || event.resend || delivery === 'pending' || delivery === 'short') return;
    for (const [step, value] of Object.entries(learnt))
      await state.set(rule.name, memoryKey(step), `${rule.version} ${value}`);
  }

  private scope(files: readonly FlowFile[]): Scope {
    const { id, attempt, rule, event } = this.run;
    const variables = {
      ...event.variables,
      run: { id, time: new Date(event.time), attempt, trigger: event.trigger },
      rule: { name: rule.name, description: rule.description ?? '' },
      ...(this.position.failure && { error: this.position.failure }),
    };
    return withFiles({ variables, foreign: event.variables, timezone: event.timezone }, files);
  }

  /** Resolves with an outcome only if the run has to wait. */
  private async performList(list: Position['list'], signal: AbortSignal): Promise<Outcome | undefined> {
    const { rule, event, log, secrets } = this.run;
    const only = event.resend?.step;
    const steps = list === 'do' ? rule.steps.filter(({ id }) => id === (only ?? id)) : rule.onFailure;
    for (let step; this.position.list === list && (step = steps[this.position.next]);) {
      try {
        this.failedFiles = [];
        this.files = await this.performStep(step, signal);
      } catch (thrown) {
        const error = classified(thrown);
        if (hasCode(error, 'interrupted', 'canceled', 'data-folder', 'database')) throw error;
        if (this.run.dryRun && error.code === 'not-found' && this.position.next > 0) {
          log.add(
            'warn',
            `${error.message}. An earlier step may make it, so the dry run cannot show the rest.`,
          );
          return undefined;
        }
        if (error instanceof Held && this.mayWaitFor(error)) return this.waitForPerson(error);
        const policy = this.run.dryRun
          ? undefined
          : (step.retry ?? rule.retry ?? (event.attended ? undefined : RUN_RETRY));
        const delay =
          policy && (error.retryable || (error.code === 'program-failed' && step.retry))
            ? retryDelay(policy, ++this.position.failures, error.retryAfter)
            : undefined;
        if (delay !== undefined) {
          log.add(
            'warn',
            `${error.message}. Attempt ${this.position.failures + 1} of ${policy?.attempts} follows in ${formatDuration(delay)}. ${error.cure}`,
          );
          await this.save();
          return { status: 'waiting', error: secrets.maskFailure(error), due: Date.now() + delay };
        }
        if (list === 'on_failure') log.add('error', `The step ${step.id} failed too: ${error.message}`);
        if (!step.continueOnError || signal.aborted)
          return list === 'do' ? this.fail(step.name ?? step.id, error) : undefined;
        if (list === 'do') log.add('warn', `Going on after ${step.name ?? step.id} failed: ${error.message}`);
        this.holds.refuseAll();
        this.position.tolerated = true;
        this.files =
          this.actionOf(step).role === 'seals'
            ? []
            : this.files.map((file) => ({ ...file, fate: 'refused' }));
      }
      Object.assign(this.position, { next: this.position.next + 1, failures: 0 });
      await this.save(this.position.next < steps.length || this.run.isFollowed);
    }
    return undefined;
  }

  /** Someone who is at hand is told at once. An approval that turns out not to help ends the run. */
  private mayWaitFor({ approvable }: Held): boolean {
    return !this.run.event.attended && (approvable !== undefined || !this.run.approved);
  }

  private async waitForPerson(held: Held): Promise<Outcome> {
    const { id, log, secrets } = this.run;
    const decide = `See the plan with \`towline runs ${id}\`, and then add --approve or --reject.`;
    const error = secrets.maskFailure({
      ...held.toJSON(),
      cure: held.approvable === undefined ? held.cure : decide,
    });
    log.add('warn', `${error.message}. The run waits. ${error.cure}`);
    await this.save();
    return { status: 'waiting', error, due: Date.now() + HELD_RECHECK_MS, held: held.approvable ?? '' };
  }

  private async performStep(step: Step, signal: AbortSignal): Promise<readonly FlowFile[]> {
    const { condition } = step;
    const aboutFound = condition?.template.uses('file') === true && !step.getsFiles;
    const gate = aboutFound ? { ...step, condition: undefined } : step;
    const files = hasGate(gate) ? await this.admitted(gate, signal) : this.files;
    const scope = this.scope(files ?? []);
    const action = this.actionOf(step);
    const delivers = action.role !== undefined;
    const [finds, standsBy] = [action.findsFiles(step.options), action.standsBy?.(step.options) === true];
    if (!finds && !standsBy) this.holds.mark(this.files, 'passed');
    if (!finds && delivers && this.position.delivery === 'used') this.position.delivery = 'pending';
    const fates = new Fates(delivers, delivers && !finds ? this.files : []);
    const wanted = this.position.list === 'do' ? this.run.event.resend?.source : undefined;
    const wasPending = this.position.delivery === 'pending';
    let reported = 0;
    let learnt: string | undefined;
    const plan: StepPlan = {
      step,
      scope,
      files,
      admits: (file) =>
        (wanted === undefined || describePlace(file.place) === wanted) &&
        (!aboutFound || condition.holds(withFile(scope, file))),
      safeguards: safeguardsFor(step, {
        rule: this.run.rule,
        position: this.position,
        brought: this.holds.files,
        hasStranded: this.stranded.length > 0,
        scope,
        actionOf: (each) => this.actionOf(each),
      }),
      learn: (value) => (learnt = value),
      onFile: (report) => {
        fates.note(report);
        this.noteFile(report, step);
        reported++;
      },
    };
    const handedOn = await performStep(this.run, action, plan, signal);
    if (learnt !== undefined) this.position.learnt = { ...this.position.learnt, [step.id]: learnt };
    if (wanted !== undefined && reported === 0)
      throw new TowlineError('not-found', `The step no longer finds ${wanted}`, {
        cure: 'Put the file back, and send it again.',
      });
    if (!files) return fates.marked(this.files);
    // A file that the step never came across was only its signal, and has done its job.
    if (finds || standsBy) this.holds.mark(files, 'signal');
    const taken = new Set(files);
    const next =
      finds && !standsBy ? handedOn : [...handedOn, ...this.files.filter((file) => !taken.has(file))];
    if (finds && delivers) this.noteDropped(next, wasPending);
    return fates.marked(next);
  }

  private actionOf(step: Step): Action {
    return this.run.actions.find(({ name }) => name === step.action) as Action;
  }

  private get stranded(): FlowFile[] {
    return strandedAmong(this.files, this.run.dataFolder);
  }

  private noteDropped(next: readonly FlowFile[], wasPending: boolean): void {
    const dropped = firstDropped(this.files, next, wasPending, this.run.dataFolder);
    if (!dropped) return;
    this.position.delivery = 'short';
    this.run.log.add(
      'warn',
      `${dropped.relative} was made, but no step delivered it before one with \`from\` took over.`,
    );
  }

  private noteFile(report: FileReport, { id }: Step): void {
    const { file, outcome, target } = report;
    // A copy in the work folder goes with the run, so it is no delivery.
    const toWorkFolder = target !== undefined && isWorkFile(this.run.dataFolder, target);
    if (outcome === 'failed') return void this.failedFiles.push(file);
    this.holds.note(report, toWorkFolder);
    noteDelivery(this.position, id, report, toWorkFolder);
  }

  private async fail(step: string, error: TowlineError): Promise<undefined> {
    const failure = { ...this.run.secrets.maskFailure(error), step };
    this.position = {
      list: 'on_failure',
      next: 0,
      failures: 0,
      holds: [],
      failure,
      taken: this.position.taken,
    };
    this.files = this.holds.files.length > 0 ? this.holds.files : this.failedFiles;
    await this.save(this.run.rule.onFailure.length > 0);
    return undefined;
  }

  private save(withItsFiles = true): Promise<void> {
    const files = withItsFiles ? this.files.map(storedFile) : [];
    const position = { ...this.position, files, holds: this.holds.all };
    return this.run.ledger.savePosition(position, this.checkpoint(position));
  }

  /** What a retry could start from. Work files go with their run, so it must need none. */
  private checkpoint(position: Position): Position | undefined {
    const { rule, actions, dataFolder } = this.run;
    if (position.list !== 'do' || position.failures > 0) return undefined;
    if (!this.files.some(({ place }) => isWorkFile(dataFolder, place))) return position;
    const needsNone = rule.steps
      .slice(position.next)
      .every((step) => actions.find(({ name }) => name === step.action)?.findsFiles(step.options));
    return needsNone ? { ...position, files: [] } : undefined;
  }

  private conclude(status: Ending['status'], signal: AbortSignal): Promise<void> {
    if (this.run.event.resend) return Promise.resolve();
    const { files } = this.holds;
    return this.run.conclude({ status, holds: this.holds.final }, files, this.scope(files), signal);
  }
}
