// Implements `towline site test`, which checks a site stage by stage and reports the result of each stage.
import { lookup } from 'node:dns/promises';
import { toTowlineError, hasCode, isRefusal, TowlineError, unlessRefused } from '../../errors/error.js';
import { fromSystemError } from '../../errors/system.js';
import { formatCount, formatDuration } from '../../text/format.js';
import type { ServerMemory } from '../protocols/capabilities.js';
import { joinPath } from '../protocols/paths.js';
import { PROTOCOLS } from '../protocols/registry.js';
import type { CallContext, Quirk, Session, SessionOptions } from '../protocols/session.js';
import type { Site } from '../protocols/site.js';
import type { TrustStore } from '../protocols/trust.js';
import { newPartialId } from '../transfer/partial/journal.js';
import { hiddenPath } from '../transfer/partial/partial-names.js';
import {
  takesPartialFilesFact,
  uploadsAsFact,
  uploadsAsFinalInFact,
} from '../transfer/partial/upload-naming.js';
import { WRITE_STAGES, WriteTest } from './write-test.js';

const STAGES = [
  'name',
  'connect',
  'encryption',
  'login',
  'data',
  'features',
  ...WRITE_STAGES,
  'clock',
] as const;
type Stage = (typeof STAGES)[number];

/** The outcome of one stage of a site test. */
export interface StageResult {
  readonly stage: Stage;
  readonly state: 'ok' | 'warning' | 'failed';
  readonly detail: string;
  readonly error?: TowlineError;
  /** The time since the previous stage ended, in milliseconds. */
  readonly duration: number;
}

/** What `testConnection` needs besides the site. */
export interface ConnectionTestOptions {
  readonly trust: TrustStore;
  readonly memory: ServerMemory;
  /** If true, the test also writes small files, and records what the server supports in `memory`. */
  readonly write: boolean;
}

/**
 * If the server's clock differs from ours by this much or more, comparing file times is unreliable, so the test
 * warns.
 */
const CLOCK_TOLERANCE = 90_000;

function describeLogin({ user, headers, s3 }: Site): string {
  if (s3?.accessKey) return `with the access key ${s3.accessKey}`;
  if (s3) return s3.profile ? `with the profile ${s3.profile}` : "with credentials from AWS's usual sources";
  if (user !== undefined) return `as ${user}`;
  return headers ? 'with its headers' : 'without a user name';
}

class ConnectionTest {
  readonly results: StageResult[] = [];
  private stageStartedAt = performance.now();
  /**
   * The server's deviations from the protocol that this test has seen. The set starts empty, because quirks
   * remembered from earlier connections could hide how the server behaves now.
   */
  private readonly quirks = new Set<Quirk>();
  private session: Session | undefined;

  constructor(
    private readonly site: Site,
    private readonly options: ConnectionTestOptions,
    private readonly caller: CallContext,
  ) {}

  async run(): Promise<void> {
    const { site, caller } = this;
    const { memory, write } = this.options;
    const folder = site.root || (site.scheme.startsWith('http') ? '/' : '');
    try {
      await this.resolveName();
      const hasLogin = site.scheme.includes('ftp') || site.scheme === 's3';
      await this.withSession((session) =>
        hasLogin ? unlessRefused(session.stat(folder, caller)) : session.stat(folder, caller),
      );
      this.recordStage('login', describeLogin(site));
      await this.tryListing(folder);
      this.recordStage(
        'features',
        [...(this.session?.advertisedFeatures ?? []), ...this.quirks].join(', ') || 'none named',
      );
      if (write)
        await new WriteTest({
          ...{ site, folder, memory, caller },
          withSession: (work) => this.withSession(work),
          note: (...result) => this.recordStage(...result),
        }).run();
      await this.withSession((session) => this.compareClocks(session, folder));
    } catch (thrown) {
      const error = toTowlineError(thrown);
      const stages = STAGES.filter((stage) => write || !(WRITE_STAGES as readonly string[]).includes(stage));
      this.recordStage(
        stages.find((stage) => !this.hasResult(stage)) ?? 'clock',
        error.message,
        'failed',
        error,
      );
    } finally {
      await this.session?.close();
    }
  }

  private async tryListing(folder: string): Promise<void> {
    const { caller, options } = this;
    try {
      const { entries, gaps } = await this.withSession((session) => session.list(folder, caller));
      if (gaps.length > 0)
        this.recordStage(
          'data',
          gaps.join('; ') + (this.site.s3 ? '' : '. Try `listing`, `list_options` or `charset`'),
          'warning',
        );
      else if (entries.some(({ name }) => name.includes('\ufffd')))
        this.recordStage('data', 'some names are not UTF-8. Set `charset`', 'warning');
      else
        this.recordStage(
          'data',
          `listed ${formatCount(entries.length, 'name')} in ${folder || 'the login folder'}`,
        );
    } catch (thrown) {
      if (!isRefusal(thrown)) throw thrown;
      const error = toTowlineError(thrown);
      if (this.site.s3 && error.code === 'not-found')
        return this.recordStage('data', `no object is under ${folder} yet`);
      if (this.site.headers)
        return this.recordStage('data', `${error.message}. An API needs no listing`, 'warning');
      if (options.write) return this.recordStage('data', error.message, 'warning');
      const cure = `${error.cure} If the account may only write, test it with --write.`;
      throw error.code === 'not-found' ? error : new TowlineError(error.code, error.message, { cure });
    }
  }

  private hasResult(stage: Stage): boolean {
    return this.results.some((result) => result.stage === stage);
  }

  private recordStage(
    stage: Stage,
    detail: string,
    state: StageResult['state'] = 'ok',
    error?: TowlineError,
  ): void {
    if (this.hasResult(stage)) return;
    const now = performance.now();
    this.results.push({ stage, state, detail, error, duration: Math.round(now - this.stageStartedAt) });
    this.stageStartedAt = now;
    if (stage === 'connect' && !error && ['ftp', 'http'].includes(this.site.scheme))
      this.recordStage('encryption', 'none: passwords and files can be read on the way', 'warning');
    if (stage === 'connect' && !error && this.site.s3?.endpoint?.startsWith('http:'))
      this.recordStage('encryption', 'none: files can be read on the way', 'warning');
  }

  private async resolveName(): Promise<void> {
    const { site } = this;
    if (site.scheme === 'local')
      return STAGES.slice(0, 3).forEach((stage) => this.recordStage(stage, 'a local folder'));
    const { host } = site.proxy ?? site.jump ?? site.ftp?.gateway ?? site;
    const addresses = await lookup(host, { all: true }).catch((error: unknown) =>
      Promise.reject(fromSystemError(error, `look up ${host}`, 'host-not-found')),
    );
    this.recordStage('name', `${host} is ${addresses.map(({ address }) => address).join(', ')}`);
  }

  private async withSession<T>(work: (session: Session) => Promise<T>): Promise<T> {
    const { site, options, quirks, caller } = this;
    const connectOptions: SessionOptions = {
      trust: options.trust,
      quirks,
      mayLogIn: () => Promise.resolve(),
      loggedIn: () => undefined,
      reached: (stage, detail) => this.recordStage(stage, detail),
    };
    for (let fallbacks = 0; ; fallbacks++) {
      try {
        if (!this.session || this.session.closed)
          this.session = await PROTOCOLS[site.scheme].connect(site, connectOptions, caller);
        return await work(this.session);
      } catch (error) {
        if (!hasCode(error, 'fallback') || fallbacks > 4) throw error;
      }
    }
  }

  /**
   * Reads the server's clock by creating an empty file and checking its modification time. FTP and SFTP have no
   * command for the time.
   */
  private async timeOfNewFile(session: Session, folder: string): Promise<number | undefined> {
    const { site, caller } = this;
    const { memory } = this.options;
    // Do not write the temporary file if Towline might be unable to delete it again. That risk exists if the server
    // is known to collect files that still have a temporary name, or to refuse temporary names.
    const shouldSkipProbe =
      memory.has(takesPartialFilesFact(site)) ||
      memory.has(uploadsAsFact(site, 'final')) ||
      memory.has(uploadsAsFinalInFact(site, folder));
    if (!site.atomic || shouldSkipProbe) return undefined;
    const probe = hiddenPath(joinPath(folder, 'clock'), newPartialId());
    try {
      await session.write(probe, [], { offset: 0 }, caller);
    } catch {
      return undefined;
    }
    const entry = await session.stat(probe, caller).catch(() => undefined);
    await session
      .remove(probe, caller)
      .catch(() => caller.warn(`The empty file ${probe} could not be deleted again.`));
    return entry?.modified;
  }

  private async compareClocks(session: Session, folder: string): Promise<void> {
    const time = await (session.clock?.(this.caller) ?? this.timeOfNewFile(session, folder));
    if (time === undefined) return this.recordStage('clock', 'not known, as no file could be written');
    const offset = time - Date.now();
    const description =
      Math.abs(offset) < 2000
        ? 'agrees with ours'
        : `${formatDuration(Math.abs(offset))} ${offset > 0 ? 'ahead of' : 'behind'} ours`;
    if (Math.abs(offset) < CLOCK_TOLERANCE) this.recordStage('clock', description);
    else if (this.site.s3) this.recordStage('clock', `${description}. S3 allows 15m`, 'warning');
    else this.recordStage('clock', `${description}. If that is its zone, set \`timezone\``, 'warning');
  }
}

/**
 * Tests a site, and returns one result for each stage up to the first that fails. Failures are returned, not
 * thrown.
 */
export async function testConnection(
  site: Site,
  options: ConnectionTestOptions,
  caller: CallContext,
): Promise<StageResult[]> {
  const test = new ConnectionTest(site, options, caller);
  await test.run();
  return test.results;
}
