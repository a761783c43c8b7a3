import type { BaselineRecords, BaselineStore } from '../../engine/sync/baseline.js';
import { splitIntoChunks, upsert, type Database } from '../db/database.js';
import type { Documents } from '../documents/documents.js';
import { SyncChanges } from './sync-changes.js';

/** Rows per statement. SQLite allows at most 32,766 parameters in a statement. */
const ROWS_PER_STATEMENT = 2000;

/** Stores the baseline of each pair of synced folders: the state on which the two sides last agreed. */
export class SyncBaselines implements BaselineStore {
  readonly changes: SyncChanges;

  constructor(
    private readonly database: Database,
    private readonly documents: Documents,
  ) {
    this.changes = new SyncChanges(database);
  }

  openReadOnly(pair: string): Pick<BaselineRecords, 'load'> {
    return { load: (keys) => this.load(pair, keys) };
  }

  withLock<T>(pair: string, signal: AbortSignal, work: (records: BaselineRecords) => Promise<T>): Promise<T> {
    return this.documents.withLock(`sync-${pair}.lock`, signal, () =>
      work({ ...this.openReadOnly(pair), save: (changes) => this.save(pair, changes) }),
    );
  }

  private load(pair: string, keys: readonly string[] | undefined): Promise<Map<string, string>> {
    return this.database.read(async (db) => {
      const records = new Map<string, string>();
      const query = db.selectFrom('sync_bases').select(['key', 'record']).where('pair', '=', pair);
      if (keys) {
        for (const page of splitIntoChunks(keys, ROWS_PER_STATEMENT))
          for (const { key, record } of await query.where('key', 'in', page).execute())
            records.set(key, record);
        return records;
      }
      for (
        let last: string | undefined, rows;
        !rows || rows.length === ROWS_PER_STATEMENT;
        last = rows.at(-1)?.key
      ) {
        rows = await query
          .where('key', last === undefined ? '>=' : '>', last ?? '')
          .orderBy('key')
          .limit(ROWS_PER_STATEMENT)
          .execute();
        for (const { key, record } of rows) records.set(key, record);
      }
      return records;
    });
  }

  private async save(pair: string, changes: Parameters<BaselineRecords['save']>[0]): Promise<void> {
    if (changes.length === 0) return;
    await this.database.write(async (db) => {
      for (const page of splitIntoChunks(changes, ROWS_PER_STATEMENT)) {
        const rows = page.flatMap(([key, record]) => (record === null ? [] : { pair, key, record }));
        const deletedKeys = page.flatMap(([key, record]) => (record === null ? key : []));
        if (rows.length > 0) await upsert(db, 'sync_bases', rows);
        if (deletedKeys.length > 0)
          await db
            .deleteFrom('sync_bases')
            .where('pair', '=', pair)
            .where('key', 'in', deletedKeys)
            .execute();
      }
    });
  }
}
