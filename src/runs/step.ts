import type { Action, FileReport, Safeguards, StepContext } from '../actions/action.js';
import type { Engine, Job } from '../engine/engine.js';
import { describePlace, inside, localPlace, pathWithin, placeKey, type Place } from '../engine/place.js';
import type { BaseStore } from '../engine/sync/base.js';
import { Held } from '../engine/sync/guards.js';
import { classified, hasCode, TowlineError } from '../errors/error.js';
import type { Secrets } from '../errors/secrets.js';
import type { Rule, Step } from '../rules/rule.js';
import type { SiteBook } from '../rules/site-book.js';
import type { Scope } from '../rules/template.js';
import type { FlowFile } from '../rules/variables.js';
import { makePrivateFolder, workFolderOf } from '../store/folder.js';
import type { RunEvent, StepRecord } from '../store/records.js';
import type { TriggerState } from '../store/trigger-state.js';
import { formatDuration } from '../text/format.js';
import { withChildSignal } from '../time/abort.js';
import { awaitedLater } from '../time/turns.js';
import type { Ending } from './attempt.js';
import { describeGate } from './gate.js';
import type { Ledger } from './ledger.js';
import { fileRecord, restoredFile, storedFile } from './position.js';
import type { RunLog } from './run-log.js';

export type RuleState = Pick<TriggerState, 'get' | 'set' | 'update'>;

/** One run, with all that carrying it out needs. */
export interface RunContext {
  readonly id: string;
  readonly attempt: number;
  readonly rule: Rule;
  readonly event: RunEvent;
  readonly dryRun: boolean;
  readonly sites: SiteBook;
  readonly actions: readonly Action[];
  readonly engine: Engine;
  readonly secrets: Secrets;
  readonly dataFolder: string;
  readonly syncBases: BaseStore;
  readonly state: RuleState;
  /** Whether another rule may get its files afterwards. */
  readonly isFollowed: boolean;
  readonly approved?: string | null;
  readonly ledger: Ledger;
  readonly log: RunLog;
  /** Hears of each file that the run has put somewhere, before the step goes on. */
  readonly onMade: (place: Place, source?: FlowFile) => Promise<void>;
  /** Lets the trigger deal with its files. */
  readonly conclude: (
    ending: Ending,
    files: readonly FlowFile[],
    scope: Scope,
    signal: AbortSignal,
  ) => Promise<void>;
}

export interface StepPlan extends Pick<StepContext, 'scope' | 'admits'> {
  readonly step: Step;
  readonly safeguards: Safeguards;
  /** Undefined if the step's condition does not hold. */
  readonly files: readonly FlowFile[] | undefined;
  readonly onFile: (report: FileReport) => void;
  readonly learn: (value: string) => void;
}

export const memoryKey = (step: string): string => `step ${step}`;

async function recall({ state, rule, event }: RunContext, step: Step): Promise<string | undefined> {
  const stored = event.resend ? undefined : await state.get(rule.name, memoryKey(step.id));
  return stored?.startsWith(`${rule.version} `) ? stored.slice(rule.version.length + 1) : undefined;
}

export function isWorkFile(dataFolder: string, place: Place): boolean {
  return pathWithin(workFolderOf(dataFolder, ''), placeKey(place)) !== undefined;
}

/** Only a batch knows of deletions too. */
function changesOf({ folder, files = [], deleted }: RunEvent): StepContext['changes'] {
  return folder === undefined || !deleted
    ? undefined
    : { folder, paths: [...files.map(({ relative }) => relative), ...deleted] };
}

export function jobOf({ engine, id, rule, log }: RunContext, signal: AbortSignal): Job {
  const job = engine.job({ owner: rule.name, priority: rule.priority, run: id }, log.caller(signal));
  return rule.confine?.(job) ?? job;
}

export function withTimeLimit<T>(
  signal: AbortSignal,
  limit: number | undefined,
  what: string,
  work: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  if (limit === undefined) return work(signal);
  return withChildSignal(signal, (controller) => {
    const expire = (): void =>
      controller.abort(
        new TowlineError('time-limit', `${what} took longer than its timeout of ${formatDuration(limit)}`),
      );
    const timer = setTimeout(expire, limit);
    return work(controller.signal).finally(() => clearTimeout(timer));
  });
}

/** Runs one step's action, and keeps the record of it. */
export async function performStep(
  run: RunContext,
  action: Action,
  plan: StepPlan,
  outer: AbortSignal,
): Promise<FlowFile[]> {
  const { ledger, secrets, dryRun, dataFolder } = run;
  const { step, files } = plan;
  const started = new Date().toISOString();
  let record: StepRecord = {
    step: step.id,
    attempt: run.attempt,
    name: step.name ?? null,
    action: step.action,
    status: 'running',
    inputs: {},
    started,
    finished: null,
    error: null,
  };
  // Writes keep their order, and the position that follows is awaited, so the step need not wait for these.
  const save = (change: Partial<StepRecord>): void =>
    void awaitedLater(ledger.saveStep((record = { ...record, ...change })));
  const end = (status: StepRecord['status'], error?: TowlineError): void =>
    save({ status, finished: new Date().toISOString(), error: error ? secrets.maskFailure(error) : null });
  if (!files) {
    save({ status: 'skipped', finished: started, inputs: { if: describeGate(step) } });
    return [];
  }

  try {
    const earlier = run.attempt > 1 || run.event.retries ? await ledger.delivered(step.id) : [];
    const delivered = new Map([...earlier].map(([source, made]) => [source, restoredFile(made, run.sites)]));
    for (const file of files) {
      const target = delivered.get(describePlace(file.place))?.place;
      if (target && placeKey(target) !== placeKey(file.place))
        plan.onFile({ file, target, outcome: 'unchanged', bytes: 0, duration: 0 });
    }
    const handedOn = await withTimeLimit(outer, step.timeout, `The step ${step.name ?? step.id}`, (signal) =>
      action.run(step.options, {
        job: jobOf(run, signal),
        scope: plan.scope,
        admits: plan.admits,
        files,
        dryRun,
        dataFolder,
        sites: run.sites,
        delivered,
        changes: step === run.rule.steps[0] ? changesOf(run.event) : undefined,
        syncBases: run.syncBases,
        insists: run.event.resend !== undefined,
        approves: (deletions) => run.event.force === true || run.approved === deletions,
        get workFolder() {
          if (!dryRun) makePrivateFolder(workFolderOf(dataFolder, run.id));
          return inside(localPlace(workFolderOf(dataFolder, run.id)), step.id);
        },
        ...plan.safeguards,
        memory: { recall: () => recall(run, step), keep: plan.learn, shared: run.state },
        wrote: run.onMade,
        describe: (inputs) => {
          save({
            inputs: Object.fromEntries(
              Object.entries(inputs).map(([key, text]) => [key, secrets.mask(text)]),
            ),
          });
        },
        report: async (report) => {
          plan.onFile(report);
          const made = dryRun ? undefined : report.made;
          await Promise.all([
            made && report.outcome !== 'processed' && run.onMade(made.place, report.file),
            ledger.saveFile(fileRecord(step.id, report, secrets), made && storedFile(made)),
          ]);
        },
      }),
    );
    end('succeeded');
    return handedOn;
  } catch (thrown) {
    const error = classified(thrown);
    if (hasCode(error, 'interrupted', 'canceled'))
      end(error.code === 'canceled' ? 'canceled' : 'interrupted');
    else end(error instanceof Held && !run.event.attended ? 'held' : 'failed', error);
    throw error;
  }
}
