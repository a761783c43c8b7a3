import { posix } from 'node:path';
import { classified, hasCode, TowlineError } from '../../../errors/error.js';
import { formatBytes } from '../../../text/format.js';
import { awaitedLater, Turns } from '../../../time/turns.js';
import { baseName, parentPath } from '../paths.js';
import type * as Protocol from '../session.js';
import type { Caller, Entry, Listing } from '../session.js';
import { describeSite } from '../site.js';
import type { Control } from './control.js';
import type { DataChannel } from './data.js';
import { serverHash } from './hashes.js';
import { formatTimeValue, parseFactsRow, parseListing, parseTimeValue } from './listing.js';
import {
  folderIn,
  isPositive,
  isUnknownCommand,
  quoteReply,
  refusal,
  type Reply,
  shownCommand,
  sizeIn,
} from './replies.js';

const LARGEST_LISTING = 128 * 1024 * 1024;
const TIMES_AT_ONCE = 500;
const UNTRACED = { trace: (): void => undefined };

const chmodCommand = (mode: number): string => `SITE CHMOD ${mode.toString(8).padStart(3, '0')}`;

function timeIn(reply: Reply): number | undefined {
  return reply.code === 213 ? parseTimeValue(reply.message.slice(4)) : undefined;
}

/** The entry in a reply to MLST, where a folder may call itself the current one. */
function factsIn(reply: Reply): Entry | undefined {
  const row = isPositive(reply) ? reply.message.split('\n')[1]?.replace(/^(250-)?\s*/, '') : undefined;
  return parseFactsRow(row?.replace(/\btype=[cp]dir;/i, 'type=dir;') ?? '') ?? undefined;
}

export class FtpSession implements Protocol.Session {
  private readonly renames = new Turns();
  private renameFailed = false;
  private sizeProven = false;

  constructor(
    private readonly control: Control,
    private readonly data: DataChannel,
    private readonly home: string,
    /** Undefined if the server would not say. */
    private readonly features: ReadonlyMap<string, string> | undefined,
  ) {}

  get closed(): boolean {
    return this.control.failure !== undefined;
  }

  /** Calls overlap and change the working folder, so every path is absolute. That also protects " a" and "-a". */
  private absolute(path: string): string {
    this.checkName(path, /\p{Cc}/u);
    return path.startsWith('/') ? path : posix.join(this.home, path || '.');
  }

  private async demand(command: string, path: string, doing: string, caller: Caller): Promise<void> {
    const [reply] = await this.control.send([`${command} ${this.absolute(path)}`], caller);
    if (!isPositive(reply)) throw refusal(reply, `${doing} ${this.absolute(path)}`, this.absolute(path));
  }

  async list(path: string, caller: Caller): Promise<Listing> {
    const { quirks } = this.control;
    const folder = this.absolute(path);
    const attempt = (command: string): Promise<Listing | TowlineError> =>
      this.listWith(command, folder, caller).catch((error: unknown) => {
        if (hasCode(error, 'unsupported', 'refused', 'not-found', 'permission-denied'))
          return classified(error);
        throw error;
      });

    const byFacts = this.features?.has('MLST') && !quirks.has('no-mlsd');
    const facts = byFacts ? await attempt('MLSD') : undefined;
    if (facts && 'entries' in facts) return facts;
    // Some servers take "-a" for a name, and list nothing.
    const listAll = async (): Promise<Listing | undefined> => {
      const all = quirks.has('no-list-all') ? undefined : await attempt('LIST -a');
      return all && 'entries' in all && all.entries.length + all.gaps.length > 0 ? all : undefined;
    };
    let listing = await listAll();
    if (!listing) {
      const plain = await this.listWith('LIST', folder, caller);
      // The first file may have come just now, and giving up "-a" for that would hide all dot files.
      listing = (plain.entries.length > 0 ? await listAll() : undefined) ?? plain;
      if (listing === plain && plain.entries.length > 0) quirks.add('no-list-all');
    }
    if (listing.entries.length > 0 && facts) quirks.add('no-mlsd');
    // ProFTPD refuses MLSD in an unreadable folder, and then lists it as empty.
    else if (facts && facts.code !== 'unsupported') throw facts;
    return listing;
  }

  private async listWith(command: string, folder: string, caller: Caller): Promise<Listing> {
    const doing = `list ${folder}`;
    const rows = this.data.receive({ command, folder, path: folder, doing }, caller);
    const chunks: Buffer[] = [];
    let next;
    for (let bytes = 0; !(next = await rows.next()).done;) {
      chunks.push(next.value);
      if ((bytes += next.value.length) <= LARGEST_LISTING) continue;
      const limit = formatBytes(LARGEST_LISTING);
      await rows.throw(
        new TowlineError('listing-incomplete', `Cannot ${doing}: the listing is over ${limit}`),
      );
    }
    const closing = next.value;
    // vsftpd and Pure-FTPd report an unreadable folder, or a listing cut short, only in the words of a 226.
    if (/failed to open|unable to read/i.test(closing.message)) {
      throw new TowlineError('permission-denied', `Cannot ${doing}. The server said ${quoteReply(closing)}`);
    }
    const clock = { now: Date.now(), timezone: this.control.site.timezone };
    const listing = parseListing(Buffer.concat(chunks).toString(), clock);
    if (/truncated/i.test(closing.message))
      listing.gaps.push(`the server cut it short with ${quoteReply(closing)}`);
    return listing;
  }

  async stat(path: string, caller: Caller): Promise<Entry | undefined> {
    const target = this.absolute(path);
    const name = baseName(target);
    // Pure-FTPd punishes each failed CWD with a longer pause, so MLST tells folders apart where it can.
    const byFacts = this.features?.has('MLST') === true;
    const [size, time, kind] = await this.control.send(
      [`SIZE ${target}`, `MDTM ${target}`, `${byFacts ? 'MLST' : 'CWD'} ${target}`],
      caller,
    );
    const facts = byFacts ? factsIn(kind) : undefined;
    const unclear =
      byFacts &&
      (facts ? facts.type === 'link' : kind.code !== 550 || refusal(size, '', target).code === 'in-the-way');
    const entered = unclear
      ? (await this.control.send([`CWD ${target}`], caller))[0]
      : byFacts
        ? undefined
        : kind;
    if (facts?.type === 'directory' || (entered && isPositive(entered)))
      return { name, type: 'directory', precision: 1000 };
    const modified = timeIn(time);
    const bytes = this.sizeFrom(size);
    if (bytes !== undefined && modified !== undefined) {
      return { name, type: 'file', size: bytes, modified, precision: 1000 };
    }
    if (
      facts?.type !== 'file' &&
      bytes === undefined &&
      modified === undefined &&
      this.meansMissing(size, target)
    )
      return undefined;
    const listed = facts?.type === 'file' ? { ...facts, name } : await this.statByListing(target, caller);
    const known = listed ?? (bytes === undefined ? undefined : { name, precision: 1000 });
    return (
      known && {
        ...known,
        type: 'file',
        size: bytes ?? listed?.size,
        ...(modified && { modified, precision: 1000 }),
      }
    );
  }

  private sizeFrom(reply: Reply): number | undefined {
    if (isUnknownCommand(reply)) this.control.quirks.add('no-size');
    this.sizeProven ||= reply.code === 213;
    return sizeIn(reply);
  }

  /** A 550 may also mean that SIZE is not allowed, and "missing" would then overwrite a file on a guess. */
  private meansMissing(reply: Reply, path: string): boolean {
    if (reply.code !== 550) return false;
    const { code } = refusal(reply, '', path);
    if (code === 'not-found' || code === 'in-the-way') return true;
    return code === 'refused' && (this.sizeProven || this.features?.has('SIZE') === true);
  }

  private async statByListing(path: string, caller: Caller): Promise<Entry | undefined> {
    const folder = parentPath(path);
    const [entered] = await this.control.send([`CWD ${folder}`], caller);
    if (!isPositive(entered)) return undefined;
    const { entries, gaps } = await this.list(folder, caller);
    const entry = entries.find(({ name }) => name === baseName(path));
    // A link's row has the link's size, not the file's.
    if (entry) return entry.type === 'link' ? { name: entry.name, type: 'file', precision: 1000 } : entry;
    if (gaps.length === 0) return undefined;
    throw new TowlineError('listing-incomplete', `Cannot tell whether ${path} exists: ${gaps.join('; ')}`);
  }

  async *read(
    path: string,
    { start, end, text }: Protocol.ReadRequest,
    caller: Caller,
  ): AsyncIterable<Buffer> {
    const source = this.absolute(path);
    const request = { command: `RETR ${source}`, path: source, doing: `read ${source}`, offset: start, text };
    let wanted = end === undefined ? Infinity : end - start;
    for await (const chunk of this.data.receive(request, caller)) {
      if (chunk.length > wanted) {
        yield chunk.subarray(0, wanted);
        return;
      }
      wanted -= chunk.length;
      yield chunk;
    }
  }

  async write(
    path: string,
    chunks: Protocol.Chunks,
    { offset, text, modified, mode }: Protocol.WriteRequest,
    caller: Caller,
  ): Promise<number | undefined> {
    const target = this.absolute(path);
    this.checkName(target);
    await this.data.send(
      { command: `STOR ${target}`, path: target, doing: `write ${target}`, offset, text },
      chunks,
      caller,
    );
    const [size] = await Promise.all([
      this.sizeOf(target, caller),
      modified !== undefined &&
        this.setAttribute('modification times', this.timeCommand(target, modified), caller),
      mode !== undefined && this.setAttribute('modes', `${chmodCommand(mode)} ${target}`, caller),
    ]);
    return size;
  }

  /** Pure-FTPd puts "_" for a control character in any name, and for a space at the end of a new one. That may be another file's name. */
  private checkName(path: string, changed = / $/): void {
    if (
      changed.test(path) &&
      (/pure-?ftpd/i.test(this.control.context.greeting ?? '') || this.features?.has('ESTA'))
    ) {
      throw new TowlineError(
        'bad-name',
        `Cannot use the name ${JSON.stringify(path)}: this server would change it`,
      );
    }
  }

  private async sizeOf(path: string, caller: Caller): Promise<number | undefined> {
    const [reply] = this.control.quirks.has('no-size')
      ? []
      : await this.control.send([`SIZE ${path}`], caller);
    const size = reply && this.sizeFrom(reply);
    if (size !== undefined) return size;
    try {
      return (await this.statByListing(path, caller))?.size;
    } catch (error) {
      // A drop box lets files in and shows none.
      if (error instanceof TowlineError && !error.retryable && !caller.signal.aborted) return undefined;
      throw error;
    }
  }

  private timeCommand(path: string, modified: number): string {
    // vsftpd has no MFMT, and sets the time through MDTM with two arguments.
    return `${this.features?.has('MFMT') ? 'MFMT' : 'MDTM'} ${formatTimeValue(modified)} ${path}`;
  }

  private async setAttribute(what: string, command: string, caller: Caller): Promise<void> {
    const [reply] = await this.control.send([command], caller);
    if (!isPositive(reply))
      caller.warn(`${describeSite(this.control.site)} does not let Towline set ${what}.`);
  }

  /** One at a time: after a refused RNTO a server may keep the old RNFR, and apply the next RNTO to it. */
  rename(from: string, to: string, caller: Caller): Promise<void> {
    const [source, target] = [this.absolute(from), this.absolute(to)];
    const [first, second] = [`RNFR ${source}`, `RNTO ${target}`];
    const { control } = this;
    const inTurn = async (): Promise<Reply[]> => {
      const named = await control.issue(first, caller);
      return isPositive(named) ? [await control.issue(second, caller)] : [named];
    };
    return this.renames.run(async () => {
      this.checkName(target);
      const replies = await (this.renameFailed
        ? control.alone(inTurn)
        : control.send([first, second], caller));
      const refused = replies.find((reply) => !isPositive(reply));
      if (!refused) return;
      this.renameFailed = true;
      throw refusal(refused, `rename ${source} to ${target}`, target);
    });
  }

  remove(path: string, caller: Caller): Promise<void> {
    return this.demand('DELE', path, 'delete', caller);
  }

  async mkdir(path: string, caller: Caller): Promise<void> {
    this.checkName(path);
    await this.demand('MKD', path, 'make the folder', caller);
  }

  rmdir(path: string, caller: Caller): Promise<void> {
    return this.demand('RMD', path, 'delete the folder', caller);
  }

  chmod(path: string, mode: number, caller: Caller): Promise<void> {
    return this.demand(chmodCommand(mode), path, 'change the mode of', caller);
  }

  async quote(folder: string, commands: readonly string[], caller: Caller): Promise<void> {
    await this.demand('CWD', folder, 'open the folder', caller);
    for (const command of commands) {
      const [reply] = await this.control.send([command], caller);
      if (!isPositive(reply)) throw refusal(reply, `send "${shownCommand(command)}"`);
      caller.inform(`${shownCommand(command)}: ${quoteReply(reply)}`);
    }
  }

  async exactTimes(paths: readonly string[], caller: Caller): Promise<(number | undefined)[]> {
    const times: (number | undefined)[] = [];
    // The first few show whether asking is of any use.
    for (let batch = 3; times.length < paths.length; batch = TIMES_AT_ONCE) {
      const commands = paths
        .slice(times.length, times.length + batch)
        .map((path) => `MDTM ${this.absolute(path)}`);
      const replies = await this.control.send(commands, caller);
      times.push(...replies.map(timeIn));
      if (times.every((time) => time === undefined)) return [];
    }
    return times;
  }

  async realPath(path: string, caller: Caller): Promise<string> {
    const folder = this.absolute(path);
    const [entered, here] = await this.control.send([`CWD ${folder}`, 'PWD'], caller);
    if (!isPositive(entered)) throw refusal(entered, `open the folder ${folder}`, folder);
    return folderIn(here) ?? folder;
  }

  hash(
    path: string,
    algorithms: readonly Protocol.HashAlgorithm[],
    caller: Caller,
  ): Promise<Protocol.Digest | undefined> {
    return serverHash(this.control, this.features ?? new Map(), this.absolute(path), algorithms, caller);
  }

  keepAlive(): void {
    void awaitedLater(this.control.send(['NOOP'], UNTRACED));
  }

  close(): Promise<void> {
    // basic-ftp sends QUIT as it closes.
    this.destroy();
    return Promise.resolve();
  }

  destroy(): void {
    this.control.fail(
      new TowlineError('connection-lost', `The connection to ${describeSite(this.control.site)} was closed`),
    );
  }
}
