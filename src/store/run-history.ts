import { sql, type Selectable } from 'kysely';
import type { Failure } from '../errors/error.js';
import type { Database } from './database.js';
import type {
  FileRecord,
  LogEntry,
  RunDetail,
  RunStatus,
  RunSummary,
  StepRecord,
  StoredFile,
} from './records.js';
import { fromJson, toJson, type Tables } from './tables.js';

export interface RunFilter {
  readonly rule?: string;
  readonly status?: RunStatus;
  readonly limit: number;
}

const SUMMARY = [
  'id',
  'rule',
  'version',
  'status',
  'trigger',
  'cause',
  'note',
  'attempt',
  'due_at',
  'created_at',
  'started_at',
  'finished_at',
  'files',
  'bytes',
  'error',
  'held',
] as const;
const IN_ORDER = sql`rowid`;

const iso = (time: number): string => new Date(time).toISOString();
const isoOrNull = (time: number | null): string | null => (time === null ? null : iso(time));

function summaryOf(row: Pick<Selectable<Tables['runs']>, (typeof SUMMARY)[number]>): RunSummary {
  const { id, rule, status, trigger, cause, note, attempt, bytes } = row;
  return {
    id,
    rule,
    status,
    trigger,
    cause,
    note,
    attempt,
    created: iso(row.created_at),
    started: isoOrNull(row.started_at),
    finished: isoOrNull(row.finished_at),
    retry_at:
      status === 'waiting' && row.due_at > 0 && row.due_at < Number.MAX_SAFE_INTEGER ? iso(row.due_at) : null,
    needs_approval: Boolean(row.held),
    file_count: row.files,
    bytes,
    error: fromJson<Failure>(row.error),
  };
}

/** What runs did: their steps, files and logs. */
export class RunHistory {
  constructor(private readonly database: Database) {}

  async saveStep(run: string, { started, finished, inputs, error, ...step }: StepRecord): Promise<void> {
    const times = {
      started_at: Date.parse(started),
      finished_at: finished === null ? null : Date.parse(finished),
    };
    const row = { run, ...step, ...times, inputs: JSON.stringify(inputs), error: toJson(error) };
    await this.database.write((db) => db.replaceInto('run_steps').values(row).execute());
  }

  /** `made` is the file that came of it, which a retry hands on without sending it again. */
  async saveFile(run: string, file: FileRecord, made: StoredFile | undefined): Promise<void> {
    const row = { run, ...file, error: toJson(file.error), made: toJson(made) };
    await this.database.write((db) => db.replaceInto('run_files').values(row).execute());
  }

  async saveLog(run: string, entries: readonly LogEntry[]): Promise<void> {
    await this.database.write((db) =>
      db
        .insertInto('run_logs')
        .values({ run, entries: JSON.stringify(entries) })
        .execute(),
    );
  }

  /** What earlier attempts at a step delivered, by source. */
  async delivered(run: string, step: string): Promise<Map<string, StoredFile>> {
    const rows = await this.database.read((db) =>
      db
        .selectFrom('run_files')
        .select(['source', 'made'])
        .where('run', '=', run)
        .where('step', '=', step)
        .execute(),
    );
    return new Map(
      rows.flatMap(({ source, made }) => (made === null ? [] : [[source, JSON.parse(made) as StoredFile]])),
    );
  }

  /** Newest first. */
  async list({ limit, ...filter }: RunFilter): Promise<RunSummary[]> {
    const rows = await this.database.read((db) =>
      db
        .selectFrom('runs')
        .select(SUMMARY)
        .where((eb) => eb.and(filter))
        .orderBy('seq', 'desc')
        .limit(limit)
        .execute(),
    );
    return rows.map(summaryOf);
  }

  async summary(id: string): Promise<RunSummary | undefined> {
    const row = await this.database.read((db) =>
      db.selectFrom('runs').select(SUMMARY).where('id', '=', id).executeTakeFirst(),
    );
    return row && summaryOf(row);
  }

  detail(id: string): Promise<RunDetail | undefined> {
    return this.database.read(async (db) => {
      const run = await db.selectFrom('runs').select(SUMMARY).where('id', '=', id).executeTakeFirst();
      if (!run) return undefined;
      const steps = await db
        .selectFrom('run_steps')
        .selectAll()
        .where('run', '=', id)
        .orderBy(IN_ORDER)
        .execute();
      const files = await db
        .selectFrom('run_files')
        .select([
          'step',
          'name',
          'source',
          'target',
          'outcome',
          'reason',
          'size',
          'bytes',
          'duration',
          'error',
        ])
        .where('run', '=', id)
        .orderBy(IN_ORDER)
        .execute();
      const logs = await db
        .selectFrom('run_logs')
        .select('entries')
        .where('run', '=', id)
        .orderBy(IN_ORDER)
        .execute();
      const rule = await db
        .selectFrom('rule_versions')
        .select('text')
        .where('version', '=', run.version)
        .executeTakeFirstOrThrow();
      return {
        ...summaryOf(run),
        steps: steps.map(({ step, attempt, name, action, status, ...row }) => ({
          step,
          attempt,
          name,
          action,
          status,
          inputs: JSON.parse(row.inputs) as StepRecord['inputs'],
          started: iso(row.started_at),
          finished: isoOrNull(row.finished_at),
          error: fromJson<Failure>(row.error),
        })),
        files: files.map((file) => ({ ...file, error: fromJson<Failure>(file.error) })),
        log: logs.flatMap(({ entries }) => JSON.parse(entries) as LogEntry[]),
        definition: rule.text,
      };
    });
  }
}
