import type { Action, FileReport, StepContext } from '../actions/action.js';
import { markHandled } from '../async/parallel.js';
import type { PlannedStep } from '../deliveries/rule-plan.js';
import { placeInside, localPlace } from '../engine/place.js';
import { HeldError } from '../engine/sync/guards/delete-guards.js';
import { toTowlineError, hasCode, type TowlineError } from '../errors/error.js';
import type { FlowFile } from '../rules/templates/variables.js';
import { makePrivateFolder, workFolderOf } from '../store/data-folder.js';
import type { RunEvent, StepRecord } from '../store/runs/records.js';
import { createEngineClient, withTimeLimit, type RunContext } from './context.js';
import { toFileRecord } from './progress/recorder.js';

/** The step-specific inputs for calling an action. */
export interface ActionCall extends Pick<
  StepContext,
  | 'scope'
  | 'passesCondition'
  | 'files'
  | 'deliveries'
  | 'provide'
  | 'deliveryId'
  | 'resumeAfter'
  | 'emptyFolders'
  | 'handOnEmptyFolders'
> {
  readonly planned: PlannedStep;
  readonly onFile: (report: FileReport) => void;
}

/**
 * Returns the paths that the trigger reported as changed or deleted. Returns undefined unless the event is for a
 * batch of files. Other events do not report deletions, so their list would be incomplete.
 */
function changesOf({ folder, files = [], deleted }: RunEvent): StepContext['changes'] {
  return folder === undefined || !deleted
    ? undefined
    : { folder, paths: [...files.map(({ relative }) => relative), ...deleted] };
}

export function createStepContext(
  run: RunContext,
  call: ActionCall,
  signal: AbortSignal,
): Omit<StepContext, 'describe'> {
  const { recorder, secrets, dryRun, dataFolder, event } = run;
  const { planned, onFile, ...callContext } = call;
  const { step, isAfterFailure } = planned;
  return {
    ...callContext,
    ...{ dryRun, dataFolder, isAfterFailure },
    run: run.id,
    requestedAt: event.time,
    namesOnly: run.namesOnly,
    engine: createEngineClient(run, signal, step),
    documents: run.documents,
    sites: run.sites,
    changes: planned.index === 0 ? changesOf(event) : undefined,
    syncBaselines: run.syncBaselines,
    sharedState: run.state,
    activity: run.activity,
    approves: (deletions) => event.force === true || run.approved === deletions,
    get workFolder() {
      if (!dryRun) makePrivateFolder(workFolderOf(dataFolder, run.id));
      return placeInside(localPlace(workFolderOf(dataFolder, run.id)), step.id);
    },
    recordWrite: (place, entry) => (dryRun ? Promise.resolve() : run.onFileWritten(place, { entry })),
    report: async (report) => {
      onFile(report);
      await Promise.all([
        report.made && !dryRun && run.onFileWritten(report.made.place, { source: report.file }),
        recorder.saveFile(toFileRecord(step.id, report, secrets)),
      ]);
    },
  };
}

function createStepRecord({ attempt }: RunContext, { step }: PlannedStep): StepRecord {
  const names = { step: step.id, name: step.name ?? null, action: step.action };
  return {
    ...names,
    attempt,
    status: 'running',
    inputs: {},
    started: new Date().toISOString(),
    finished: null,
    error: null,
  };
}

export function recordSkippedStep(run: RunContext, planned: PlannedStep, reason: string): void {
  const record = createStepRecord(run, planned);
  const inputs = { if: run.secrets.mask(reason) };
  void markHandled(run.recorder.saveStep({ ...record, status: 'skipped', finished: record.started, inputs }));
}

/** Runs one step's action, and records its start and result in the run's history. */
export async function callAction(
  run: RunContext,
  call: ActionCall,
  runSignal: AbortSignal,
): Promise<FlowFile[]> {
  const { recorder, secrets } = run;
  const { step } = call.planned;
  const action = run.actions.find(({ name }) => name === step.action) as Action;
  let record = createStepRecord(run, call.planned);
  // There is no need to await `saveStep`. Database writes are applied in order, and the run later awaits a write of
  // its progress.
  const save = (change: Partial<StepRecord>): void =>
    void markHandled(recorder.saveStep((record = { ...record, ...change })));
  const end = (status: StepRecord['status'], error?: TowlineError): void =>
    save({ status, finished: new Date().toISOString(), error: error ? secrets.maskFailure(error) : null });
  const describe: StepContext['describe'] = (inputs) =>
    save({
      inputs: Object.fromEntries(Object.entries(inputs).map(([key, text]) => [key, secrets.mask(text)])),
    });
  try {
    const handedOn = await withTimeLimit(
      runSignal,
      step.timeout,
      `The step ${step.name ?? step.id}`,
      (signal) => action.run(step.options, Object.assign(createStepContext(run, call, signal), { describe })),
    );
    end('succeeded');
    return handedOn;
  } catch (thrown) {
    const error = toTowlineError(thrown);
    if (hasCode(error, 'interrupted', 'canceled'))
      end(error.code === 'canceled' ? 'canceled' : 'interrupted');
    else end(error instanceof HeldError && !run.event.attended ? 'held' : 'failed', error);
    throw error;
  }
}
