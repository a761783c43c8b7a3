import type { ChangeRecord, ChangeStore, StoredChanges } from '../../engine/sync/trash/change-record.js';
import { upsert, type Database } from '../db/database.js';

/** Stores what each sync with `trash` has changed, for as long as its trash is kept. */
export class SyncChanges implements ChangeStore {
  constructor(private readonly database: Database) {}

  async save(header: StoredChanges, record: ChangeRecord): Promise<void> {
    const { id, run, folder, stamp, expiresAt } = header;
    const row = { id, run, folder, stamp, expires_at: expiresAt };
    await this.database.write(async (db) => {
      // A one-off command runs no periodic clean-up, so expired rows are removed here.
      await db.deleteFrom('sync_changes').where('expires_at', '<', Date.now()).execute();
      await upsert(db, 'sync_changes', {
        ...row,
        header: JSON.stringify(header),
        record: JSON.stringify(record),
      });
    });
  }

  async remove(id: string): Promise<void> {
    await this.database.write((db) => db.deleteFrom('sync_changes').where('id', '=', id).execute());
  }

  async find(which: Parameters<ChangeStore['find']>[0]): Promise<StoredChanges[]> {
    const rows = await this.database.read((db) =>
      db
        .selectFrom('sync_changes')
        .select('header')
        .where((eb) => eb.and(which))
        .where('expires_at', '>=', Date.now())
        .execute(),
    );
    return rows.map(({ header }) => JSON.parse(header) as StoredChanges).sort((a, b) => a.time - b.time);
  }

  async load(id: string): Promise<ChangeRecord | undefined> {
    const row = await this.database.read((db) =>
      db.selectFrom('sync_changes').select('record').where('id', '=', id).executeTakeFirst(),
    );
    return row && (JSON.parse(row.record) as ChangeRecord);
  }
}
