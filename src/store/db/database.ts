import { CompiledQuery, sql, SqliteAdapter, type Insertable, type InsertResult, type Kysely } from 'kysely';
import type { Tables } from './tables.js';

/** A Kysely query builder for Towline's tables. It may be bound to a transaction. */
export type Db = Kysely<Tables>;

/** A function that runs queries. */
export type DbWork<T> = (db: Db) => Promise<T>;

/** A write that is queued for the next transaction. */
export interface DbWrite {
  readonly work: DbWork<unknown>;
  /** True if no other process uses the same rows, so the write does not need the cluster-wide write lock. */
  readonly isIndependent: boolean;
}

interface QueuedWrite extends DbWrite {
  readonly resolve: (result: never) => void;
  readonly reject: (error: unknown) => void;
}

/**
 * A function that handles a batch of items with few SQL statements. It resolves with one result per item, in an
 * array, or with undefined if there are no results.
 */
type BatchWork<Item, Result> = (db: Db, items: readonly Item[]) => Promise<Result>;
type OneResult<Result> = Result extends readonly (infer One)[] ? One : Result;

interface Batch {
  readonly items: unknown[];
  readonly done: Promise<unknown>;
}

/** Adds an item to a batch, and resolves with that item's result. */
function addToBatch<Result>(batch: Batch, item: unknown): Promise<OneResult<Result>> {
  const index = batch.items.push(item) - 1;
  return batch.done.then((results) => (results as unknown[] | undefined)?.[index] as OneResult<Result>);
}

/**
 * The base class for SQLite and PostgreSQL. Writes that are requested at about the same time share one transaction,
 * and so one flush to disk.
 */
export abstract class Database {
  abstract readonly kind: 'sqlite' | 'postgres';
  private queuedWrites: QueuedWrite[] = [];
  private readonly readBatches = new Map<unknown, Batch>();
  private readonly writeBatches = new Map<unknown, Batch>();
  /** Resolves when all writes queued so far have committed or failed. */
  protected flushed: Promise<void> = Promise.resolve();

  abstract read<T>(work: DbWork<T>): Promise<T>;

  abstract close(): Promise<void>;

  /**
   * Runs `work` in a transaction, and resolves once the changes are on disk. Writes are applied in the order of the
   * calls.
   * Normally no other process can write during the transaction. Set `isIndependent` to waive that lock, if no other
   * process uses the rows that `work` touches.
   * `work` must be safe to run again, and must await only queries on `db`.
   */
  write<T>(work: DbWork<T>, isIndependent = false): Promise<T> {
    return new Promise<T>((resolve, reject) => {
      if (this.queuedWrites.push({ work, isIndependent, resolve, reject }) > 1) return;
      this.flushed = this.flushed.then(async () => {
        await new Promise((next) => setImmediate(next));
        const writes = this.queuedWrites.splice(0);
        this.writeBatches.clear();
        await this.commit(writes).then(
          (results) => writes.forEach((write, index) => write.resolve(results[index] as never)),
          (error: unknown) => writes.forEach((write) => write.reject(error)),
        );
      });
    });
  }

  /**
   * Like `write`, but merges calls that pass the same `work` function and fall into the same transaction. `work`
   * then runs once, with the items of all those calls. It runs at the first call's position in the write queue.
   */
  writeBatched<Item, Result>(
    work: BatchWork<Item, Result>,
    item: Item,
    isIndependent = false,
  ): Promise<OneResult<Result>> {
    const items: Item[] = [];
    const batch = this.writeBatches.get(work) ?? {
      items,
      done: this.write((db) => work(db, items), isIndependent),
    };
    this.writeBatches.set(work, batch);
    return addToBatch<Result>(batch, item);
  }

  /**
   * Like `read`, but calls that pass the same `work` within one turn of the event loop are merged into one call
   * with all their items.
   */
  readBatched<Item, Result>(work: BatchWork<Item, Result>, item: Item): Promise<OneResult<Result>> {
    const items: Item[] = [];
    const runBatch = async (): Promise<Result> => {
      await new Promise((next) => setImmediate(next));
      this.readBatches.delete(work);
      return this.read((db) => work(db, items));
    };
    const batch = this.readBatches.get(work) ?? { items, done: runBatch() };
    this.readBatches.set(work, batch);
    return addToBatch<Result>(batch, item);
  }

  /** Runs the writes in one transaction, and returns their results in order. */
  protected abstract commit(writes: readonly DbWrite[]): Promise<unknown[]>;
}

const PRIMARY_KEYS = {
  run_steps: ['run', 'step', 'attempt'],
  run_files: ['run', 'step', 'source'],
  seen: ['rule', 'folder', 'path'],
  trigger_state: ['rule', 'key'],
  sync_bases: ['pair', 'key'],
  downloads: ['site', 'path'],
  partials: ['id'],
  tracked_files: ['id'],
  file_deliveries: ['file', 'step', 'part'],
  delivered_contents: ['rule', 'hash'],
  sync_changes: ['id'],
} as const;

/** Inserts rows. If a row with the same primary key exists, it is updated instead. */
export function upsert<Table extends keyof typeof PRIMARY_KEYS>(
  db: Db,
  table: Table,
  given: Insertable<Tables[Table]> | Insertable<Tables[Table]>[],
): Promise<InsertResult[]> {
  const rows = [given].flat() as Record<string, unknown>[];
  const updates = Object.fromEntries(
    Object.keys(rows[0] ?? {}).map((column) => [column, sql.ref(`excluded.${column}`)]),
  );
  const name: string = table;
  return (db as unknown as Kysely<Record<string, Record<string, unknown>>>)
    .insertInto(name)
    .values(rows)
    .onConflict((conflict) => conflict.columns(PRIMARY_KEYS[table]).doUpdateSet(updates))
    .execute();
}

/** Splits a list into chunks that are small enough for one SQL statement. */
export function* splitIntoChunks<T>(items: readonly T[], size = 500): Iterable<T[]> {
  for (let at = 0; at < items.length; at += size) yield items.slice(at, at + size);
}

/**
 * The allowed numbers of rows in a multi-row SQL statement. Allowing only a few sizes means few distinct
 * statements, so SQLite's prepared statements get reused.
 */
const STATEMENT_SIZES = [64, 8, 1];

function* statementChunks<T>(items: readonly T[]): Iterable<T[]> {
  let at = 0;
  for (const size of STATEMENT_SIZES)
    for (; at + size <= items.length; at += size) yield items.slice(at, at + size);
}

/**
 * Runs raw SQL with `?` placeholders. It is for statements that run once for every file, where Kysely would take
 * longer to build the statement than the database takes to run it.
 */
function executeRaw(db: Db, text: string, values: readonly unknown[]): Promise<{ rows: unknown[] }> {
  if (db.getExecutor().adapter instanceof SqliteAdapter)
    return db.executeQuery(CompiledQuery.raw(text, [...values]));
  let count = 0;
  return db.executeQuery(
    CompiledQuery.raw(
      text.replaceAll('?', () => `$${++count}`),
      values.map(withoutNul),
    ),
  );
}

/** Replaces NUL characters in a string. PostgreSQL cannot store them in text, but external input may contain them. */
export const withoutNul = (value: unknown): unknown =>
  typeof value === 'string' ? value.replaceAll('\0', '\ufffd') : value;

const placeholders = (count: number): string => `(${'?, '.repeat(count - 1)}?)`;

/**
 * Runs a `query` that ends in the keyword `IN`, with `values` appended as the list to match. There can be any
 * number of values. Returns all resulting rows.
 */
export async function selectIn<Row>(db: Db, query: string, values: readonly unknown[]): Promise<Row[]> {
  const found: Row[][] = [];
  for (const chunk of statementChunks([...new Set(values)]))
    found.push((await executeRaw(db, `${query} ${placeholders(chunk.length)}`, chunk)).rows as Row[]);
  return found.flat();
}

/**
 * Like `upsert`, but faster for many rows. All rows must have the same columns. If two have the same key, the later
 * one wins.
 */
export async function upsertRows<Table extends keyof typeof PRIMARY_KEYS>(
  db: Db,
  table: Table,
  given: readonly Tables[Table][],
  /**
   * An existing row keeps its values in the `keep` columns, and is updated only if the SQL condition `where` is
   * true.
   */
  { keep = [], where = 'TRUE' }: { keep?: readonly string[]; where?: string } = {},
): Promise<void> {
  const keys: readonly string[] = PRIMARY_KEYS[table];
  const all = given as readonly Record<string, unknown>[];
  const rows = [...new Map(all.map((row) => [keys.map((key) => row[key]).join('\0'), row])).values()];
  const columns = Object.keys(rows[0] ?? {});
  const changes = columns.filter((column) => !keys.includes(column) && !keep.includes(column));
  const conflictClause = `ON CONFLICT (${keys.join(', ')}) DO UPDATE SET ${changes.map((column) => `${column} = excluded.${column}`).join(', ')} WHERE ${where}`;
  for (const chunk of statementChunks(rows)) {
    const values = chunk.map(() => placeholders(columns.length)).join(', ');
    await executeRaw(
      db,
      `INSERT INTO ${table} (${columns.join(', ')}) VALUES ${values} ${conflictClause}`,
      chunk.flatMap((row) => columns.map((column) => row[column])),
    );
  }
}

/** Converts a limit for use in SQL. A negative limit means "no limit", but PostgreSQL rejects negative numbers. */
export const sqlLimit = (limit: number): number => (limit < 0 ? 2 ** 31 - 1 : limit);
