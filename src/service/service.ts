import { readdir, rm, stat } from 'node:fs/promises';
import { join } from 'node:path';
import type { Logger } from 'pino';
import { classified, TowlineError } from '../errors/error.js';
import { formatProblem } from '../rules/mistake.js';
import type { RuleSet } from '../rules/rule.js';
import { Runner } from '../runs/runner.js';
import { workFolderOf } from '../runs/step.js';
import type { RunObserver } from '../runs/workshop.js';
import { waitForLock, type Unlock } from '../store/file-lock.js';
import { makePrivateFolder } from '../store/folder.js';
import type { Store } from '../store/store.js';
import { count, formatDuration } from '../text/format.js';
import { sharedController, sleep } from '../time/abort.js';
import { FeedKeeper } from './feed-keeper.js';
import { fileStamp, followFile } from './file-changes.js';
import type { Home } from './home.js';
import { LiveTriggers } from './live-triggers.js';
import { loggingObserver } from './server-log.js';
import { VOCABULARY } from './vocabulary.js';
import { workshopFor } from './workshop.js';

const SWEEP_MS = 10 * 60_000;
const SCRATCH_MS = 6 * 3_600_000;

export interface ServiceHealth {
  readonly status: 'ok' | 'degraded';
  readonly rule_file: 'ok' | 'broken';
  readonly rules: number;
  readonly troubled_rules: number;
}

/** The running server: triggers, runs, and the reloading of the rule file. */
export class Service {
  private readonly runner: Runner;
  private readonly triggers: LiveTriggers;
  private readonly feeds: FeedKeeper;
  private readonly observer: RunObserver;
  private readonly stopping = sharedController();
  private chores: Promise<unknown> = Promise.resolve();
  private fileIsBroken = false;

  private constructor(
    readonly home: Home,
    private readonly store: Store,
    public ruleSet: RuleSet,
    private readonly log: Logger,
    private readonly unlock: Unlock,
  ) {
    this.observer = loggingObserver(log, home.secrets);
    this.runner = new Runner(
      store,
      workshopFor(home, () => this.ruleSet, store, this.observer),
    );
    this.triggers = new LiveTriggers(home, store, this.runner, log);
    this.feeds = new FeedKeeper(home, () => this.ruleSet, log);
  }

  /** Claims the data folder, and starts nothing yet. */
  static async open(home: Home, ruleSet: RuleSet, log: Logger): Promise<Service> {
    makePrivateFolder(home.dataFolder);
    const unlock = await waitForLock(join(home.dataFolder, 'server.lock'), 500);
    if (!unlock) {
      throw new TowlineError(
        'data-folder',
        `Another Towline server is already running on ${home.dataFolder}`,
        {
          cure: 'Stop it first, or give this one a data folder of its own with --data.',
        },
      );
    }
    return new Service(home, await home.store(), ruleSet, log, unlock);
  }

  get health(): ServiceHealth {
    const troubled = this.triggers.troubled;
    const status = this.fileIsBroken || troubled > 0 || this.feeds.faults.size > 0 ? 'degraded' : 'ok';
    return {
      status,
      rule_file: this.fileIsBroken ? 'broken' : 'ok',
      rules: this.ruleSet.rules.size,
      troubled_rules: troubled,
    };
  }

  /** `stamp` is that of the rule file before it was read. */
  async start(stamp: string): Promise<void> {
    const { home, store } = this;
    const { signal } = this.stopping;
    const unfinished = await store.queue.adopt();
    if (unfinished.length > 0) this.log.info(`Going on with ${count(unfinished.length, 'unfinished run')}.`);
    await this.apply(this.ruleSet);
    this.runner.start({});
    const guarded = (work: () => Promise<void>) => (): Promise<void> =>
      work().catch((error: unknown) => this.observer.fault(error));
    this.chores = Promise.all([
      followFile(
        home.file,
        stamp,
        signal,
        guarded(() => this.reload()),
      ),
      followFile(
        home.trusted.path,
        await fileStamp(home.trusted.path),
        signal,
        guarded(() => this.tryFailedAgain()),
      ),
      this.repeat(guarded(() => this.sweep())),
      this.feeds.run(signal),
    ]);
  }

  /** Lets the runs under way finish, for `drain` at most or until `impatient` fires. */
  async stop(drain: number, impatient: AbortSignal): Promise<void> {
    this.stopping.abort(new TowlineError('interrupted', 'Towline is stopping'));
    if (this.runner.running > 0)
      this.log.info(
        `Stopping: waiting up to ${formatDuration(drain)} for ${count(this.runner.running, 'run')}.`,
      );
    const drained = this.runner.stop(drain, impatient);
    await this.chores;
    await this.triggers.stopAll();
    await drained;
    this.unlock();
  }

  private async apply(ruleSet: RuleSet): Promise<void> {
    this.ruleSet = ruleSet;
    this.home.engine.configure(ruleSet.limits);
    await this.triggers.apply(ruleSet);
  }

  private async reload(): Promise<void> {
    const { home, log } = this;
    let complaints: string[];
    try {
      const { ruleSet, problems } = await home.load(VOCABULARY);
      complaints = problems.filter(({ severity }) => severity === 'error').map(formatProblem);
      if (complaints.length === 0) {
        for (const warning of problems)
          log.warn({ problems: [formatProblem(warning)] }, 'The rule file has a warning.');
        await this.apply(ruleSet);
        await this.tryFailedAgain();
      }
    } catch (error) {
      complaints = [classified(error).message];
    }
    this.fileIsBroken = complaints.length > 0;
    if (this.fileIsBroken)
      log.error(
        { problems: complaints },
        `${home.file} has ${count(complaints.length, 'mistake')}. The last good rules stay active.`,
      );
    else log.info(`Reloaded ${home.file}: ${count(this.ruleSet.rules.size, 'rule')}.`);
  }

  /** After a change of the rules or of what is trusted, failures need not sit out their waits. */
  private async tryFailedAgain(): Promise<void> {
    this.triggers.offerFailed();
    await this.store.queue.hurry();
    this.runner.lookAt(0);
  }

  private async repeat(chore: () => Promise<void>): Promise<void> {
    const { signal } = this.stopping;
    while (!signal.aborted) {
      await chore();
      await sleep(SWEEP_MS, signal).catch(() => undefined);
    }
  }

  /** Clears away what crashes and abandoned transfers have left. */
  private async sweep(): Promise<void> {
    const { home, log } = this;
    for (const id of await readdir(workFolderOf(home.dataFolder, '')).catch(() => [])) {
      const path = workFolderOf(home.dataFolder, id);
      // Scratch files belong to no run, and may be in use by a command.
      const isLeft = id.startsWith('scratch-')
        ? Date.now() - ((await stat(path).catch(() => undefined))?.ctimeMs ?? 0) > SCRATCH_MS
        : (await this.store.history.summary(id))?.finished !== null;
      if (isLeft) await rm(path, { recursive: true, force: true });
    }
    const tell = (message: string): void => log.info(home.secrets.mask(message));
    await home.engine.sweep((id) => this.ruleSet.sites.byId(id), {
      signal: this.stopping.signal,
      trace: () => undefined,
      inform: tell,
      warn: tell,
    });
  }
}
