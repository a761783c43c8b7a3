// Implements `towline site test --write`, which writes small test files to a site's folder and records what the
// server supports.
import { randomBytes } from 'node:crypto';
import { sleep } from '../../async/abort.js';
import { toTowlineError, isRefusal, TowlineError, unlessRefused } from '../../errors/error.js';
import type { ServerMemory } from '../protocols/capabilities.js';
import { joinPath, parentPath } from '../protocols/paths.js';
import type { CallContext, Session, WriteRequest } from '../protocols/session.js';
import type { Site } from '../protocols/site.js';
import { digestOf } from '../transfer/digest.js';
import { newPartialId } from '../transfer/partial/journal.js';
import { asidePath, partialPath, type PartialNaming } from '../transfer/partial/partial-names.js';
import { isPartialFileGone, checkPresence, catchRefusal } from '../transfer/partial/probes.js';
import {
  namingsToTry,
  takenByServerError,
  takesPartialFilesFact,
  uploadsAsFact,
  uploadsAsFinalInFact,
} from '../transfer/partial/upload-naming.js';

export const WRITE_STAGES = [
  'write',
  'takes files',
  'partial names',
  'rename',
  'times',
  'reading',
  'parallel files',
] as const;
/** A stage of the write test, by the name shown to the user. */
export type WriteStage = (typeof WRITE_STAGES)[number];

/** The site and folder to test, with the callbacks for getting a session and for reporting each stage's result. */
export interface WriteTestContext {
  readonly site: Site;
  readonly folder: string;
  readonly memory: ServerMemory;
  readonly caller: CallContext;
  readonly withSession: <T>(work: (session: Session) => Promise<T>) => Promise<T>;
  readonly note: (stage: WriteStage, detail: string, state?: 'ok' | 'warning') => void;
}

/**
 * How long to wait before checking that the test file still exists. Drop-box servers often take a file away shortly
 * after it is closed.
 */
const PICKUP_WAIT_MS = 1000;
const MAX_OPEN_FILES = 32;
const CONTENT = Buffer.from('Towline has written this file to test the server. It can be deleted.\n');
/**
 * The modification time to set on the test file. Any past time would do, but an even second can be stored exactly
 * by every file system.
 */
const TEST_TIME = Date.UTC(2020, 0, 2, 3, 4, 6);
const NAMING_DESCRIPTIONS: Record<PartialNaming, string> = {
  hidden: 'hidden names are accepted',
  filepart: 'hidden names are refused, so NAME.filepart is used',
  template: 'the `partial_name` is accepted',
  final: 'they are refused, so files are written under their final names',
};

/**
 * Writes, renames, reads and deletes a test file to learn what a server supports, and records the findings in its
 * `ServerMemory`.
 */
export class WriteTest {
  private readonly id = newPartialId();
  private readonly target: string;
  /** The current path of the test file, or undefined if it does not exist. */
  private path: string | undefined;
  /**
   * A copy of the caller's context that logs warnings at trace level. A warning from the protocol code, for example
   * that a modification time could not be set, would only repeat what the test reports anyway.
   */
  private readonly caller: CallContext;

  constructor(private readonly context: WriteTestContext) {
    this.target = joinPath(context.folder, `towline-test-${this.id}.txt`);
    this.caller = { ...context.caller, warn: context.caller.trace };
  }

  async run(): Promise<void> {
    const { site, memory, note } = this.context;
    try {
      const written = await this.writeTestFile();
      for (const fact of [...memory.values()])
        if (!fact.startsWith('no-') && fact !== 'reads-once') memory.delete(fact);
      if (await this.checkTakenByServer(written)) return;
      if (site.s3) note('partial names', 'not needed: an object appears whole');
      else
        note(
          'partial names',
          site.atomic ? NAMING_DESCRIPTIONS[written] : 'not used, because of `atomic: false`',
          written === 'final' && site.atomic ? 'warning' : 'ok',
        );
      const naming = await this.tryRename(written);
      this.rememberNaming(naming);
      await this.checkTime();
      await this.tryReading();
      await this.tryParallelFiles();
    } finally {
      await this.removeTestFile();
    }
  }

  private write(
    path: string,
    content: Buffer,
    request: Partial<WriteRequest> = {},
  ): Promise<number | undefined> {
    return this.context.withSession((session) =>
      session.write(path, [content], { offset: 0, size: content.length, ...request }, this.caller),
    );
  }

  private presence(path: string): ReturnType<typeof checkPresence> {
    return this.context.withSession((session) => checkPresence(session, path, this.caller));
  }

  /**
   * Uploads the test file, trying each style of temporary name in turn. Resolves with the first style that the
   * server accepts.
   */
  private async writeTestFile(): Promise<PartialNaming> {
    const { site, note, withSession } = this.context;
    let refusal: unknown;
    for (const naming of site.partialName ? ['template' as const] : namingsToTry(site)) {
      const path = partialPath({ site, path: this.target }, naming, this.id);
      if (parentPath(path) !== parentPath(this.target))
        await withSession((session) => unlessRefused(session.mkdir(parentPath(path), this.caller)));
      try {
        const size = await this.write(path, CONTENT, { modified: TEST_TIME });
        this.path = path;
        if (size !== undefined && size !== CONTENT.length)
          throw new TowlineError(
            'verify-failed',
            `The server reports ${size} bytes for a file of ${CONTENT.length}`,
          );
        if (size === undefined)
          note('write', 'a small file was written, but the server does not report its size', 'warning');
        else note('write', 'a small file was written, and has the right size');
        return naming;
      } catch (error) {
        if (!isRefusal(error) && toTowlineError(error).code !== 'bad-name') throw error;
        refusal = error;
      }
    }
    throw refusal;
  }

  private rememberNaming(naming: PartialNaming): void {
    const { site, folder, memory } = this.context;
    if (site.atomic)
      memory.add(naming === 'final' ? uploadsAsFinalInFact(site, folder) : uploadsAsFact(site, naming));
  }

  /**
   * Returns true if the server has removed the test file by itself, as servers that collect uploads do. Throws if
   * the server removed the file while the file still had its temporary name.
   */
  private async checkTakenByServer(naming: PartialNaming): Promise<boolean> {
    const { site, memory, note } = this.context;
    await sleep(PICKUP_WAIT_MS, this.caller.signal);
    const presence = await this.presence(this.path ?? '');
    const file = { id: this.id, path: this.path ?? '', target: this.target };
    if (!(await this.context.withSession((session) => isPartialFileGone(session, file, this.caller)))) {
      note(
        'takes files',
        presence === 'there' ? 'no: the file was still there after a second' : 'not that the account can see',
      );
      return false;
    }
    this.path = undefined;
    if (naming !== 'final') {
      memory.add(takesPartialFilesFact(site));
      throw takenByServerError(site, 'The server took the file away under its partial name');
    }
    this.rememberNaming(naming);
    note('takes files', 'yes, as soon as they are written, so nothing more can be tried');
    return true;
  }

  /**
   * Tests whether the test file can be renamed. If it can, resolves with `naming`, the style of temporary name that
   * was passed in. If renaming is refused, resolves with `final`, which means that uploads use no temporary name.
   */
  private async tryRename(naming: PartialNaming): Promise<PartialNaming> {
    const { note, withSession, site } = this.context;
    const [from = '', to] = [
      this.path,
      naming === 'final' ? this.target.replace(/\.txt$/, '-2.txt') : this.target,
    ];
    try {
      await withSession((session) => session.rename(from, to, this.caller));
    } catch (error) {
      if (!isRefusal(error)) throw error;
      const other = asidePath({ id: this.id, path: from, target: this.target });
      if (!(await withSession((session) => catchRefusal(session.rename(from, other, this.caller))))) {
        this.path = other;
        note('rename', 'works, though not to a name that ends in .txt');
        return naming;
      }
      note('rename', 'refused, so files are written under their final names', site.atomic ? 'warning' : 'ok');
      return 'final';
    }
    this.path = to;
    note('rename', 'works');
    return naming;
  }

  private async checkTime(): Promise<void> {
    const { note, withSession } = this.context;
    const entry = await withSession((session) => unlessRefused(session.stat(this.path ?? '', this.caller)));
    const origin = await withSession(
      async (session) => session.origin && unlessRefused(session.origin(this.path ?? '', this.caller)),
    );
    if (origin?.modified === TEST_TIME)
      note('times', "an object shows its upload's, and keeps its source's as metadata");
    else if (entry?.modified === undefined) note('times', 'not known: the server does not tell them');
    else if (Math.abs(entry.modified - TEST_TIME) < Math.max(entry.precision, 2000))
      note('times', 'are kept');
    else note('times', 'are not kept, so `overwrite: changed` sends each file every time', 'warning');
  }

  private async digest(path: string, start = 0): Promise<string | undefined> {
    return this.context.withSession((session) =>
      unlessRefused(digestOf(session.read(path, { start }, this.caller), 'sha256')),
    );
  }

  private async tryReading(): Promise<void> {
    const { note, memory } = this.context;
    const path = this.path ?? '';
    const first = await this.digest(path);
    if (first === undefined) return note('reading', 'the account may not read what it has written');
    if (first !== (await digestOf([CONTENT], 'sha256')))
      return note('reading', 'the file came back changed', 'warning');
    if ((await this.digest(path)) === undefined) {
      memory.add('reads-once');
      if ((await this.presence(path)) === 'gone') this.path = undefined;
      return note('reading', 'a file is handed out only once');
    }
    memory.add('reads-again');
    const ranges = await this.supportsRanges(path);
    if (ranges) memory.add('ranges');
    note(
      'reading',
      `files stay after they are read${ranges ? ', and large ones can go over several connections' : ''}`,
    );
  }

  /**
   * Tests whether one file can be open several times and be written in any order (the `ranges` capability). It
   * opens the file twice, writes two pieces out of order, and reads the result back.
   */
  private async supportsRanges(path: string): Promise<boolean> {
    const { capabilities } = await this.context.withSession((session) => Promise.resolve(session));
    if (capabilities.ranges || !capabilities.confirmsWrites) return false;
    const [second, third] = [randomBytes(40_000), randomBytes(40_000)];
    try {
      await this.context.withSession(async (session) => {
        const write = (offset: number, chunks: AsyncIterable<Buffer> | Buffer[]): Promise<unknown> =>
          session.write(path, chunks, { offset }, this.caller);
        const afterThird = async function* (): AsyncIterable<Buffer> {
          await write(CONTENT.length + second.length, [third]);
          yield second;
        };
        await write(CONTENT.length, afterThird());
      });
    } catch {
      return false;
    }
    return (await this.digest(path)) === (await digestOf([CONTENT, second, third], 'sha256'));
  }

  /** Measures how many files may be open at once, by opening the test file repeatedly without closing it. */
  private async tryParallelFiles(): Promise<void> {
    const { note, memory, withSession, site } = this.context;
    await withSession(async (session) => {
      if (session.capabilities.manyOpenFiles)
        return note('parallel files', `as many as the site's ${site.connections} connections carry`);
      if (!memory.has('reads-again'))
        return note('parallel files', 'not tried; runs start with a few, and find the limit');
      const readers: AsyncIterator<Buffer>[] = [];
      try {
        while (readers.length < MAX_OPEN_FILES) {
          const reader = session.read(this.path ?? '', { start: 0 }, this.caller)[Symbol.asyncIterator]();
          if (!(await unlessRefused(reader.next()))) break;
          readers.push(reader);
        }
      } finally {
        await Promise.allSettled(readers.map(async (reader) => reader.return?.()));
      }
      const maxOpen = Math.max(readers.length, 1);
      if (maxOpen < MAX_OPEN_FILES) memory.add(`open-files ${maxOpen}`);
      note(
        'parallel files',
        maxOpen < MAX_OPEN_FILES ? `at most ${maxOpen} open at once` : `${maxOpen} or more open at once`,
      );
    });
  }

  private async removeTestFile(): Promise<void> {
    const { path, context } = this;
    if (path === undefined) return;
    await context
      .withSession((session) => session.remove(path, this.caller))
      .catch(() => context.caller.warn(`The test file ${path} could not be deleted again.`));
  }
}
