import { WakeableSleep } from '../../async/wakeable-sleep.js';
import { describePlace, placeInside, isLocal, pathWithin, placeKey } from '../../engine/place.js';
import { toTowlineError, TowlineError } from '../../errors/error.js';
import { convertField, objectOf, timerDuration } from '../../rules/schema/fields.js';
import { formatDuration } from '../../text/format.js';
import { finishInboxRun } from '../inbox/after-run.js';
import { Inbox } from '../inbox/inbox.js';
import { submitSettled } from '../inbox/manual-scan.js';
import { inboxFolderKey, inboxFields, createInboxOptions, type InboxOptions } from '../inbox/options.js';
import { markOwnFileSeen } from '../inbox/own-files.js';
import type { RunningTrigger, Trigger, TriggerContext } from '../trigger.js';

interface PollOptions extends InboxOptions {
  readonly every: number;
}

const MIN_SLEEP_MS = 20;

function createInbox(options: PollOptions, context: TriggerContext): Inbox {
  return new Inbox(options, context, {
    async stat(relative) {
      const entry = await context.engine.stat(placeInside(options.folder, relative));
      return entry?.type === 'file' ? entry : undefined;
    },
  });
}

/** Lists the folder and updates the inbox. Returns the reasons, if any, why the listing may be incomplete. */
async function scanFolder(
  { folder }: PollOptions,
  { engine }: TriggerContext,
  inbox: Inbox,
  resubmitFailed: boolean,
): Promise<string[]> {
  // In a bucket, a folder is gone whenever its last file has been taken.
  const type = (await engine.stat(folder))?.type ?? (folder.site.s3 && 'directory');
  if (type !== 'directory') {
    throw new TowlineError('not-found', `Cannot poll ${describePlace(folder)}: there is no such folder`);
  }
  const tree = await inbox.scan();
  await inbox.applyScan(tree, resubmitFailed);
  return tree.gaps;
}

/** Lists a folder at intervals. In between, it rechecks the files that may still be being written. */
class Poller implements RunningTrigger {
  readonly stopped: Promise<void>;
  private readonly inbox: Inbox;
  private nextScanAt = 0;
  private shouldResubmitFailed = true;
  private readonly sleeper: WakeableSleep;

  constructor(
    private readonly options: PollOptions,
    private readonly context: TriggerContext,
  ) {
    this.inbox = createInbox(options, context);
    this.sleeper = new WakeableSleep(context.engine.caller.signal);
    this.stopped = this.run(context.engine.caller.signal);
  }

  resubmitFailed(): void {
    [this.shouldResubmitFailed, this.nextScanAt] = [true, 0];
    this.sleeper.wake();
  }

  nextTime(): number {
    return Date.now() + Math.max(this.nextScanAt - performance.now(), 0);
  }

  private async run(signal: AbortSignal): Promise<void> {
    const isStopping = (): boolean => signal.aborted;
    while (!isStopping()) {
      let next: number;
      try {
        if (performance.now() >= this.nextScanAt) await this.scan();
        await this.inbox.submitReady();
        next = Math.min(this.nextScanAt, this.inbox.settling.nextDue);
      } catch (thrown) {
        const { message, cure } = toTowlineError(thrown);
        if (!isStopping()) this.context.report({ state: 'fault', message: `${message}. ${cure}` });
        next = this.nextScanAt = performance.now() + this.options.every;
      }
      await this.sleeper.sleep(Math.max(next - performance.now(), MIN_SLEEP_MS));
    }
  }

  private async scan(): Promise<void> {
    const { options, context, shouldResubmitFailed } = this;
    [this.shouldResubmitFailed, this.nextScanAt] = [false, performance.now() + options.every];
    const gaps = await scanFolder(options, context, this.inbox, shouldResubmitFailed).catch(
      (error: unknown) => {
        this.shouldResubmitFailed ||= shouldResubmitFailed;
        throw error;
      },
    );
    const message = gaps
      .slice(0, 3)
      .map((gap) => `Not every file can be taken. ${gap}.`)
      .join(' ');
    context.report({ state: gaps.length > 0 ? 'degraded' : 'ok', message });
  }
}

export const poll: Trigger<PollOptions> = {
  name: 'poll',
  summary: 'Runs once for each finished new or changed file in a folder on any site.',
  fileSupply: 'any',

  schema: (schemaContext) => {
    const path = schemaContext.location('fixed-target');
    const keys = objectOf({
      path: path.describe('The folder.'),
      every: timerDuration(100).prefault('1m').describe('How often to read it.'),
      ...inboxFields(schemaContext),
    });
    return convertField(keys, (given) => ({
      ...createInboxOptions('poll', given.path, given),
      every: given.every,
    }));
  },

  describe: ({ folder, every }) => `polls ${describePlace(folder)} every ${formatDuration(every)}`,
  start: (options, context) => new Poller(options, context),
  onRunEnd: finishInboxRun,
  stateKey: inboxFolderKey,
  inbox: (options) => options,
  isLocal: ({ folder }) => isLocal(folder),

  async submitPending(options, context) {
    const inbox = createInbox(options, context);
    await submitSettled(inbox, options, context, await scanFolder(options, context, inbox, true));
  },

  async onFileMade(options, { rule, place, entry: expectedEntry }, { seen, engine }) {
    const relative = pathWithin(placeKey(options.folder), placeKey(place));
    const entry =
      relative && options.filter.acceptsName(relative) && (expectedEntry ?? (await engine.stat(place)));
    if (entry)
      await markOwnFileSeen(seen, { rule: rule.name, folder: inboxFolderKey(options) }, relative, entry);
  },
};
