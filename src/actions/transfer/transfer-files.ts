import { inParallel } from '../../async/parallel.js';
import { removeEmptiedFolders } from '../../deliveries/leftovers.js';
import { nameCollisionError, overwritePolicyFor, sourceNameOf } from '../../deliveries/name-collisions.js';
import { Filter } from '../../engine/filter.js';
import {
  baseName,
  describePlace,
  placeInside,
  joinPath,
  findNameProblem,
  parentOf,
  parentPath,
  placeKey,
  type Place,
} from '../../engine/place.js';
import type { ChecksumAlgorithm } from '../../engine/transfer/content-hashes.js';
import type { OverwritePolicy } from '../../engine/transfer/overwrite.js';
import type { TransferRequest, TransferResult } from '../../engine/transfer/request.js';
import { incompleteListingError } from '../../engine/walk.js';
import { hasCode, messageOf, TowlineError } from '../../errors/error.js';
import { joinBelow } from '../../rules/join-below.js';
import type { Marker, Renamer } from '../../rules/templates/file-names.js';
import { type Location } from '../../rules/templates/location.js';
import { withFile, type FlowFile } from '../../rules/templates/variables.js';
import type { StepContext } from '../action.js';
import { forEachFile, type FileReporter } from '../for-each-file.js';
import { describeSources, selectFiles, type SelectionOptions } from '../select-files.js';
import { readChecksumBeside, writeChecksumBeside } from './checksum-files.js';
import { sendFile } from './send-file.js';

export const TRANSFER_TYPES = ['binary', 'ascii', 'auto'] as const;
/**
 * How files are sent: `binary` leaves them unchanged, `ascii` converts line endings, and `auto` converts them only
 * in files with a known text extension.
 */
export type TransferType = (typeof TRANSFER_TYPES)[number];

const TEXT_FILES =
  '*.{txt,csv,tsv,log,htm,html,css,js,json,xml,yaml,yml,md,ini,cfg,conf,sh,pl,py,php,cgi,sql}';

/** Returns the filter that selects the files to send as text, or undefined if all files are sent as binary. */
export function textFilter(type: TransferType): Filter | undefined {
  if (type === 'binary') return undefined;
  return new Filter(type === 'auto' ? { include: [TEXT_FILES], ignoreCase: true } : {});
}

/** The parsed settings of an `upload`, `download`, `copy` or `move` step. */
export interface TransferStepOptions extends Omit<SelectionOptions, 'avoid'> {
  /** The destination folder. The default is the step's work folder. */
  readonly to?: Location;
  /** All destination folders, if `to` lists several. The step is then split, see `splitByDestination`. */
  readonly destinations?: readonly Location[];
  /** True for the part of a split step that only finds the files. */
  readonly findsOnly?: boolean;
  readonly rename?: Renamer;
  /** True to put all files directly into the destination folder, without their subfolders. */
  readonly flatten?: boolean;
  readonly letterCase?: 'lower' | 'upper';
  /** What to do if the destination file exists. The default is `changed`. */
  readonly overwrite?: OverwritePolicy;
  readonly verify: TransferRequest['verify'];
  /** Selects the files whose line endings are converted. */
  readonly text?: Filter;
  readonly mode?: number;
  readonly keepTime?: boolean;
  /** True to compare each file with the checksum file beside it. */
  readonly verifiesChecksum?: boolean;
  /** The hash for the checksum file to write beside each copy. */
  readonly checksum?: ChecksumAlgorithm;
  readonly marker?: Marker;
  readonly move?: boolean;
  readonly removeEmpty?: boolean;
  /** True if the next step gets the copies at the destination, instead of the source files. */
  readonly handsOnCopies?: boolean;
}

/** Carries out one `upload`, `download`, `copy` or `move` step. */
class FileTransfers {
  /** Maps the key of each destination path to the file that is sent there, to detect name collisions. */
  private readonly sources = new Map<string, FlowFile>();
  private readonly outputs = new Map<FlowFile, FlowFile>();
  private readonly moved: FlowFile[] = [];
  private readonly sharedMarkers = new Map<string, Place>();

  constructor(
    private readonly options: TransferStepOptions,
    private readonly context: StepContext,
  ) {}

  async run(): Promise<FlowFile[]> {
    const { options, context } = this;
    const { engine, scope } = context;
    const folder = options.to?.template.uses('file')
      ? undefined
      : (options.to?.place(scope) ?? context.workFolder);

    context.describe({
      ...describeSources(options.from, scope),
      to: describePlace(folder ?? options.to?.displayPlace(scope) ?? context.workFolder),
    });

    const isOneByOne = options.marker?.isPerFile !== false;
    const selected = await selectFiles({ ...options, avoid: options.to?.fixedFolder, isOneByOne }, context);
    const { files, results, gaps } = selected;
    const emptyFolders = options.flatten ? [] : [...selected.emptyFolders, ...context.emptyFolders];
    if (files.length + results.length + gaps.length === 0) engine.caller.inform('No files to transfer.');
    const sendContext = { ...context, removalRequest: selected.requestFor };
    const failure = await engine.withPlannedFiles(
      files.map(({ entry }) => entry),
      () =>
        forEachFile(
          context,
          files,
          (file) => file,
          (file, reporter) => this.send(file, folder, reporter, sendContext),
        ),
    );
    if (options.removeEmpty && !context.dryRun) await removeEmptiedFolders(engine, this.moved);
    if (failure) throw failure;
    if (gaps.length > 0) throw incompleteListingError(gaps);
    if (!context.dryRun) {
      if (folder)
        await inParallel(emptyFolders, 32, ({ relative }) =>
          engine.makeFolder(placeInside(folder, this.applyLetterCase(relative)), { staysEmpty: true }),
        );
      await this.writeSharedMarkers();
    }
    return [...results, ...files.flatMap((file) => this.outputs.get(file) ?? [])];
  }

  /**
   * Writes one marker file per destination folder, to signal that all files have arrived. No marker is written
   * while any file is still waiting to be sent. Folders that received files in an earlier attempt of the step also
   * get a marker.
   */
  private async writeSharedMarkers(): Promise<void> {
    const { marker, to } = this.options;
    const { deliveries } = this.context;
    if (!marker || marker.isPerFile || !to || deliveries.hasPending) return;
    for (const path of deliveries.sentCopyPaths(to.site)) this.addSharedMarker({ site: to.site, path });
    await inParallel(this.sharedMarkers.values(), 32, (place) => this.writeMarker(place));
  }

  private applyLetterCase(path: string): string {
    const { letterCase } = this.options;
    return letterCase === undefined ? path : letterCase === 'lower' ? path.toLowerCase() : path.toUpperCase();
  }

  private destination(file: FlowFile, fixedFolder: Place | undefined): { target: Place; relative: string } {
    const { to, rename, flatten } = this.options;
    const scope = rename || !fixedFolder ? withFile(this.context.scope, file) : this.context.scope;
    const name = baseName(file.relative);
    const problem = findNameProblem(name);
    if (problem) throw new TowlineError('bad-name', `The name ${JSON.stringify(name)} ${problem}`);
    const original = flatten ? name : file.relative;
    const relative = this.applyLetterCase(
      rename ? joinBelow(parentPath(original), rename(name, scope)) : original,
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

  /**
   * Reserves a destination name for a file. Returns false if the step has already reserved the name for another
   * file. Names are compared after Unicode normalization, because some servers treat the composed and decomposed
   * forms of a letter such as "é" as the same.
   */
  private claim(target: Place, file: FlowFile): boolean {
    const key = placeKey(target).normalize();
    const other =
      overwritePolicyFor(file, this.options.overwrite) === 'rename' ? undefined : this.sources.get(key);
    if (!other) return Boolean(this.sources.set(key, file));
    this.context.deliveries.handleNameCollision(file, nameCollisionError(file, target, sourceNameOf(other)));
    return false;
  }

  private async send(
    file: FlowFile,
    folder: Place | undefined,
    reporter: FileReporter,
    context: StepContext,
  ): Promise<void> {
    const { overwrite, verify, mode, move, text, keepTime, handsOnCopies } = this.options;
    const isRead = this.options.verifiesChecksum === true && !context.dryRun && file.entry.type === 'file';
    const checksum = isRead ? await readChecksumBeside(file, context) : undefined;
    await context.deliveries.policies?.number?.([file]);
    const { target, relative } = this.destination(file, folder);
    reporter.target = target;
    if (!this.claim(target, file)) {
      if (!handsOnCopies) this.outputs.set(file, file);
      return reporter.report({ outcome: 'kept', reason: 'its name is not free', target, bytes: 0 });
    }
    await sendFile(
      file,
      {
        ...{ target, relative, overwrite, verify, mode, move, keepTime, checksum },
        hashWith: this.options.checksum,
        handsOnCopy: handsOnCopies,
        text: text?.acceptsName(file.relative),
        onArrival: (arrival) => this.announce(file, arrival),
        onResult: (result, next) => {
          if (result.made) this.addSharedMarker(result.made.place);
          if (result.outcome === 'moved') this.moved.push(file);
          // The outcome `kept` means that an existing destination file was kept, and no copy was made. If the next
          // step expects copies (`handsOnCopies`), there is then nothing to pass on. Otherwise the next step gets the
          // source file.
          if (next && !(handsOnCopies && result.outcome === 'kept')) this.outputs.set(file, next);
          else if (!handsOnCopies && result.outcome === 'kept') this.outputs.set(file, file);
          return reporter.report(result);
        },
      },
      context,
    ).catch((error: unknown) => {
      // The engine does not retry a mismatch. The step does, because it then reads the checksum file again, which the
      // sender may not have replaced yet.
      if (!hasCode(error, 'checksum-mismatch')) throw error;
      throw new TowlineError('checksum-mismatch', messageOf(error));
    });
  }

  /** Writes the checksum file and then the marker of a file that has arrived. */
  private async announce(file: FlowFile, arrival: TransferResult): Promise<void> {
    const { checksum: algorithm, keepTime, marker } = this.options;
    const { site, path } = arrival.target;
    this.context.deliveries.policies?.keepNumber(file);
    if (algorithm && file.entry.type === 'file')
      await writeChecksumBeside(file, arrival, { algorithm, keepTime }, this.context);
    if (marker?.isPerFile) await this.writeMarker({ site, path: marker.pathFor(path) });
  }

  private async writeMarker(place: Place): Promise<void> {
    await this.context.engine.touch(place);
    await this.context.recordWrite(place);
  }

  private addSharedMarker(copy: Place): void {
    const { marker } = this.options;
    if (marker && !marker.isPerFile)
      this.sharedMarkers.set(placeKey(parentOf(copy)), { site: copy.site, path: marker.pathFor(copy.path) });
  }
}

export function transferFiles(options: TransferStepOptions, context: StepContext): Promise<FlowFile[]> {
  return new FileTransfers(options, context).run();
}
