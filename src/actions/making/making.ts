import { lstat, rm } from 'node:fs/promises';
import type { Unpacked } from '../../archive/unpack.js';
import { Filter } from '../../engine/filter.js';
import {
  baseName,
  describePlace,
  inside,
  isLocal,
  localEntry,
  placeKey,
  type Entry,
  type Place,
} from '../../engine/place.js';
import type { OverwritePolicy } from '../../engine/transfer/overwrite.js';
import { incompleteListing } from '../../engine/walk.js';
import { TowlineError } from '../../errors/error.js';
import type { Field, Read } from '../../rules/fields.js';
import { fixedLocation, type Location } from '../../rules/location.js';
import { mistake } from '../../rules/mistake.js';
import { filterOf } from '../../rules/shared-fields.js';
import { withFile, type FlowFile } from '../../rules/variables.js';
import type { ActionWord, Setting } from '../../rules/vocabulary.js';
import type { FileOutcome } from '../../store/records.js';
import { inParallel, Slots } from '../../time/turns.js';
import type { Route, StepContext } from '../action.js';
import { forEachFile, reportLeftOut } from '../each-file.js';
import { describeSources, select, type Selection, type SelectionOptions } from '../selection.js';
import { filesFromBefore, fromKey, overwriteField } from '../step-fields.js';
import { transferFiles } from '../transfer-files.js';
import { refuseDetours } from './detours.js';
import { gather } from './inputs.js';

// What the steps that make new files have in common: each is made in private, and only shown once it is whole.
export interface MakingOptions extends SelectionOptions {
  /** Without it, what is made stays in the work folder. */
  readonly to?: Location;
  readonly overwrite: OverwritePolicy;
  /** Shared by all runs of the step: the work is the processor's, and each piece takes memory. */
  readonly slots: Slots;
}

/** One of a piece's sources, on this machine. */
export interface Input {
  readonly file: FlowFile;
  readonly path: string;
  readonly entry: Entry;
}

/** Files from which others are made in one go. */
export interface Piece {
  readonly sources: readonly FlowFile[];
  readonly outcome: FileOutcome;
  /** The file that it makes, or the folder in which it makes several, as a relative path. */
  readonly relative: string;
  /** What it makes is only known afterwards. */
  readonly makesMany?: boolean;
  /** Its name says nothing of what is in it, so a file of that name holds other things. */
  readonly isBundle?: boolean;
  /** Resolves with what it has put in the folder, if that is not just `relative`. */
  make(inputs: readonly Input[], into: string): Promise<Unpacked | undefined>;
}

const PIECES_AT_ONCE = 2;

export function makingKeys(setting: Setting): {
  from: Field<Location[] | undefined>;
  to: Field<Location | undefined>;
  overwrite: Field<OverwritePolicy>;
} {
  return {
    from: fromKey(setting),
    to: setting
      .location('target')
      .optional()
      .describe('The folder for what it makes. By default, a work folder of the run.'),
    overwrite: overwriteField.prefault('changed').describe('What to do if a file exists in `to`.'),
  };
}

export function makingOptions(
  given: Read<ReturnType<typeof makingKeys>> & Parameters<typeof filterOf>[0],
): MakingOptions {
  const { from, to, overwrite } = given;
  return { from, to, overwrite, filter: filterOf(given), links: 'ignore', slots: new Slots(PIECES_AT_ONCE) };
}

export const makingRoute = (options: MakingOptions): Route => ({ ...options, handsOnCopies: true });

export const makingFlow: ActionWord['flow'] = (given, incoming, isLast) => {
  filesFromBefore(given, incoming, isLast);
  if (given.to === undefined && isLast)
    throw mistake(
      'What this step makes would be thrown away when the run ends',
      'Add `to`, or a step that uses it.',
    );
  return given.to === undefined ? 'local' : 'any';
};

interface Result {
  readonly piece: Piece;
  readonly files: FlowFile[];
  readonly folders: Unpacked['folders'];
}

class Making {
  private readonly results: Result[] = [];

  constructor(
    private readonly options: MakingOptions,
    private readonly context: StepContext,
  ) {}

  async run(pieces: readonly Piece[]): Promise<FlowFile[]> {
    const { context, options } = this;
    const failure = await forEachFile(
      context,
      [...pieces.entries()],
      ([index, piece]) =>
        piece.sources.length === 1 ? (piece.sources[0] as FlowFile) : this.planned(piece, index),
      ([index, piece]) => options.slots.run(context.job.caller.signal, () => this.make(piece, index)),
      PIECES_AT_ONCE,
    );
    const results = this.results.filter(Boolean);
    // One bad file does not keep the others from their destination.
    const made = options.to ? await this.deliver(results, options.to) : results.flatMap(({ files }) => files);
    if (failure) throw failure;
    return made;
  }

  private folder(use: 'made' | 'fetched', index: number): Place {
    return inside(this.context.workFolder, `${use}/${index}`);
  }

  private planned({ relative }: Piece, index: number): FlowFile {
    const entry = { name: baseName(relative), type: 'file', precision: 1, modified: Date.now() } as const;
    return { place: inside(this.folder('made', index), relative), relative, entry };
  }

  private async make(piece: Piece, index: number): Promise<void> {
    const { dryRun, report, sourcesGo } = this.context;
    const [into, fetched] = [this.folder('made', index), this.folder('fetched', index)];
    const started = performance.now();
    let sources = piece.sources;
    let made: Omit<Result, 'piece'> = {
      files: piece.makesMany ? [] : [this.planned(piece, index)],
      folders: new Map(),
    };
    if (!dryRun) {
      await discard(into);
      try {
        const inputs = await gather(piece.sources, fetched, this.context);
        if (inputs.length === 0 && sources.length > 0) return;
        sources = inputs.map(({ file }) => file);
        made = await this.examine(
          into,
          (await piece.make(inputs, into.path)) ?? { files: [piece.relative], folders: new Map() },
        );
      } catch (error) {
        await discard(into);
        throw error;
      } finally {
        await discard(fetched);
      }
    }
    const duration = Math.round((performance.now() - started) / Math.max(sources.length, 1));
    const target = inside(
      dryRun && piece.makesMany ? (this.destination(piece) ?? into) : into,
      piece.relative,
    );
    await inParallel(sources, 256, (file) =>
      report({ file, outcome: piece.outcome, target, bytes: 0, duration }),
    );
    const origin = sources.flatMap((file) => (file.consumed ? (file.origin ?? placeKey(file.place)) : []));
    const unique =
      this.options.onlyChanged === true ||
      sources.some(
        (file) => file.unique === true || (piece.isBundle && (file.consumed === true || sourcesGo)),
      );
    const lineage = {
      changed: true,
      ...(unique && { unique }),
      ...(origin.length > 0 && { consumed: true, origin }),
    };
    this.results[index] = {
      piece,
      folders: made.folders,
      files: made.files.map((file) => ({ ...file, ...lineage })),
    };
  }

  private async examine(into: Place, { files, folders }: Unpacked): Promise<Omit<Result, 'piece'>> {
    const found: FlowFile[] = [];
    for (const relative of files) {
      const place = inside(into, relative);
      found.push({
        place,
        relative,
        entry: localEntry(baseName(relative), await lstat(place.path)) as Entry,
      });
    }
    return { files: found, folders };
  }

  private destination({ sources: [first] }: Piece): Place | undefined {
    const { scope } = this.context;
    return this.options.to?.place(first ? withFile(scope, first) : scope);
  }

  private async deliver(results: readonly Result[], to: Location): Promise<FlowFile[]> {
    const { context, options } = this;
    const groups = new Map<string, { folder: Place; results: Result[] }>();
    for (const result of results) {
      const folder = this.destination(result.piece) ?? to.fixedFolder;
      const group = groups.get(placeKey(folder)) ?? { folder, results: [] };
      groups.set(placeKey(folder), group);
      group.results.push(result);
    }
    const delivered: FlowFile[][] = [];
    for (const { folder, results: bound } of groups.values()) {
      const [files, folders] = [
        bound.flatMap((result) => result.files),
        new Map(bound.flatMap((result) => [...result.folders])),
      ];
      if (options.overwrite !== 'rename') refuseNamesakes(bound, folder);
      if (bound.some(({ piece }) => piece.makesMany))
        await refuseDetours(context.job, folder, files, [...folders.keys()]);
      await this.makeFolders(folder, folders);
      const transfer = {
        to: fixedLocation(folder),
        overwrite: options.overwrite,
        verify: 'size',
        filter: new Filter(),
        links: 'keep',
        handsOnCopies: true,
      } as const;
      if (files.length > 0)
        delivered.push(await transferFiles(transfer, { ...context, files, describe: () => undefined }));
    }
    return delivered.flat();
  }

  /** Before their files come, so that a private folder is never open. One that exists keeps its mode. */
  private async makeFolders(top: Place, folders: Unpacked['folders']): Promise<void> {
    const { job } = this.context;
    const modes = new Map<string, number>();
    await inParallel(isLocal(top) ? folders : [], 32, async ([relative, mode]) => {
      if (mode !== undefined && !(await job.stat(inside(top, relative)))) modes.set(relative, mode);
    });
    await inParallel(folders.keys(), 32, (relative) => job.makeFolder(inside(top, relative)));
    await inParallel(modes, 32, ([relative, mode]) =>
      // A disk without modes takes the files all the same.
      job.chmod(inside(top, relative), mode).catch(() => undefined),
    );
  }
}

function refuseNamesakes(results: readonly Result[], folder: Place): void {
  const makers = new Map<string, Piece>();
  for (const { piece, files } of results)
    for (const { relative } of files) {
      const rival = makers.get(relative);
      const names = rival && [rival, piece].flatMap(({ sources }) => sources[0]?.relative ?? []);
      if (names)
        throw new TowlineError(
          'name-collision',
          `${names.join(' and ')} would both give ${describePlace(inside(folder, relative))}`,
          { cure: 'Take them one at a time, set `overwrite: rename`, or put `{{ file.stem }}` in `to`.' },
        );
      makers.set(relative, piece);
    }
}

const discard = ({ path }: Place): Promise<void> => rm(path, { recursive: true, force: true });

/** Hands on what is made, and the files that came to the step and that its filters pass over. */
export async function makeFiles(
  options: MakingOptions,
  context: StepContext,
  plan: (selection: Selection) => Piece[],
  inputs: Readonly<Record<string, string>> = {},
): Promise<FlowFile[]> {
  const { from, to } = options;
  context.describe({
    ...describeSources(from, context.scope),
    ...(to && { to: describePlace(to.spelt(context.scope)) }),
    ...inputs,
  });
  const selection = await select({ ...options, avoid: to?.fixedFolder }, context);
  if (selection.gaps.length > 0) throw incompleteListing(selection.gaps);
  await reportLeftOut(context, selection.leftOut);
  const pieces = plan(selection);
  if (pieces.length === 0)
    context.job.caller[from && !options.onlyChanged ? 'warn' : 'inform'](
      'There are no files, so nothing was made.',
    );
  const taken = new Set(selection.files);
  return [
    ...(await new Making(options, context).run(pieces)),
    ...(from ? [] : context.files.filter((file) => !taken.has(file))),
  ];
}
