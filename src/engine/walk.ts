import { Mutex } from 'async-mutex';
import { toTowlineError, hasCode, TowlineError } from '../errors/error.js';
import type { Filter } from './filter.js';
import {
  baseName,
  describePlace,
  placeInside,
  isLocal,
  joinPath,
  findNameProblem,
  type Entry,
  type Place,
} from './place.js';
import type { PoolClient } from './pools/pool-client.js';
import type { Listing } from './protocols/session.js';

export const LINK_MODES = ['ignore', 'follow', 'keep'] as const;
/** What to do with a symbolic link: skip it, use the file or folder that it points to, or keep it as a link. */
export type LinkMode = (typeof LINK_MODES)[number];

export const MAX_FOLDER_DEPTH = 100;

/** Controls which files and folders `walk` returns. */
export interface WalkOptions {
  readonly filter: Filter;
  readonly links: LinkMode;
  /** The `links` values to suggest in the warning about a skipped link. The default is `follow` and `keep`. */
  readonly suggestedLinks?: readonly LinkMode[];
  /** How many levels of folders to list. With 1, only the top folder is listed. */
  readonly depth?: number;
  /** An extra test on each file's relative path. A file must pass both this and `filter`. */
  readonly only?: (file: string) => boolean;
  /** Returns true for a folder that must not be entered. It is given the folder's full path. */
  readonly skip?: (folder: Place) => boolean;
  /** If true, the server is asked for each file's exact time when the listing only gives the minute or the day. */
  readonly exactTimes?: boolean;
  /** Called for each file, link or folder that exists but is left out of the result. */
  readonly onLeftOut?: (relative: string, type: Entry['type']) => void;
}

/** The files and folders that `walk` found below a folder. */
export interface FolderTree {
  /** The files, keyed and sorted by relative path. */
  readonly files: Map<string, Entry>;
  readonly folders: Set<string>;
  /**
   * One message for each place that could not be listed completely. If there are any, files may be missing from the
   * result.
   */
  readonly gaps: string[];
}

/**
 * In a bucket, a folder is gone as soon as it is empty. The prefix that a site names still counts as one, and this
 * returns its entry. For any other place it returns undefined.
 */
export function emptyPrefixEntry({ site, path }: Place): Entry | undefined {
  return site.s3 && path === site.root
    ? { name: baseName(path), type: 'directory', precision: 1000 }
    : undefined;
}

/**
 * Lists one folder, leaving out entries whose names are unsafe to use in a path. For each of these entries, a
 * message is added to the result's `gaps`, which marks the listing as incomplete. No message is added for an entry
 * that `isWanted` rejects.
 */
export async function listFolder(
  poolClient: PoolClient,
  folder: Place,
  isWanted: (entry: Entry) => boolean = () => true,
): Promise<Listing> {
  const listing = await poolClient
    .withRetry(folder.site, () =>
      poolClient.use(folder.site, 'small', (session) => session.list(folder.path, poolClient.caller)),
    )
    .catch((error: unknown) => {
      if (!hasCode(error, 'not-found') || !emptyPrefixEntry(folder)) throw error;
      return { entries: [], gaps: [] };
    });
  return withSafeNames(listing, isWanted);
}

function withSafeNames({ entries, gaps }: Listing, isWanted: (entry: Entry) => boolean): Listing {
  const safe = entries.filter((entry) => {
    const problem = findNameProblem(entry.name);
    if (problem && isWanted(entry)) gaps.push(`the name ${JSON.stringify(entry.name)} ${problem}`);
    return !problem;
  });
  return { entries: safe, gaps };
}

/** The state of one recursive listing. */
class FolderWalker {
  private readonly found: [string, Entry][] = [];
  private readonly folders = new Set<string>();
  private readonly gaps: string[] = [];
  private readonly now = Date.now();
  /**
   * Local folders are listed one at a time. There is no network latency to overlap, so listing many at once would
   * only use more memory.
   */
  private readonly localMutex = new Mutex();
  /** The listings of all folders, if the server has given them at once. */
  private tree: Map<string, Listing> | undefined;

  constructor(
    private readonly poolClient: PoolClient,
    private readonly top: Place,
    private readonly options: WalkOptions,
  ) {}

  async run(): Promise<FolderTree> {
    try {
      this.tree = await this.listTree();
      await this.visit('', 1, []);
    } catch (error) {
      // A bucket cannot tell an empty folder from a missing one. Callers that need to know stat the folder first.
      if (!this.top.site.s3 || !hasCode(error, 'not-found')) throw error;
    }
    this.found.sort(([a], [b]) => (a < b ? -1 : 1));
    return { files: new Map(this.found), folders: this.folders, gaps: this.gaps.sort() };
  }

  /** An object store lists a whole tree for the price of one folder with as many files. */
  private async listTree(): Promise<Map<string, Listing> | undefined> {
    const { poolClient, top, options } = this;
    if (!top.site.s3 || options.depth === 1) return undefined;
    const enters = (relative: string): boolean =>
      relative.split('/').length < (options.depth ?? Infinity) && this.entersFolder(relative);
    return poolClient.withRetry(top.site, () =>
      poolClient.use(top.site, 'small', async (session) =>
        session.listTree?.(top.path, enters, poolClient.caller),
      ),
    );
  }

  private entersFolder(relative: string): boolean {
    const { filter, skip } = this.options;
    return filter.entersFolder(relative) && !skip?.(placeInside(this.top, relative));
  }

  /**
   * Lists one folder and processes its entries. When links are followed, `ancestors` has the real paths of the
   * parent folders, which is how link cycles are detected.
   */
  private async visit(relative: string, level: number, ancestors: readonly string[]): Promise<void> {
    const { poolClient, options } = this;
    const folder = placeInside(this.top, relative);
    const realPath = options.links === 'follow' ? await this.realPath(folder) : undefined;
    if (realPath !== undefined && ancestors.includes(realPath)) {
      return this.leaveOut(relative, 'link', 'it is a link to a folder above it');
    }
    if (relative !== '') this.folders.add(relative);
    if (level > (options.depth ?? Infinity)) return;
    if (level > MAX_FOLDER_DEPTH)
      return void this.gaps.push(`${describePlace(folder)}: it is over ${MAX_FOLDER_DEPTH} folders deep`);

    const isWanted = ({ name, type }: Entry): boolean =>
      type === 'directory'
        ? options.filter.entersFolder(joinPath(relative, name))
        : this.wantsFile(joinPath(relative, name));
    const list = (): Promise<Listing> => listFolder(poolClient, folder, isWanted);
    const known = this.tree?.get(relative);
    const listing = known
      ? withSafeNames(known, isWanted)
      : await (isLocal(folder) ? this.localMutex.runExclusive(list) : list());
    this.gaps.push(...listing.gaps.map((gap) => `${describePlace(folder)}: ${gap}`));

    const entries = options.exactTimes
      ? await this.withExactTimes(folder, listing.entries, isWanted)
      : listing.entries;
    const childAncestors = realPath === undefined ? ancestors : [...ancestors, realPath];
    const pending = entries.flatMap(
      (entry) => this.processEntry(joinPath(relative, entry.name), entry, level, childAncestors) ?? [],
    );
    const failed = (await Promise.allSettled(pending)).find((result) => result.status === 'rejected');
    if (failed) throw failed.reason;
  }

  /**
   * Handles one entry of a listing: adds it to the result, skips it, or lists it as a subfolder. For speed, a
   * promise is returned only if the entry needs more I/O, which a plain file does not.
   */
  private processEntry(
    relative: string,
    entry: Entry,
    level: number,
    ancestors: readonly string[],
  ): Promise<void> | undefined {
    const { filter, links } = this.options;
    if (entry.type === 'directory') {
      if (this.entersFolder(relative))
        return this.recordErrorAsGap(this.visit(relative, level + 1, ancestors));
      this.leaveOut(relative, 'directory');
      return undefined;
    }
    const needsExactTime =
      entry.type === 'file' && entry.precision > 1000 && filter.hasAgeLimit && this.wantsFile(relative);
    if (needsExactTime || (entry.type === 'link' && links === 'follow' && filter.entersFolder(relative))) {
      return this.recordErrorAsGap(this.statAndProcess(relative, level, ancestors));
    }
    if (entry.type === 'file' || links === 'keep') this.add(relative, entry);
    else this.leaveOut(relative, 'link', this.wantsFile(relative) ? this.explainSkippedLink() : undefined);
    return undefined;
  }

  private explainSkippedLink(): string {
    const { suggestedLinks = ['follow', 'keep'] } = this.options;
    return suggestedLinks.length === 0
      ? 'it is a link'
      : `it is a link, which \`links\` can ${suggestedLinks.join(' or ')}`;
  }

  private leaveOut(relative: string, type: Entry['type'], why?: string): void {
    this.options.onLeftOut?.(relative, type);
    if (why)
      this.poolClient.caller.warn(`Left out ${describePlace(placeInside(this.top, relative))}: ${why}.`);
  }

  private async withExactTimes(
    { site, path }: Place,
    entries: Entry[],
    isWanted: (entry: Entry) => boolean,
  ): Promise<Entry[]> {
    const { poolClient } = this;
    const imprecise = entries.filter(
      (entry) => entry.type === 'file' && entry.precision > 1000 && isWanted(entry),
    );
    if (imprecise.length === 0) return entries;
    const paths = imprecise.map(({ name }) => joinPath(path, name));
    const times = await poolClient.withRetry(site, () =>
      poolClient.use(site, 'small', async (session) => session.exactTimes?.(paths, poolClient.caller)),
    );
    const exact = new Map(imprecise.map((entry, index) => [entry, times?.[index]]));
    return entries.map((entry) =>
      exact.get(entry) === undefined ? entry : { ...entry, modified: exact.get(entry), precision: 1000 },
    );
  }

  private wantsFile(relative: string): boolean {
    return this.options.only?.(relative) !== false && this.options.filter.acceptsName(relative);
  }

  private add(relative: string, entry: Entry): void {
    if (this.options.only?.(relative) !== false && this.options.filter.acceptsFile(relative, entry, this.now))
      this.found.push([relative, entry]);
    else this.leaveOut(relative, entry.type);
  }

  /**
   * Stats an entry that the listing did not describe well enough: a link to follow, or a file whose exact time is
   * needed.
   */
  private async statAndProcess(relative: string, level: number, ancestors: readonly string[]): Promise<void> {
    const place = placeInside(this.top, relative);
    const entry = await this.poolClient.withRetry(place.site, () => this.poolClient.stat(place));
    if (!entry) this.leaveOut(relative, 'link', 'it leads nowhere');
    else if (entry.type === 'directory') await this.processEntry(relative, entry, level, ancestors);
    else this.add(relative, entry);
  }

  private realPath({ site, path }: Place): Promise<string> {
    const { poolClient } = this;
    return poolClient.withRetry(site, () =>
      poolClient.use(site, 'query', (session) => session.realPath(path, poolClient.caller)),
    );
  }

  /**
   * Awaits `work`. If `work` fails to read a folder or an entry, a message is added to `gaps` instead of throwing.
   * The walk can then continue, and an unreadable folder is not mistaken for an empty folder.
   */
  private async recordErrorAsGap(work: Promise<void>): Promise<void> {
    try {
      await work;
    } catch (error) {
      if (
        !hasCode(
          error,
          'listing-incomplete',
          'permission-denied',
          'not-found',
          'refused',
          'bad-name',
          'in-the-way',
        )
      )
        throw error;
      this.gaps.push(toTowlineError(error).message);
    }
  }
}

/** Lists a folder recursively. Remote subfolders are listed in parallel. */
export function walk(poolClient: PoolClient, top: Place, options: WalkOptions): Promise<FolderTree> {
  return new FolderWalker(poolClient, top, options).run();
}

/**
 * Creates the error for an incomplete listing. Each of `gaps` describes something that could not be listed, and the
 * error message quotes the first three.
 */
export function incompleteListingError(gaps: readonly string[]): TowlineError {
  const more = gaps.length > 3 ? `; and ${gaps.length - 3} more` : '';
  return new TowlineError(
    'listing-incomplete',
    `Not every file could be seen. ${gaps.slice(0, 3).join('; ')}${more}`,
  );
}
