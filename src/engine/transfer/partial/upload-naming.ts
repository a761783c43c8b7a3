import { onAbort } from '../../../async/abort.js';
import { TowlineError } from '../../../errors/error.js';
import { describeSite, parentPath, type Site } from '../../place.js';
import type { ServerObservation, ServerMemory } from '../../protocols/capabilities.js';
import type { PartialNaming } from './partial-names.js';

/**
 * The first upload to an account is a trial that tests which temporary names the server accepts, and other uploads
 * wait for the result. After this many milliseconds, one more upload may start anyway, because the trial may be a
 * very large file.
 */
const TRIAL_WAIT_MS = 10_000;

const templateSuffix = ({ partialName }: Site): string => (partialName ? ` ${partialName.text}` : '');

/** Returns the `ServerMemory` entry which records that uploads to this site work with this kind of partial name. */
export const uploadsAsFact = (site: Site, naming: PartialNaming): ServerObservation =>
  `uploads-as ${naming}${templateSuffix(site)}`;

/**
 * Returns the `ServerMemory` entry which records that uploads to `folder` cannot use temporary names. The entry is
 * per folder because permissions often differ between folders. A refusal in one folder must not turn off temporary
 * names everywhere.
 */
export const uploadsAsFinalInFact = (site: Site, folder: string): ServerObservation =>
  `uploads-as final${templateSuffix(site)} in ${folder}`;

/** Returns the `ServerMemory` entry which records that this server has removed a partial file before Towline could rename it. */
export const takesPartialFilesFact = (site: Site): ServerObservation =>
  `takes-partial-files${templateSuffix(site)}`;

/** Returns the ways of naming a partial file to try on a site, safest first. */
export function namingsToTry(site: Site): readonly PartialNaming[] {
  if (!site.atomic || site.s3) return ['final'];
  if (site.partialName) return ['template', 'final'];
  return site.scheme === 'local' ? ['hidden', 'final'] : ['hidden', 'filepart', 'final'];
}

export function takenByServerError(site: Site, message: string): TowlineError {
  const retest = `\`towline site test ${site.name ?? site.id} --write\``;
  return new TowlineError('taken-by-server', message, {
    cure: `Set \`atomic: false\` on the site, so that files are written under their real names. Ask the partner first whether the file that was taken has been processed, and if so give it up with \`towline pending --drop\`. If the server does not usually take files, ${retest} lets uploads go on.`,
  });
}

/**
 * Finds out and remembers which style of temporary name works for uploads to one account. The first upload runs
 * alone as a trial. If the server refuses temporary names, or collects files before they are renamed, only one file
 * is then affected and not hundreds.
 */
export class UploadNaming {
  /** Folders that need a different partial name from the rest of the account. These are kept in memory only. */
  private readonly byFolder = new Map<string, PartialNaming>();
  private readonly waiting = new Set<() => void>();
  private trials = 0;
  private allowedTrials = 1;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly site: Site,
    private readonly memory: ServerMemory,
  ) {}

  /** Returns the kind of partial name that has worked in this folder, or else elsewhere on this account. */
  private knownNaming(folder: string): PartialNaming | undefined {
    const { site, memory } = this;
    for (let path = folder; ; path = parentPath(path)) {
      if (memory.has(uploadsAsFinalInFact(site, path))) return 'final';
      // A subfolder inherits the `final` setting from its parent folders, but not from the root. The root is often
      // restricted even when its subfolders are not.
      if (['', '/', path].includes(parentPath(path))) break;
    }
    return (
      this.byFolder.get(folder) ??
      namingsToTry(site).find((naming) => memory.has(uploadsAsFact(site, naming)))
    );
  }

  forFolder(folder: string): PartialNaming {
    return this.knownNaming(folder) ?? (namingsToTry(this.site)[0] as PartialNaming);
  }

  /**
   * Remembers that an upload to `folder` succeeded with the style of name `naming`. `isBlind` means that the
   * account cannot see any files. The result then applies to every folder of the account.
   */
  recordSuccess(folder: string, naming: PartialNaming, isBlind: boolean): void {
    const { site, memory } = this;
    const known = this.knownNaming(folder);
    if (naming === known || (site.scheme === 'local' && naming !== 'final')) return;
    if (site.scheme === 'local' || (known && naming !== 'final')) this.byFolder.set(folder, naming);
    else if (naming === 'final' && (known || !isBlind)) memory.add(uploadsAsFinalInFact(site, folder));
    else memory.add(uploadsAsFact(site, naming));
  }

  recordPartialFileTaken(): void {
    this.memory.add(takesPartialFilesFact(this.site));
  }

  /**
   * Throws if this server is known to have removed an upload before Towline could give the upload its final name.
   * Uploads stay blocked until the user has dealt with the problem.
   */
  assertNoPartialFileTaken(): void {
    if (!this.memory.has(takesPartialFilesFact(this.site))) return;
    throw takenByServerError(
      this.site,
      `Uploads to ${describeSite(this.site)} wait, because it has taken a file away before Towline could give it its name`,
    );
  }

  /**
   * Waits until this upload may start, which happens in one of two ways. If a working style of temporary name is
   * known for `folder`, resolves with undefined. If this upload is chosen as a trial to find a working style,
   * resolves with a function to call when the upload has ended.
   */
  async waitForNamingOrTrial(folder: string, signal: AbortSignal): Promise<(() => void) | undefined> {
    for (;;) {
      this.assertNoPartialFileTaken();
      if (this.knownNaming(folder)) return undefined;
      if (this.trials < this.allowedTrials) break;
      await this.waitForChange(signal);
    }
    this.trials++;
    return () => {
      this.trials--;
      // Each time a trial upload ends while others are still waiting, raise the number of parallel trials by one. In
      // a folder that is not writable, every trial fails, and the waiting uploads would otherwise fail slowly, one at
      // a time.
      this.allowedTrials = this.waiting.size > 0 ? this.allowedTrials + 1 : 1;
      this.wake();
    };
  }

  private waitForChange(signal: AbortSignal): Promise<void> {
    this.timer ??= setTimeout(() => {
      this.allowedTrials++;
      this.wake();
    }, TRIAL_WAIT_MS).unref();
    let removeAbortListener = (): void => undefined;
    return new Promise<void>((resolve, reject) => {
      this.waiting.add(resolve);
      removeAbortListener = onAbort(signal, (reason) => {
        this.waiting.delete(resolve);
        reject(reason);
      });
    }).finally(() => removeAbortListener());
  }

  private wake(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
    for (const resolve of this.waiting) resolve();
    this.waiting.clear();
  }
}
