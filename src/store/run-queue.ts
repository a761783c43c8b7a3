import { sql } from 'kysely';
import type { Failure } from '../errors/error.js';
import { isPaused, PAUSED_RULES } from './controls.js';
import type { Database, Db } from './database.js';
import type { Owners } from './owners.js';
import type { EndStatus, RunEvent } from './records.js';
import { keepVersion, RunIntake, type Submission, type Submitted } from './run-intake.js';
import { NEVER } from './run-summary.js';
import { giveUpTaken, releaseTaken } from './seen-files.js';
import { toJson } from './tables.js';

export interface ClaimedRun {
  readonly id: string;
  readonly rule: string;
  readonly version: string;
  readonly attempt: number;
  readonly event: RunEvent;
  /** Where the runner left off, in its own format. */
  readonly position: string | null;
  readonly cancelReason: string | null;
  /** The name of the deletions that a person has allowed. */
  readonly approved: string | null;
}

/** The runs that are not finished. Each belongs to one process, and is taken over when that one dies. */
export class RunQueue {
  private readonly intake: RunIntake;

  constructor(
    private readonly database: Database,
    private readonly owners: Owners,
  ) {
    this.intake = new RunIntake(owners.self);
  }

  /** Stores an event, its run and the trigger's memory of it together. Undefined if nothing was stored. */
  submit(submission: Submission): Promise<Submitted | undefined> {
    this.owners.enrol();
    return this.database.write((db) => this.intake.take(db, submission));
  }

  /** Starts up to `most` of our runs of a rule that are due and first in their lanes. */
  claim(rule: string, most: number): Promise<ClaimedRun[]> {
    return this.database.write(async (db) => {
      const now = Date.now();
      const rows = await db
        .selectFrom('runs')
        .innerJoin('run_events', 'run', 'id')
        .select([
          'id',
          'version',
          'attempt',
          'position',
          'cancel_reason',
          'started_at',
          'event',
          'held',
          'approved',
        ])
        .where((eb) => eb.and({ owner: this.owners.self, rule, finished_at: null }))
        .where('status', '!=', 'running')
        .where('due_at', '<=', now)
        .where((eb) =>
          eb.not(
            eb.exists(
              eb
                .selectFrom('runs as earlier')
                .select('earlier.seq')
                .whereRef('earlier.rule', '=', 'runs.rule')
                .whereRef('earlier.lane', '=', 'runs.lane')
                .whereRef('earlier.seq', '<', 'runs.seq')
                .where('earlier.finished_at', 'is', null),
            ),
          ),
        )
        .orderBy('seq')
        .limit(most)
        .execute();
      for (const { id, attempt, started_at, held } of rows) {
        // The plan is about to be made anew.
        if (held !== null)
          await db
            .deleteFrom('run_files')
            .where((eb) => eb.and({ run: id, outcome: 'held' }))
            .execute();
        await db
          .updateTable('runs')
          .set({ status: 'running', attempt: attempt + 1, started_at: started_at ?? now, held: null })
          .where('id', '=', id)
          .execute();
      }
      return rows.map(({ id, version, attempt, position, event, cancel_reason, approved }) => ({
        id,
        rule,
        approved,
        version,
        attempt: attempt + 1,
        position,
        event: JSON.parse(event) as RunEvent,
        cancelReason: cancel_reason,
      }));
    });
  }

  /** For each rule with unfinished runs of ours, when the next one that is not running is due. */
  async outlook(): Promise<{ rule: string; due: number | null }[]> {
    return this.database.read((db) =>
      db
        .selectFrom('runs')
        .select((eb) => [
          'rule',
          eb.fn.min<number | null>('due_at').filterWhere('status', '!=', 'running').as('due'),
        ])
        .where((eb) => eb.and({ owner: this.owners.self, finished_at: null }))
        .groupBy('rule')
        .execute(),
    );
  }

  cancelRequests(): Promise<{ id: string; reason: string | null }[]> {
    return this.database.read((db) =>
      db
        .selectFrom('runs')
        .select(['id', 'cancel_reason as reason'])
        .where((eb) => eb.and({ owner: this.owners.self, finished_at: null }))
        .where('cancel_reason', 'is not', null)
        .execute(),
    );
  }

  /** Takes over the unfinished runs of dead processes: of one rule, or of all. Resolves with their ids. */
  async adopt(rule?: string): Promise<string[]> {
    const unfinished = { finished_at: null, ...(rule !== undefined && { rule }) };
    const others = await this.database.read((db) =>
      db
        .selectFrom('runs')
        .select('owner')
        .distinct()
        .where((eb) => eb.and(unfinished))
        .execute(),
    );
    const dead = others.map(({ owner }) => owner).filter((owner) => !this.owners.isAlive(owner));
    if (dead.length === 0) return [];
    this.owners.enrol();
    return this.database.write(async (db) => {
      const adopted = await db
        .updateTable('runs')
        .set({ owner: this.owners.self })
        .where('owner', 'in', dead)
        .where((eb) => eb.and(unfinished))
        .returning(['id', 'status'])
        .execute();
      for (const { id } of adopted.filter(({ status }) => status === 'running')) {
        await db.updateTable('runs').set({ status: 'queued' }).where('id', '=', id).execute();
        await db
          .updateTable('run_steps')
          .set({ status: 'interrupted' })
          .where('run', '=', id)
          .where('status', '=', 'running')
          .execute();
      }
      return adopted.map(({ id }) => id);
    });
  }

  /** Ends the wait for a retry: of one run, or of all of ours whose rules are not paused. */
  async hurry(id?: string): Promise<void> {
    await this.database.write((db) =>
      db
        .updateTable('runs')
        .set({ due_at: 0 })
        .where((eb) =>
          id === undefined
            ? eb
                .and({ owner: this.owners.self, status: 'waiting' as const, finished_at: null })
                .and('rule', 'not in', PAUSED_RULES)
            : eb('id', '=', id),
        )
        .execute(),
    );
  }

  /** Notes that someone is now waiting for these runs, so that they start at once and do not linger over retries. */
  async attend(ids: readonly string[]): Promise<void> {
    await this.database.write(async (db) => {
      for (const id of ids) {
        const { event } = await db
          .selectFrom('run_events')
          .select('event')
          .where('run', '=', id)
          .executeTakeFirstOrThrow();
        const attended = JSON.stringify({ ...(JSON.parse(event) as RunEvent), attended: true });
        await db.updateTable('run_events').set({ event: attended }).where('run', '=', id).execute();
        await db.updateTable('runs').set({ due_at: 0 }).where('id', '=', id).execute();
      }
    });
  }

  /** Asks the owners of unfinished runs to cancel them. */
  async cancel(ids: readonly string[], reason: string): Promise<void> {
    await this.database.write(async (db) => {
      for (const id of ids) {
        await db
          .updateTable('runs')
          .set({ cancel_reason: reason, due_at: 0 })
          .where((eb) => eb.and({ id, finished_at: null }))
          .execute();
      }
    });
  }

  /** Notes that a run goes on under a changed rule. */
  changeVersion(id: string, rule: Pick<Submission, 'version' | 'definition'>): Promise<void> {
    return this.database.write(async (db) => {
      await keepVersion(db, rule);
      await db
        .updateTable('runs')
        .set({ version: rule.version, position: null, checkpoint: null })
        .where('id', '=', id)
        .execute();
      // The changed rule may have another destination.
      await db
        .updateTable('run_files')
        .set({ made: null })
        .where('run', '=', id)
        .where('step', '!=', 'after')
        .execute();
    });
  }

  async savePosition(id: string, position: string, checkpoint?: string): Promise<void> {
    await this.database.write((db) =>
      db.updateTable('runs').set({ position, checkpoint }).where('id', '=', id).execute(),
    );
  }

  /** Hands a run back: to wait for a retry if there is an error, or else for the next start. */
  postpone(
    { id, rule }: Pick<ClaimedRun, 'id' | 'rule'>,
    retry?: { due: number; error: Failure; held?: string },
  ): Promise<void> {
    const change = retry
      ? ({
          status: 'waiting',
          due_at: retry.due,
          error: toJson(retry.error),
          held: retry.held ?? null,
        } as const)
      : ({ status: 'queued' } as const);
    return this.database.write(async (db) => {
      const pause = (await isPaused(db, rule)) && { due_at: NEVER };
      await db
        .updateTable('runs')
        .set({ ...change, ...pause, ...(await this.totals(db, id)) })
        .where((eb) => eb.and({ id, finished_at: null }))
        .execute();
      // A request to cancel that came in the last moment must not sit out the wait.
      await db
        .updateTable('runs')
        .set({ due_at: 0 })
        .where('id', '=', id)
        .where('cancel_reason', 'is not', null)
        .execute();
    });
  }

  /** With `forGood`, the files that it still holds are not offered again. `followers` are stored with it. */
  finish(
    id: string,
    status: EndStatus,
    details: { error?: Failure; note?: string; forGood?: boolean },
    followers: readonly Submission[] = [],
  ): Promise<void> {
    return this.database.write(async (db) => {
      const ending = {
        status,
        finished_at: Date.now(),
        error: toJson(details.error),
        note: details.note ?? null,
        position: null,
        ...((status === 'succeeded' || status === 'skipped') && { checkpoint: null }),
      };
      await db
        .updateTable('runs')
        .set({ ...ending, ...(await this.totals(db, id)) })
        .where('id', '=', id)
        .execute();
      await (details.forGood ? giveUpTaken : releaseTaken)(db, id);
      for (const follower of followers) await this.intake.take(db, follower);
    });
  }

  /** Whether a run is unfinished, or one that is has files in its work folder. */
  async needsWorkFolder(id: string): Promise<boolean> {
    const user = await this.database.read((db) =>
      db
        .selectFrom('runs')
        .select('id')
        .where('id', 'in', sql<string>`(SELECT ${id} UNION SELECT run FROM borrowings WHERE lender = ${id})`)
        .where(sql<boolean>`+finished_at IS NULL`)
        .executeTakeFirst(),
    );
    return user !== undefined;
  }

  private async totals(db: Db, run: string): Promise<{ files: number; bytes: number }> {
    const { files, bytes } = await db
      .selectFrom('run_files')
      .select(({ fn }) => [
        fn.countAll<number>().filterWhere('outcome', 'in', ['copied', 'moved']).as('files'),
        fn.sum<number | null>('bytes').as('bytes'),
      ])
      .where('run', '=', run)
      .where('step', '!=', 'after')
      .executeTakeFirstOrThrow();
    return { files, bytes: bytes ?? 0 };
  }
}
