import type { PartialFile, PartialJournal } from '../engine/engine.js';
import type { Database } from './database.js';
import type { Owners } from './owners.js';

/** The engine's unfinished files, in the database. */
export class PartialFiles implements PartialJournal {
  constructor(
    private readonly database: Database,
    private readonly owners: Owners,
  ) {}

  async take(key: string): Promise<PartialFile | undefined> {
    const rows = await this.database.read((db) =>
      db.selectFrom('partials').selectAll().where('key', '=', key).execute(),
    );
    const row = rows.find(({ owner }) => this.isFree(owner));
    if (!row) return undefined;
    this.owners.enrol();
    const { numUpdatedRows } = await this.database.write((db) =>
      db
        .updateTable('partials')
        .set({ owner: this.owners.self })
        .where('id', '=', row.id)
        .where('owner', '=', row.owner)
        .executeTakeFirst(),
    );
    return numUpdatedRows > 0 ? (JSON.parse(row.record) as PartialFile) : undefined;
  }

  async save(partial: PartialFile): Promise<void> {
    this.owners.enrol();
    const row = {
      id: partial.id,
      key: partial.key,
      owner: this.owners.self,
      saved_at: Date.now(),
      record: JSON.stringify(partial),
    };
    await this.database.write((db) => db.replaceInto('partials').values(row).execute());
  }

  async forget({ id }: PartialFile): Promise<void> {
    await this.database.write((db) => db.deleteFrom('partials').where('id', '=', id).execute());
  }

  async unattended(): Promise<{ partial: PartialFile; savedAt: number }[]> {
    const rows = await this.database.read((db) => db.selectFrom('partials').selectAll().execute());
    return rows
      .filter(({ owner }) => this.isFree(owner))
      .map((row) => ({ partial: JSON.parse(row.record) as PartialFile, savedAt: row.saved_at }));
  }

  private isFree(owner: string): boolean {
    return owner === this.owners.self || !this.owners.isAlive(owner);
  }
}
