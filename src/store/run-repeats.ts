// A run that takes up the work of a finished one.
import { sql } from 'kysely';
import { put, type Database, type Db } from './database.js';
import type { RunEvent, StoredFile } from './records.js';
import type { Watched } from './seen-files.js';
import type { Tables } from './tables.js';

export type DeliveredRow = Omit<Tables['run_files'], 'run'>;

export interface Repeat {
  readonly of: string;
  /** For a retry: where it starts, what need not go again, and the entries of what was seen that it takes over. */
  readonly retry?: {
    readonly position: string | null;
    readonly delivered: readonly DeliveredRow[];
    /** That of the earlier run. Files that came from there will come from the new run's. */
    readonly workFolder: string;
    readonly seen?: Watched & { readonly paths: readonly string[] };
  };
}

/** What a finished run has left for another to go on from. */
export interface Remains {
  readonly lane: string | null;
  readonly checkpoint: string | null;
  readonly delivered: (DeliveredRow & { readonly file: StoredFile })[];
}

export function repeatsOf(db: Db, run: string): Promise<{ id: string; event: string }[]> {
  return db
    .selectFrom('runs')
    .innerJoin('run_events', 'run', 'id')
    .select(['id', 'event'])
    .where('repeats', '=', run)
    .execute();
}

/** The run that makes a retry needless: an earlier retry, or one that has taken the same files since. */
export async function successorOf(db: Db, { of, retry }: Repeat): Promise<string | undefined> {
  if (!retry) return undefined;
  const others = await repeatsOf(db, of);
  const earlier = others.find(({ event }) => (JSON.parse(event) as RunEvent).retries === of);
  if (earlier || !retry.seen) return earlier?.id;
  const { rule, folder, paths } = retry.seen;
  for (const path of paths) {
    const row = await db
      .selectFrom('seen')
      .select('run')
      .where((eb) => eb.and({ rule, folder, path }))
      .executeTakeFirst();
    if (row?.run && row.run !== of) return row.run;
  }
  return undefined;
}

export async function takeOver(db: Db, { of, retry }: Repeat, run: string): Promise<void> {
  await db
    .updateTable('runs')
    .set({
      label: sql`coalesce((SELECT label FROM runs WHERE id = ${of} AND label LIKE 'node.%'), label)`,
      repeats: of,
      position: retry?.position ?? null,
      checkpoint: retry?.position ?? null,
    })
    .where('id', '=', run)
    .execute();
  if (!retry) return;
  for (const row of retry.delivered) {
    const source = row.source.startsWith(retry.workFolder)
      ? row.source.replace(`/${of}/`, `/${run}/`)
      : row.source;
    await put(db, 'run_files', { ...row, run, source });
  }
  if (!retry.seen) return;
  const { rule, folder, paths } = retry.seen;
  for (const path of paths)
    await db
      .updateTable('seen')
      .set({ state: 'taken', run, retry_at: null })
      .where((eb) => eb.and({ rule, folder, path, run: of }))
      .execute();
}

export class RunRepeats {
  constructor(private readonly database: Database) {}

  remains(id: string): Promise<Remains> {
    return this.database.read(async (db) => {
      const run = await db
        .selectFrom('runs')
        .select(['lane', 'checkpoint'])
        .where('id', '=', id)
        .executeTakeFirstOrThrow();
      const rows = await db
        .selectFrom('run_files')
        .select([
          'step',
          'source',
          'name',
          'target',
          'outcome',
          'reason',
          'size',
          'bytes',
          'duration',
          'error',
          'made',
        ])
        .where('run', '=', id)
        .execute();
      return {
        ...run,
        delivered: rows.flatMap((row) =>
          row.made === null ? [] : { ...row, file: JSON.parse(row.made) as StoredFile },
        ),
      };
    });
  }

  successor(repeat: Repeat): Promise<string | undefined> {
    return this.database.read((db) => successorOf(db, repeat));
  }
}
