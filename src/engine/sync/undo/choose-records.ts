// Decides which records an undo works from, given all records of one folder.
import type { ChangeRecord, StoredChanges } from '../trash/change-record.js';

/** A record that has been found, and is read only when it is needed. `load` resolves with undefined if it is damaged. */
export interface FoundRecord extends Pick<StoredChanges, 'run' | 'undoes' | 'stamp'> {
  readonly load: () => Promise<ChangeRecord | undefined>;
}

/** The records of one folder, oldest first. */
export class FolderHistory<Found extends FoundRecord> {
  constructor(readonly all: readonly Found[]) {}

  /** Returns the latest sync that has not been undone. */
  async lastSync(): Promise<string | undefined> {
    const undone = new Set<string>();
    for (const record of this.all.toReversed()) {
      if (undone.has(record.run)) continue;
      if (record.undoes === undefined) return record.run;
      if (await this.isComplete(record))
        for (const { run } of await this.recordsOf(record.undoes)) undone.add(run);
    }
    return undefined;
  }

  /**
   * Returns the run whose trash has the files that `run` replaced or deleted. That is another one if `run` was undone,
   * and that undo was undone again.
   */
  async holderOfOldFiles(run: string): Promise<string> {
    for (const undo of await this.completeUndosOf(run)) {
      const [redo] = await this.completeUndosOf(undo.run);
      if (redo && (await redo.load())?.files.length) return this.holderOfOldFiles(redo.run);
    }
    return run;
  }

  /** Returns a run's records, after those of the stopped switches that it has finished. */
  async recordsOf(run: string): Promise<Found[]> {
    const records = this.all.filter((record) => record.run === run);
    for (let first = records[0]; first && (await first.load())?.followsInterruption; first = records[0]) {
      const earlier = this.all[this.all.indexOf(first) - 1];
      if (!earlier || earlier.undoes !== undefined || !(await earlier.load())?.isHalfSwitched) break;
      records.unshift(earlier);
    }
    return records;
  }

  undosOf(run: string): Found[] {
    return this.all.filter(({ undoes }) => undoes === run);
  }

  /** Newest first. Only a later run counts, so that records which name each other cannot form a loop. */
  private async completeUndosOf(run: string): Promise<Found[]> {
    const start = this.all.findLastIndex((record) => record.run === run);
    const undos = this.undosOf(run)
      .filter((record) => this.all.indexOf(record) > start)
      .reverse();
    const areComplete = await Promise.all(undos.map((record) => this.isComplete(record)));
    return undos.filter((_, index) => areComplete[index]);
  }

  private async isComplete({ load }: Found): Promise<boolean> {
    return (await load())?.isComplete === true;
  }
}
