import { sql, type Insertable, type InsertResult, type Kysely } from 'kysely';
import type { Tables } from './tables.js';

export type Db = Kysely<Tables>;

export type Work<T> = (db: Db) => Promise<T>;

export interface Write {
  readonly work: Work<unknown>;
  readonly isApart: boolean;
}

interface Waiting extends Write {
  readonly resolve: (result: never) => void;
  readonly reject: (error: unknown) => void;
}

/** SQLite or PostgreSQL. Writes that come together share one transaction, and so one flush to disk. */
export abstract class Database {
  abstract readonly kind: 'sqlite' | 'postgres';
  private waiting: Waiting[] = [];
  protected flushed: Promise<void> = Promise.resolve();

  abstract read<T>(work: Work<T>): Promise<T>;

  abstract close(): Promise<void>;

  /**
   * All or nothing, in the order of the calls, and on disk when it resolves. No other process writes meanwhile, unless
   * `isApart` says that nobody else has business with these rows. `work` may await only `db`, and may be run again.
   */
  write<T>(work: Work<T>, isApart = false): Promise<T> {
    return new Promise<T>((resolve, reject) => {
      if (this.waiting.push({ work, isApart, resolve, reject }) > 1) return;
      this.flushed = this.flushed.then(async () => {
        await new Promise((next) => setImmediate(next));
        const writes = this.waiting.splice(0);
        await this.commit(writes).then(
          (results) => writes.forEach((write, index) => write.resolve(results[index] as never)),
          (error: unknown) => writes.forEach((write) => write.reject(error)),
        );
      });
    });
  }

  protected abstract commit(writes: readonly Write[]): Promise<unknown[]>;
}

const PRIMARY_KEYS = {
  run_steps: ['run', 'step', 'attempt'],
  run_files: ['run', 'step', 'source'],
  seen: ['rule', 'folder', 'path'],
  trigger_state: ['rule', 'key'],
  sync_bases: ['pair', 'key'],
  downloads: ['site', 'path'],
} as const;

/** Inserts rows, each in the place of any with the same key. */
export function put<Table extends keyof typeof PRIMARY_KEYS>(
  db: Db,
  table: Table,
  given: Insertable<Tables[Table]> | Insertable<Tables[Table]>[],
): Promise<InsertResult[]> {
  const rows = [given].flat() as Record<string, unknown>[];
  const fresh = Object.fromEntries(
    Object.keys(rows[0] ?? {}).map((column) => [column, sql.ref(`excluded.${column}`)]),
  );
  return (db as unknown as Kysely<Record<string, Record<string, unknown>>>)
    .insertInto(table as string)
    .values(rows)
    .onConflict((conflict) => conflict.columns(PRIMARY_KEYS[table]).doUpdateSet(fresh))
    .execute();
}

/** A negative limit means none, which PostgreSQL has no number for. */
export const upTo = (limit: number): number => (limit < 0 ? 2 ** 31 - 1 : limit);
