import { Filter } from '../engine/filter.js';
import {
  baseName,
  describePlace,
  inside,
  joinPath,
  nameFault,
  parentOf,
  parentPath,
  placeKey,
  type Place,
} from '../engine/place.js';
import type { OverwritePolicy } from '../engine/transfer/overwrite.js';
import { isSameVersion, type TransferRequest, type TransferResult } from '../engine/transfer/request.js';
import { incompleteListing } from '../engine/walk.js';
import { TowlineError } from '../errors/error.js';
import { joinBelow, type Location } from '../rules/location.js';
import type { Marker, Renamer } from '../rules/naming.js';
import { withFile, type FlowFile } from '../rules/variables.js';
import { inParallel } from '../time/turns.js';
import { DAY } from '../time/zone.js';
import type { StepContext } from './action.js';
import { forEachFile, reportLeftOut, type FileNotes, type FileResult } from './each-file.js';
import { describeSources, select, type SelectionOptions } from './selection.js';

export const TRANSFER_TYPES = ['binary', 'ascii', 'auto'] as const;
export type TransferType = (typeof TRANSFER_TYPES)[number];

const TEXT_FILES =
  '*.{txt,csv,tsv,log,htm,html,css,js,json,xml,yaml,yml,md,ini,cfg,conf,sh,pl,py,php,cgi,sql}';

/** A file with the name of an episode, or of a partial backup, is another one and not an older version of it. */
const SPARE_NAMESAKES: OverwritePolicy = [{ size: 'same', date: 'same', then: 'skip' }, { then: 'rename' }];

export function textFilter(type: TransferType): Filter | undefined {
  if (type === 'binary') return undefined;
  return new Filter(type === 'auto' ? { include: [TEXT_FILES], ignoreCase: true } : {});
}

export interface TransferOptions extends Omit<SelectionOptions, 'avoid'> {
  /** Without it, the step's work folder. */
  readonly to?: Location;
  readonly rename?: Renamer;
  readonly letterCase?: 'lower' | 'upper';
  readonly overwrite: OverwritePolicy;
  readonly verify: TransferRequest['verify'];
  /** Picks the files whose line ends are converted. */
  readonly text?: Filter;
  readonly mode?: number;
  readonly marker?: Marker;
  readonly move?: boolean;
  /** Whether the next step gets the files at their destination, rather than those that this step got. */
  readonly handsOnCopies?: boolean;
}

/** The work of upload, download, copy and move. */
class FileTransfers {
  private readonly sources = new Map<string, FlowFile>();
  private readonly handedOn = new Map<FlowFile, FlowFile | undefined>();
  private readonly sharedMarkers = new Map<string, Place>();

  constructor(
    private readonly options: TransferOptions,
    private readonly context: StepContext,
  ) {}

  async run(): Promise<FlowFile[]> {
    const { options, context } = this;
    const { job, scope } = context;
    const folder = options.to?.template.uses('file')
      ? undefined
      : (options.to?.place(scope) ?? context.workFolder);

    context.describe({
      ...describeSources(options.from, scope),
      to: describePlace(folder ?? options.to?.spelt(scope) ?? context.workFolder),
    });

    const { files, emptyFolders, gaps, leftOut } = await select(
      { ...options, avoid: options.to?.fixedFolder },
      context,
    );
    if (files.length === 0 && gaps.length === 0) job.caller.inform('No files to transfer.');
    await reportLeftOut(context, leftOut);
    const waiting = files.filter((file) => !this.wasDelivered(file));
    const failure = await job.planned(
      waiting.map(({ entry }) => entry),
      () =>
        forEachFile(
          context,
          waiting,
          (file) => file,
          (file, notes) => this.send(file, folder, notes),
        ),
    );
    if (failure) throw failure;
    if (gaps.length > 0) throw incompleteListing(gaps);
    if (!context.dryRun) {
      if (folder)
        await inParallel(emptyFolders, 32, ({ relative }) =>
          job.makeFolder(inside(folder, this.inCase(relative))),
        );
      await inParallel(this.sharedMarkers.values(), 32, (marker) => this.writeMarker(marker));
    }
    const passing = (options.from ? files : context.files).flatMap((file) =>
      this.handedOn.has(file) ? (this.handedOn.get(file) ?? []) : file,
    );
    if (!options.move || !options.from) return passing;
    // What an earlier attempt moved is no longer at the source to be found.
    const found = new Set(files.map(({ place }) => describePlace(place)));
    return [
      ...[...context.delivered].flatMap(([source, made]) => (found.has(source) ? [] : made)),
      ...passing,
    ];
  }

  private wasDelivered(file: FlowFile): boolean {
    const made = this.context.delivered.get(describePlace(file.place));
    // A file that is at its source again after a move is another file.
    if (
      !made ||
      !(file.episode || isSameVersion(file.entry, made.entry)) ||
      (this.options.move && this.options.from)
    )
      return false;
    this.sources.set(placeKey(made.place), file);
    this.noteArrival(file, made);
    return true;
  }

  private inCase(path: string): string {
    const { letterCase } = this.options;
    return letterCase === undefined ? path : letterCase === 'lower' ? path.toLowerCase() : path.toUpperCase();
  }

  private destination(file: FlowFile, fixedFolder: Place | undefined): { target: Place; relative: string } {
    const { to, rename } = this.options;
    const scope = rename || !fixedFolder ? withFile(this.context.scope, file) : this.context.scope;
    const name = baseName(file.relative);
    const fault = nameFault(name);
    if (fault) throw new TowlineError('bad-name', `The name ${JSON.stringify(name)} ${fault}`);
    const relative = this.inCase(
      rename ? joinBelow(parentPath(file.relative), rename(name, scope)) : file.relative,
    );
    const folder = fixedFolder ?? to?.place(scope) ?? this.context.workFolder;
    return {
      relative,
      target: {
        site: folder.site,
        path: rename ? joinBelow(folder.path, relative) : joinPath(folder.path, relative),
      },
    };
  }

  /** Two spellings of one accented name are one file on some servers, so they count as a collision too. */
  private claim(target: Place, file: FlowFile): void {
    const key = placeKey(target).normalize();
    const rival = this.sources.get(key);
    if (rival && this.options.overwrite !== 'rename') {
      const both = `${describePlace(rival.place)} and ${describePlace(file.place)}`;
      throw new TowlineError('name-collision', `${both} would both become ${describePlace(target)}`);
    }
    this.sources.set(key, file);
  }

  private async send(file: FlowFile, folder: Place | undefined, notes: FileNotes): Promise<void> {
    const { job, dryRun } = this.context;
    const { verify, mode, move, text } = this.options;
    const overwrite =
      (file.episode || file.unique) && this.options.overwrite === 'changed'
        ? SPARE_NAMESAKES
        : this.options.overwrite;
    const { place: source, entry, pinned, consumed } = file;
    const changed = this.context.insists === true || file.changed;
    const { target, relative } = this.destination(file, folder);
    notes.target = target;
    this.claim(target, file);
    await job.transfer(
      {
        source,
        entry,
        target,
        overwrite,
        verify,
        mode,
        move,
        pinned,
        changed,
        consumed,
        dryRun,
        text: text?.takesName(file.relative),
      },
      async (result) => notes.report(await this.conclude(file, relative, result)),
    );
  }

  private async conclude(
    file: FlowFile,
    relative: string,
    { outcome, reason, target, bytes, entry: sent }: TransferResult,
  ): Promise<FileResult> {
    const { dryRun } = this.context;
    const { marker } = this.options;
    const { changed, consumed, unique } = file;
    if (outcome === 'deferred' || outcome === 'kept') {
      if (outcome === 'deferred' || this.options.handsOnCopies) this.handedOn.set(file, undefined);
      return { outcome, reason, target, bytes };
    }
    const made = {
      place: target,
      relative: joinPath(parentPath(relative), baseName(target.path)),
      entry: sent,
      changed,
      consumed,
      unique,
      origin: consumed ? (file.origin ?? placeKey(file.place)) : undefined,
    };
    if (marker?.isPerFile && !dryRun)
      await this.writeMarker({ site: target.site, path: marker.pathFor(target.path) });
    this.noteArrival(file, made);
    return { outcome, reason, target, bytes, made };
  }

  private async writeMarker(place: Place): Promise<void> {
    await this.context.job.touch(place);
    await this.context.wrote(place);
  }

  private noteArrival(file: FlowFile, made: FlowFile): void {
    const { marker, handsOnCopies } = this.options;
    // The copy's time is only as exact as its disk, so the next step must look at it afresh.
    if (handsOnCopies) this.handedOn.set(file, { ...made, entry: { ...made.entry, precision: DAY } });
    if (marker && !marker.isPerFile) {
      this.sharedMarkers.set(placeKey(parentOf(made.place)), {
        site: made.place.site,
        path: marker.pathFor(made.place.path),
      });
    }
  }
}

export function transferFiles(options: TransferOptions, context: StepContext): Promise<FlowFile[]> {
  return new FileTransfers(options, context).run();
}
