import { readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { sql } from 'kysely';
import { TowlineError } from '../../../errors/error.js';
import { decodeText } from '../../../text/decode.js';
import { storeDocument } from '../../cluster/shared-documents.js';
import { databasePath } from '../../data-folder.js';
import type { RunEvent } from '../../runs/records.js';
import { buildSearchText } from '../../runs/run-indexer.js';
import { NO_OWNER } from '../../runs/run-owners.js';
import type { Database, Db } from '../database.js';
import { openSqlite, type Sqlite } from '../sqlite/driver.js';
import { SqliteDatabase } from '../sqlite/sqlite-database.js';

const TABLES = [
  'rule_versions',
  'runs',
  'run_events',
  'run_steps',
  'run_files',
  'run_logs',
  'seen',
  'trigger_state',
  'partials',
  'sync_bases',
  'downloads',
  'hourly_totals',
  'rule_totals',
  'deliveries',
  'borrowings',
  'tracked_files',
  'file_deliveries',
  'sequence_numbers',
  'delivered_contents',
  'sync_changes',
] as const;
/** Matches the paths of the documents that a cluster shares. */
const SHARED_DOCUMENT_PATH =
  /^((sites|vault|trust|keyring|subscriptions|tokens)|podcasts\/[^/]+\/catalogue)\.json$/;
/** Rows per INSERT statement. PostgreSQL allows at most 65,535 parameters in a statement. */
const ROWS_PER_INSERT = 1000;

type Row = Record<string, unknown>;

async function copyRows(
  from: Sqlite,
  source: string,
  to: Db,
  table: string,
  adapt: (row: Row) => Row,
): Promise<void> {
  let page: Row[] = [];
  const flush = async (): Promise<void> => {
    if (page.length > 0)
      await to
        .insertInto(table as 'rule_versions')
        .values(page as never)
        .execute();
    page = [];
  };
  for (const row of from.prepare(`SELECT * FROM ${source}`).iterate([]))
    if (page.push(adapt(row as Row)) === ROWS_PER_INSERT) await flush();
  await flush();
}

/** Rebuilds the index of file names. It cannot be copied, because SQLite's index does not store the indexed text. */
async function indexNames(from: Sqlite, to: Db): Promise<void> {
  const files = from.prepare('SELECT name, target FROM run_files WHERE run = ?');
  const runs =
    '(SELECT seq, id, rule, status, cause, event FROM runs JOIN run_events ON run = id WHERE filed = 1)';
  await copyRows(from, runs, to, 'run_names', (row) => ({
    rowid: row.seq,
    names: buildSearchText(
      row as never,
      JSON.parse(row.event as string) as RunEvent,
      files.all([row.id]) as never,
    ),
  }));
}

/**
 * Copies a data folder's SQLite database and documents into an empty cluster database, in one transaction. The
 * folder keeps its data.
 */
export async function importSqlite(
  dataFolder: string,
  database: Database,
  labelOf: (rule: string) => string | undefined,
  node: string,
): Promise<{ runs: number; documents: number }> {
  const names = (await readdir(dataFolder, { recursive: true }))
    .map((name) => name.replaceAll('\\', '/'))
    .filter((name) => SHARED_DOCUMENT_PATH.test(name));
  const documents = await Promise.all(
    names.map(async (name) => [name, decodeText(await readFile(join(dataFolder, name))).text] as const),
  );
  // Opening the database migrates it to the current schema.
  await new SqliteDatabase(dataFolder).close();
  const from = openSqlite(databasePath(dataFolder));
  // Find the runs that use another run's work files. Work files stay in this data folder after the import, so only
  // this cluster node may execute those runs.
  const runsWithBorrowedFiles = new Set(
    (from.prepare('SELECT run, event FROM borrowings JOIN run_events USING (run)').all() as Row[])
      .filter(({ event }) => (JSON.parse(event as string) as RunEvent).borrows?.length)
      .map(({ run }) => run),
  );
  const adaptRunForCluster = (run: Row): Row =>
    run.finished_at === null
      ? {
          ...run,
          owner: NO_OWNER,
          status: run.status === 'running' ? 'queued' : run.status,
          label: runsWithBorrowedFiles.has(run.id) ? node : (labelOf(run.rule as string) ?? null),
        }
      : run;
  try {
    from.exec('BEGIN');
    return await database.write(async (to) => {
      const { rows } =
        await sql`SELECT 1 FROM runs UNION ALL SELECT 1 FROM seen UNION ALL SELECT 1 FROM trigger_state UNION ALL SELECT 1 FROM documents WHERE name NOT IN ('tokens.json', 'servers.json') LIMIT 1`.execute(
          to,
        );
      if (rows.length > 0)
        throw new TowlineError('conflict', 'The database is in use already, so nothing was moved', {
          cure: 'Move in before the cluster first runs, or name an empty database.',
        });
      for (const table of TABLES)
        await copyRows(from, table, to, table, table === 'runs' ? adaptRunForCluster : (row) => row);
      await indexNames(from, to);
      for (const [name, text] of documents) await storeDocument(to, name, text);
      const counted = await sql<{
        runs: number;
      }>`SELECT count(*) AS runs, setval('runs_seq_seq', coalesce(max(seq), 1)) FROM runs`.execute(to);
      return { runs: counted.rows[0]?.runs ?? 0, documents: documents.length };
    });
  } finally {
    from.close();
  }
}
