import type { Job } from '../engine/engine.js';
import type { Filter } from '../engine/filter.js';
import type { Place } from '../engine/place.js';
import type { BaseStore } from '../engine/sync/base.js';
import type { TowlineError } from '../errors/error.js';
import type { Location } from '../rules/location.js';
import type { SiteBook } from '../rules/site-book.js';
import type { Scope } from '../rules/template.js';
import type { FlowFile } from '../rules/variables.js';
import type { ActionWord } from '../rules/vocabulary.js';
import type { FileOutcome } from '../store/records.js';
import type { TriggerState } from '../store/trigger-state.js';

/** What became of one file in a step. */
export interface FileReport {
  readonly file: FlowFile;
  readonly outcome: FileOutcome;
  readonly reason?: string;
  readonly target?: Place;
  /** The file at its destination, if it is there. */
  readonly made?: FlowFile;
  readonly bytes: number;
  readonly duration: number;
  readonly error?: TowlineError;
}

/** What steps remember from run to run. */
export interface StepMemory {
  /** What this step kept in the last run that delivered everything, if the rule has not changed since. */
  recall(): Promise<string | undefined>;
  keep(value: string): void;
  /** Values that all rules and processes share. */
  readonly shared: Pick<TriggerState, 'get' | 'update'>;
}

/** Where a step that carries files takes them from, and puts them. */
export interface Route {
  readonly from?: readonly Location[];
  readonly to?: Location;
  readonly filter: Filter;
  /** Whether the next step gets what it made, rather than what it read. */
  readonly handsOnCopies?: boolean;
}

/** What a deleting step asks for. */
export interface Aim {
  /** By its key. */
  readonly folder: string;
  /** For names, without those that fit all. */
  readonly masks: readonly string[];
  readonly minAge?: number;
}

export interface Safeguards {
  /** An earlier step has failed, and the run went on or is under `on_failure`. */
  readonly afterFailure?: 'tolerated' | 'fatal';
  /** Something that earlier steps took on has not arrived anywhere, so nothing may be deleted on their account. */
  readonly fellShort?: boolean;
  /** A later step deletes where this one, or one before it, reads. */
  readonly sourcesGo?: boolean;
  /** Only if a later step deletes by `from`: notes the files that this one takes on. */
  readonly noteTaken?: (files: readonly FlowFile[]) => void;
  /** Why a file that earlier steps are there to deliver is not safe to delete, if it is not. */
  readonly objectionTo?: (file: FlowFile, aim: Aim) => 'undelivered' | 'not-taken' | 'changed' | undefined;
  /** Whether the earlier steps that were to put something there have not. */
  readonly gotNothing?: (location: Location) => boolean;
}

/** All that an action may use. A step can be started again after a failure or a crash, and must be safe to repeat. */
export interface StepContext extends Safeguards {
  readonly job: Job;
  readonly scope: Scope;
  /** The files that come from the trigger or the step before. */
  readonly files: readonly FlowFile[];
  /** Plan and report, but change nothing. */
  readonly dryRun: boolean;
  /** Private to this step, and removed after the run. It may not exist yet. */
  readonly workFolder: Place;
  /** Towline's own data, which no step may take for payload. */
  readonly dataFolder: string;
  readonly sites: SiteBook;
  /** What earlier attempts at this step delivered, by the description of its source. */
  readonly delivered: ReadonlyMap<string, FlowFile>;
  /** Whether a file that the step found itself passes the step's `if`. */
  readonly admits: (file: FlowFile) => boolean;
  /** What a trigger saw change in a folder, if nothing else there can have. */
  readonly changes?: { readonly folder: string; readonly paths: readonly string[] };
  readonly syncBases: BaseStore;
  /** A person wants the files sent even if the destination seems to have them. */
  readonly insists?: boolean;
  /** Whether a person has allowed the deletions of this name. */
  readonly approves: (deletions: string) => boolean;
  readonly memory: StepMemory;
  /** Notes the step's inputs, with templates filled in, for the run's history. */
  describe(inputs: Readonly<Record<string, string>>): void;
  readonly report: (file: FileReport) => Promise<void>;
  /** Tells of a file that it wrote and does not report, so that a rule that watches there does not take it. */
  wrote(place: Place): Promise<void>;
}

export interface Action<Options = unknown> extends ActionWord<Options> {
  /** Whether it works on files of its own choosing, rather than on those that come to it. */
  findsFiles(options: Options): boolean;
  /** Whether the files that come to it just pass by, neither delivered nor replaced by others. */
  standsBy?(options: Options): boolean;
  /** `delivers` sends files, or makes others of them. `seals` too, and its files must not go on if it fails. */
  readonly role?: 'delivers' | 'seals';
  route?(options: Options): Route;
  /** Where it deletes files of its own choosing, heeding the steps that have a route. */
  deletesFrom?(options: Options): readonly Location[] | undefined;
  /** Whether it can be run for one of its files alone, to send that again. */
  sendsSingly?(options: Options): boolean;
  /** Resolves with the files to hand on. */
  run(options: Options, context: StepContext): Promise<FlowFile[]>;
}
