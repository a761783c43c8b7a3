import { TowlineError } from '../errors/error.js';
import type { FileRecord, StepRecord, StoredFile } from '../store/records.js';
import type { Attempted } from '../store/run-claim.js';
import type { Store } from '../store/store.js';
import type { Position } from './position.js';

export const TAKEN_OVER = new TowlineError('interrupted', 'Another worker has taken the run over');

/** Where a run notes what it does. */
export interface Ledger {
  saveStep(step: StepRecord): Promise<void>;
  saveFile(file: FileRecord, made: StoredFile | undefined): Promise<void>;
  savePosition(position: Position, checkpoint?: Position): Promise<void>;
  delivered(step: string): Promise<Map<string, StoredFile>>;
}

export function storedLedger({ history, queue }: Store, attempt: Attempted): Ledger {
  const run = attempt.id;
  return {
    saveStep: (step) => history.saveStep(run, step),
    saveFile: (file, made) => history.saveFile(run, file, made),
    async savePosition(position, checkpoint) {
      if (
        !(await queue.savePosition(
          attempt,
          JSON.stringify(position),
          checkpoint && JSON.stringify(checkpoint),
        ))
      )
        throw TAKEN_OVER;
    },
    delivered: (step) => history.delivered(run, step),
  };
}

/** For a dry run, which leaves no trace. */
export class PassingLedger implements Ledger {
  readonly steps = new Map<string, StepRecord>();
  readonly files: FileRecord[] = [];

  saveStep(step: StepRecord): Promise<void> {
    this.steps.set(step.step, step);
    return Promise.resolve();
  }

  saveFile(file: FileRecord): Promise<void> {
    this.files.push(file);
    return Promise.resolve();
  }

  savePosition(): Promise<void> {
    return Promise.resolve();
  }

  delivered(): Promise<Map<string, StoredFile>> {
    return Promise.resolve(new Map<string, StoredFile>());
  }
}
