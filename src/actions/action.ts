import type { FileRoute, RoutedAction } from '../deliveries/rule-plan.js';
import type { StepDeliveries } from '../deliveries/step-deliveries.js';
import type { RemovalRequest } from '../deliveries/step-selections.js';
import type { EngineClient } from '../engine/engine.js';
import type { Entry, Place } from '../engine/place.js';
import type { BaselineStore } from '../engine/sync/baseline.js';
import type { TowlineError } from '../errors/error.js';
import type { ActionSpec } from '../rules/registry.js';
import type { SiteRegistry } from '../rules/sites/site-registry.js';
import type { TemplateScope } from '../rules/templates/template.js';
import type { FlowFile } from '../rules/templates/variables.js';
import type { Documents } from '../store/documents/documents.js';
import type { FileOutcome, ProvidedVariables } from '../store/runs/records.js';
import type { TriggerState } from '../store/state/trigger-state.js';
import type { Activity } from './report/activity.js';

export type { FileRoute };

/** The result of a step's work on one file, as recorded in the run's history. */
export interface FileReport {
  readonly file: FlowFile;
  readonly outcome: FileOutcome;
  readonly reason?: string;
  readonly target?: Place;
  /** The file's copy at the destination. Set if the step created the copy, or found that the copy already existed. */
  readonly made?: FlowFile;
  readonly bytes: number;
  readonly duration: number;
  readonly error?: TowlineError;
}

/** A persistent key-value store that is shared by all rules and all processes. */
export type SharedState = Pick<TriggerState, 'get' | 'update'>;

/**
 * Everything that an action may use while it runs a step. A step can be started again after a failure or a crash,
 * so an action must be safe to repeat.
 */
export interface StepContext {
  /** The id of the run. A command that works without a rule makes one up. */
  readonly run: string;
  /** The time of the run's event. It stays the same when the run is resumed or retried. */
  readonly requestedAt: number;
  readonly engine: EngineClient;
  readonly scope: TemplateScope;
  /** The step's input files, from the trigger or the previous step. */
  readonly files: readonly FlowFile[];
  /** If true, the action plans and reports its work but changes nothing. */
  readonly dryRun: boolean;
  /**
   * True under `towline try`, a dry run whose files are only names in the engine's memory. They have no content, so
   * the action must not open them or look for them on disk.
   */
  readonly namesOnly?: boolean;
  /** A folder that only this step uses, and that is removed after the run. It may not exist yet. */
  readonly workFolder: Place;
  /** The path of Towline's own data folder. Steps must not select the files in it. */
  readonly dataFolder: string;
  readonly documents: Documents;
  readonly sites: SiteRegistry;
  /** Records what the step does with each file, and decides which files may be removed or replaced. */
  readonly deliveries: StepDeliveries;
  /**
   * Returns the `from` location and the filter that selected a file. Both are used to decide whether the source
   * file may be removed. Set only for a step that moves the files it finds.
   */
  readonly removalRequest?: (file: FlowFile) => RemovalRequest | undefined;
  /** True if the step is under the rule's `on_failure` key. */
  readonly isAfterFailure?: boolean;
  /**
   * Returns true if a file meets the step's `if` condition. Used for files that the step finds in its `from`
   * locations.
   */
  readonly passesCondition: (file: FlowFile) => boolean;
  /**
   * The paths in `folder` that have changed, according to the rule's trigger. Set only if the list is known to be
   * complete.
   */
  readonly changes?: { readonly folder: string; readonly paths: readonly string[] };
  readonly syncBaselines: BaselineStore;
  /**
   * Returns true if a person has approved the deletions that a sync plans, and the edits that it overwrites.
   * `deletions` is a hash of their list.
   */
  readonly approves: (deletions: string) => boolean;
  readonly sharedState: SharedState;
  readonly activity: Activity;
  /** Records the step's settings, with their templates rendered, in the run's history. */
  describe(inputs: Readonly<Record<string, string>>): void;
  /**
   * Gives later steps one of the template variables that the action declares. The value is stored, so it must be
   * JSON and hold no secret. With `file`, templates that are filled in for that file get this value, and other
   * templates get the one that was provided last. Call it before recording the file's delivery.
   */
  readonly provide: (name: string, value: ProvidedVariables[string], file?: FlowFile) => void;
  /** Makes the run wait this long after the step, counted from the step's first attempt. */
  readonly resumeAfter: (milliseconds: number) => void;
  /** The empty folders that the previous step found beside the step's input files. */
  readonly emptyFolders: readonly Pick<FlowFile, 'place' | 'relative'>[];
  /** Sets `emptyFolders` for the steps that send what this step has found. */
  readonly handOnEmptyFolders: (folders: StepContext['emptyFolders']) => void;
  /**
   * Identifies what this step has to do for a file, or for the run if there is no file. The id is the same in every
   * try, also after a crash and in a later run that retries it. It differs when the work is done anew on purpose.
   */
  readonly deliveryId: (file?: FlowFile) => string;
  readonly report: (file: FileReport) => Promise<void>;
  /**
   * Records that the step wrote a file, so that a rule that watches the folder does not treat the file as new. Only
   * needed for files that are not passed to `report`.
   * To record a file before writing it, set `entry` to the metadata that the file will have.
   */
  recordWrite(place: Place, entry?: Entry): Promise<void>;
}

/** The implementation of one kind of step, such as `upload`: its schema, its effect on files, and how to run it. */
export interface Action<Options = unknown> extends ActionSpec<Options>, RoutedAction<Options> {
  /** Returns true if a step with these options can be run for a single file, in order to resend that file. */
  canResendOneFile?(options: Options): boolean;
  /** Runs the step, and resolves with the input files for the next step. */
  run(options: Options, context: StepContext): Promise<FlowFile[]>;
}
