import { createHash } from 'node:crypto';
import { rm, utimes } from 'node:fs/promises';
import { setTimeout as pause } from 'node:timers/promises';
import { writeChunks, type ByteChunks } from '../../archive/streams.js';
import type { EngineClient } from '../../engine/engine.js';
import { Filter, globMatcher, hasWildcards, isInternalName, TRASH_NAME } from '../../engine/filter.js';
import {
  baseName,
  describePlace,
  foldCase,
  isLocal,
  joinPath,
  parentPath,
  type Entry,
} from '../../engine/place.js';
import { hasCode, TowlineError } from '../../errors/error.js';
import { configError } from '../../rules/config-error.js';
import type { RuleSet } from '../../rules/rule.js';
import { dryRun } from '../../runs/run-environment.js';
import type { Runner } from '../../runs/runner.js';
import { makePrivateFolder, newScratchPath } from '../../store/data-folder.js';
import type { SubmitResult } from '../../store/runs/enqueue-run.js';
import type { RunDetail, RunSummary } from '../../store/runs/records.js';
import type { Store } from '../../store/store.js';
import { decodeForEditing, type EditableText } from '../../text/editable-text.js';
import { formatBytes, formatTime } from '../../text/format.js';
import type { Instance } from '../instance.js';
import { createRunEnvironment } from '../run-environment.js';
import { hashDeletions, readOnlyTriggerState } from '../runs/manual-run.js';
import { SILENT_OBSERVER } from '../runs/run-service.js';
import { BROWSER_RULE, parseAdHocRule } from '../runs/ad-hoc-rule.js';
import { childBrowserPath, escapeRulePath, BrowserRoots, type BrowserPath } from './browser-roots.js';
import { findFolderDifferences, type FolderDifference } from './compare-folders.js';
import { ChangePlanner, type BrowserChange, type ChangePlan, type StepValue } from './plan-change.js';

/** The parts of the daemon that the file browser uses. Each reload replaces `ruleSet`, so do not cache it. */
export interface FileBrowserDependencies {
  readonly instance: Instance;
  readonly ruleSet: RuleSet;
  readonly store: Store;
  readonly runner: Pick<Runner, 'submit' | 'schedulePoll'>;
}

export const MAX_EDITABLE_BYTES = 2 * 1024 * 1024;
const MAX_SEARCH_RESULTS = 1000;
/**
 * How long an HTTP request waits for the run that it started. Most runs finish within this time, so the response
 * can include the result.
 */
const RUN_WAIT_MS = 2000;

/** How far in the past a requested start time may be. The user picks times only to the minute. */
const PAST_TIME_TOLERANCE_MS = 120_000;

/**
 * The result of asking the file browser to change files. Contains either the run that was started and its steps, or
 * the names of existing files that prevented the run from starting.
 */
export interface BrowserChangeResult {
  readonly run: RunSummary | null;
  readonly steps: StepValue[];
  readonly clashes: string[];
}

const versionOfBytes = (bytes: Buffer): string => createHash('sha256').update(bytes).digest('base64url');

/** Serves one request from the dashboard's file browser. Every change to files is executed as a run. */
export class FileBrowser {
  readonly roots: BrowserRoots;
  private readonly engine: EngineClient;

  constructor(
    private readonly daemon: FileBrowserDependencies,
    private readonly signal: AbortSignal,
  ) {
    const { instance, ruleSet } = daemon;
    const silent = (): void => undefined;
    this.roots = new BrowserRoots(instance, ruleSet);
    // A user is waiting for the response, so these operations get a higher priority than the rules' transfers.
    this.engine = this.roots.sandbox.wrapClient(
      instance.engine.client(
        { owner: BROWSER_RULE, priority: 101 },
        { signal, trace: silent, inform: silent, warn: silent },
      ),
    );
  }

  async list(browserPath: BrowserPath): Promise<{ entries: Entry[]; gaps: string[]; parent: string | null }> {
    const place = this.roots.toPlace(browserPath);
    const { entries, gaps } = await this.engine.list(place).catch((error: unknown) => {
      // In a bucket, the folder that is on show is gone once its last file has been deleted.
      if (!place.site.s3 || !hasCode(error, 'not-found')) throw error;
      return { entries: [], gaps: [] };
    });
    const isTop = browserPath.path === '' || browserPath.path === '/';
    const realPath =
      isTop && !isLocal(place)
        ? await this.engine.realPlace(place).then(
            ({ path }) => path,
            () => '/',
          )
        : '/';
    const parent = !isTop
      ? parentPath(browserPath.path)
      : realPath === '/' || realPath === '/~'
        ? null
        : parentPath(realPath);
    return {
      entries: entries.filter(({ name }) => !isInternalName(name) || name === TRASH_NAME),
      gaps,
      parent,
    };
  }

  /**
   * Searches a folder recursively by substring or wildcard. Each result's `name` is its path relative to the
   * folder.
   */
  async search(browserPath: BrowserPath, query: string): Promise<{ entries: Entry[]; gaps: string[] }> {
    const matchesName = hasWildcards(query)
      ? globMatcher(query, true)
      : (name: string) => foldCase(name).includes(foldCase(query));
    const matchesPath = (path: string): boolean => matchesName(baseName(path));
    const { files, folders, gaps } = await this.engine.walk(this.roots.toPlace(browserPath), {
      filter: new Filter(),
      links: 'keep',
      only: matchesPath,
      skip: ({ path }) => path === this.daemon.instance.dataFolder,
    });
    const entries = [
      ...[...folders].filter(matchesPath).map((name): Entry => ({ name, type: 'directory', precision: 1 })),
      ...Array.from(files, ([name, entry]) => ({ ...entry, name })),
    ];
    return {
      entries: entries.slice(0, MAX_SEARCH_RESULTS),
      gaps:
        entries.length > MAX_SEARCH_RESULTS
          ? [`Only ${MAX_SEARCH_RESULTS} of ${entries.length} are shown`, ...gaps]
          : gaps,
    };
  }

  compare(here: BrowserPath, there: BrowserPath): Promise<FolderDifference[]> {
    const roots = { source: this.roots.toPlace(here), destination: this.roots.toPlace(there) };
    return findFolderDifferences(roots, this.engine, this.daemon.instance);
  }

  async read<T>(
    browserPath: BrowserPath,
    consume: (entry: Entry, chunks: AsyncIterable<Buffer>) => Promise<T>,
  ): Promise<T> {
    const place = this.roots.toPlace(browserPath);
    await this.roots.sandbox.assertAllowed(place);
    const entry = await this.engine.stat(place);
    if (entry?.type !== 'file')
      throw new TowlineError('not-found', `${describePlace(place)} is not there, or is not a file`);
    return this.engine.read(place, entry, (chunks) => consume(entry, chunks));
  }

  async readText(browserPath: BrowserPath): Promise<EditableText & { version: string }> {
    const bytes = await this.read(browserPath, async ({ size = 0 }, chunks) => {
      const parts: Buffer[] = [];
      let length = 0;
      for await (const chunk of size > MAX_EDITABLE_BYTES ? [] : chunks)
        if (parts.push(Buffer.from(chunk)) && (length += chunk.length) > MAX_EDITABLE_BYTES) break;
      if (Math.max(size, length) > MAX_EDITABLE_BYTES)
        throw new TowlineError(
          'too-large',
          `Files of over ${formatBytes(MAX_EDITABLE_BYTES)} are not edited here`,
          { cure: 'Download it.' },
        );
      return Buffer.concat(parts);
    });
    const text = decodeForEditing(bytes);
    if (!text) throw new TowlineError('unsupported', 'This is not a text file', { cure: 'Download it.' });
    return { ...text, version: versionOfBytes(bytes) };
  }

  /**
   * Saves an edited text file and resolves with its new version. Throws if the file has changed since `version`.
   * Without a `version`, it overwrites the file unconditionally.
   */
  async saveText(browserPath: BrowserPath, text: string, version: string | undefined): Promise<string> {
    const current = await this.readText(browserPath).catch((error: unknown) => {
      if (!hasCode(error, 'not-found')) throw error;
      return { ...(decodeForEditing(Buffer.alloc(0)) as EditableText), version: '' };
    });
    if (version !== undefined && version !== current.version)
      throw new TowlineError(
        'conflict',
        `The file has ${current.version ? 'changed on' : 'gone from'} the server since you opened it`,
        {
          cure: 'Copy your changes and open it again, or save over the other version.',
        },
      );
    const bytes = current.save(text);
    if (!bytes)
      throw configError(
        `The text has characters that the file's encoding, ${current.encoding}, cannot hold`,
        'Take them out.',
      );
    const { run } = await this.upload(
      { root: browserPath.root, path: parentPath(browserPath.path) },
      baseName(browserPath.path),
      [bytes],
      { overwrite: 'always', verb: 'edit', timeoutMs: Infinity },
    );
    if (run?.status !== 'succeeded')
      throw new TowlineError(run?.error?.code ?? 'canceled', run?.error?.message ?? 'Saving was canceled', {
        cure: run?.error?.cure,
      });
    return versionOfBytes(bytes);
  }

  /**
   * Uploads content from the user. The content is first written to a scratch folder in the data folder, so that a
   * normal run can transfer it.
   */
  async upload(
    folder: BrowserPath,
    name: string,
    content: ByteChunks,
    {
      overwrite,
      verb = 'upload',
      timeoutMs = RUN_WAIT_MS,
      modified,
    }: { overwrite: string; verb?: string; timeoutMs?: number; modified?: number },
  ): Promise<BrowserChangeResult> {
    const staging = newScratchPath(this.daemon.instance.dataFolder);
    await this.roots.sandbox.assertAllowed(this.roots.toPlace(childBrowserPath(folder, name)));
    try {
      makePrivateFolder(staging);
      await writeChunks(joinPath(staging, name), content, this.signal);
      if (modified !== undefined) await utimes(joinPath(staging, name), new Date(), new Date(modified));
      const steps = [
        {
          upload: {
            from: escapeRulePath(joinPath(staging, name)),
            to: this.roots.toRuleLocation(folder, false),
            overwrite,
          },
        },
      ];
      return {
        run: await this.submitAndWait(
          { cause: `${verb} ${name}`, steps },
          { borrows: [baseName(staging)], timeoutMs },
        ),
        steps: [],
        clashes: [],
      };
    } catch (error) {
      await rm(staging, { recursive: true, force: true });
      throw error;
    }
  }

  /**
   * Starts a run for the change, now or at time `at`. If `previewHash` is given, throws unless the change would
   * delete exactly the files that the preview showed.
   */
  async startChange(
    change: BrowserChange,
    at: number | undefined,
    previewHash?: string,
  ): Promise<BrowserChangeResult> {
    if (at !== undefined && at < Date.now() - PAST_TIME_TOLERANCE_MS)
      throw configError('That time has passed', 'Choose a later one.');
    if (previewHash !== undefined && previewHash !== hashDeletions([await this.preview(change)]))
      throw new TowlineError('conflict', 'Other files would be deleted now than the preview showed', {
        cure: 'Look at the new preview.',
      });
    const { clashes = [], ...plan } = await new ChangePlanner(this.roots, this.engine).plan(change);
    return clashes.length > 0
      ? { run: null, steps: [], clashes }
      : { run: await this.submitAndWait(plan, { at }), steps: plan.steps, clashes };
  }

  async preview(change: BrowserChange): Promise<RunDetail> {
    const { instance, ruleSet } = this.daemon;
    const { cause, steps } = await new ChangePlanner(this.roots, this.engine).plan(change);
    const runEnvironment = createRunEnvironment(
      instance,
      () => ruleSet,
      readOnlyTriggerState(this.daemon.store),
      SILENT_OBSERVER,
    );
    return dryRun(
      runEnvironment,
      parseAdHocRule(instance, ruleSet, { do: steps }),
      { event: { trigger: 'browser', cause, time: Date.now(), attended: true, force: true } },
      this.signal,
    );
  }

  private async submitAndWait(
    { cause, steps }: ChangePlan,
    { at, borrows, timeoutMs = RUN_WAIT_MS }: { at?: number; borrows?: string[]; timeoutMs?: number },
  ): Promise<RunSummary> {
    const { instance, ruleSet, runner, store } = this.daemon;
    // Disable retries for an immediate run, because the user is waiting and should see a failure at once.
    const ownRule = { do: steps, ...(at === undefined && { retry: '0' }) };
    const event = {
      trigger: 'browser',
      cause: at === undefined ? cause : `${cause}, at ${formatTime(at)}`,
      time: at ?? Date.now(),
      asked: true,
      ownRule,
      borrows,
    };
    const { id } = (await runner.submit(parseAdHocRule(instance, ruleSet, ownRule), {
      event,
      overlap: 'parallel',
      notBefore: at,
    })) as SubmitResult;
    runner.schedulePoll(0);
    for (const end = performance.now() + (at === undefined ? timeoutMs : 0); ; await pause(25)) {
      const run = (await store.history.summary(id)) as RunSummary;
      if (run.finished !== null || run.status === 'waiting' || performance.now() > end || this.signal.aborted)
        return run;
    }
  }
}
