import { randomInt } from 'node:crypto';
import { isPaused } from './controls.js';
import type { Db } from './database.js';
import { NO_OWNER, type Owners } from './owners.js';
import type { RunEvent } from './records.js';
import { successorOf, takeOver, type Repeat } from './run-repeats.js';
import { NEVER } from './run-summary.js';
import { isStillOnOffer, markTaken, type Taking } from './seen-files.js';
import { readState, writeState, type StateChange } from './trigger-state.js';

export interface Submission {
  readonly rule: string;
  readonly version: string;
  readonly definition: () => string;
  readonly event: RunEvent;
  /** Null for a run that waits for no other. */
  readonly lane: string | null;
  /** What to do if the lane has an unfinished run. `decline` stores nothing, so the trigger can offer again. */
  readonly whenBusy: 'queue' | 'skip' | 'restart' | 'decline';
  readonly taking?: Taking;
  readonly state?: StateChange;
  readonly repeat?: Repeat;
  /** Why there is nothing to do. The run is only put on record. */
  readonly skip?: string;
  /** The sender's id of a webhook call, which makes one run however often it comes. */
  readonly delivery?: string;
  /** It comes even while its rule is paused, and then waits. */
  readonly heedsPause?: boolean;
  readonly notBefore?: number;
  /** In a cluster: only workers with this label may take it, or only those on this data folder. */
  readonly label?: string;
  readonly staysHere?: boolean;
}

export interface Submitted {
  readonly id: string;
  /** The run in its way, if any. */
  readonly behind?: string;
  /** The run was made when this delivery first came. */
  readonly isRepeat?: boolean;
}

const ID_SPACE = 36 ** 5;

/** Resolves with the last unfinished run in the lane. */
async function makeWay(
  db: Db,
  { rule, lane, whenBusy, event, taking }: Submission,
): Promise<string | undefined> {
  if (lane === null) return undefined;
  const inLane = { rule, lane, finished_at: null };
  const last = await db
    .selectFrom('runs')
    .select(['id', 'held'])
    .where((eb) => eb.and(inLane))
    .orderBy('seq', 'desc')
    .limit(1)
    .executeTakeFirst();
  // Neither a person nor a newer file should sit out an earlier run's backoff, and a held run looks again.
  if (last && (whenBusy === 'restart' || event.attended || event.asked || taking || last.held !== null)) {
    const cancel = whenBusy === 'restart' && { cancel_reason: 'a newer run took its place' };
    await db
      .updateTable('runs')
      .set({ due_at: 0, ...cancel })
      .where((eb) => eb.and(inLane))
      .execute();
  }
  return last?.id;
}

export async function keepVersion(
  db: Db,
  { version, definition }: Pick<Submission, 'version' | 'definition'>,
): Promise<void> {
  if (
    await db.selectFrom('rule_versions').select('version').where('version', '=', version).executeTakeFirst()
  )
    return;
  await db.insertInto('rule_versions').values({ version, text: definition() }).execute();
}

/** Turns events into stored runs, inside the caller's transaction. */
export class RunIntake {
  private counter = randomInt(ID_SPACE);

  constructor(private readonly owners: Owners) {}

  async take(db: Db, submission: Submission): Promise<Submitted | undefined> {
    const { rule, version, event, lane, whenBusy, taking, state, repeat, delivery } = submission;
    if (state && (await readState(db, rule, state.key)) !== state.from) return undefined;
    if (taking && !(await isStillOnOffer(db, taking))) return undefined;
    if (repeat && (await successorOf(db, repeat))) return undefined;
    const first =
      delivery === undefined
        ? undefined
        : await db
            .selectFrom('deliveries')
            .select('run')
            .where((eb) => eb.and({ rule, id: delivery }))
            .executeTakeFirst();
    if (first) return { id: first.run, isRepeat: true };
    const behind = await makeWay(db, submission);
    if (behind && whenBusy === 'decline') return undefined;

    const now = Date.now();
    const id = now.toString(36) + (this.counter++ % ID_SPACE).toString(36).padStart(5, '0');
    const note = behind && whenBusy === 'skip' ? `run ${behind} was still going` : submission.skip;
    const skipped = note && ({ status: 'skipped', finished_at: now, note } as const);
    const paused = submission.heedsPause && (await isPaused(db, rule)) && { due_at: NEVER, owner: NO_OWNER };
    const { trigger, cause } = event;
    const { self, node } = this.owners;
    const label = ((submission.staysHere || event.borrows?.length) && node) || (submission.label ?? null);
    await keepVersion(db, submission);
    await db
      .insertInto('runs')
      .values({
        id,
        rule,
        version,
        status: 'queued',
        trigger,
        cause,
        lane,
        label,
        owner: this.owners.keeps(label) ? self : NO_OWNER,
        attempt: 0,
        due_at: submission.notBefore ?? 0,
        created_at: now,
        files: 0,
        bytes: 0,
        ...paused,
        ...skipped,
      })
      .execute();
    await db
      .insertInto('run_events')
      .values({ run: id, event: JSON.stringify(event) })
      .execute();
    if (taking) await markTaken(db, taking, id);
    if (repeat) await takeOver(db, repeat, id);
    if (state) await writeState(db, rule, state.key, state.to);
    if (delivery !== undefined)
      await db.insertInto('deliveries').values({ rule, id: delivery, run: id, received_at: now }).execute();
    for (const lender of event.borrows ?? [])
      await db.insertInto('borrowings').values({ run: id, lender }).execute();
    return { id, behind };
  }
}
