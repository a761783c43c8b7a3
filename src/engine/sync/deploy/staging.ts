// Uploads files under temporary names, where they wait complete until they are renamed.
import { randomUUID } from 'node:crypto';
import { inParallel } from '../../../async/parallel.js';
import { hasCode, isRefusal, toTowlineError, TowlineError } from '../../../errors/error.js';
import { jsonHash } from '../../../text/json-hash.js';
import type { EngineClient } from '../../engine.js';
import { ASIDE_SUFFIX, foldersAbove } from '../../filter.js';
import {
  baseName,
  describePlace,
  joinPath,
  PARTIAL_SUFFIX,
  parentOf,
  placeInside,
  type Place,
} from '../../place.js';
import type { Replacement } from '../../transfer/partial/replace-by-rename.js';
import type { CopyStep } from '../plan.js';
import type { Snapshot } from '../scan.js';
import { sendOriginal, type SendContext, type SentFile } from '../send-original.js';
import { SIDES, type PerSide } from '../sides.js';

/** A complete copy of a step's original, on the site of its target. */
export interface StagedFile extends SentFile {
  readonly place: Place;
  /** True if the file is not a temporary copy, but the original itself. It must then never be discarded. */
  readonly isOriginal?: boolean;
}

/** How long the removal of staged files may take after a failure. What remains is removed by the next sync. */
const DISCARD_TIMEOUT_MS = 30_000;

/** Links are made in place, because some servers rename a link's target instead of the link. */
export const isStageable = ({ original, replaced }: CopyStep): boolean =>
  original.entry.type === 'file' && replaced?.entry.type !== 'link';

/** True if files in this folder can be renamed, as far as uploads have shown. */
export async function canRenameIn(engine: EngineClient, folder: Place): Promise<boolean> {
  const { rename, folders } = await engine.capabilities(folder.site);
  return !folders || (folder.site.atomic && rename !== 'no' && engine.partialNaming(folder) !== 'final');
}

/** Uploads and removes the staged files of one sync. */
export class Staging {
  /** The staged files that an interrupted sync has left, and that this one has not used, by name. */
  private readonly leftovers = new Map<string, Place[]>();
  private refusesHiddenNames = false;

  constructor(protected readonly context: SendContext & { matched: { snapshots: PerSide<Snapshot> } }) {
    const { request, matched } = context;
    for (const side of SIDES)
      for (const path of side === 'destination' || request.mode === 'two-way'
        ? matched.snapshots[side].staged
        : []) {
        const key = `${side} ${baseName(path)}`;
        this.leftovers.set(key, [...(this.leftovers.get(key) ?? []), placeInside(request.roots[side], path)]);
      }
  }

  /** Stages a step's original. Resolves with undefined if it has gone since the scan. */
  async upload(step: CopyStep): Promise<StagedFile | undefined> {
    const { engine } = this.context;
    const { hidden, visible } = this.placesFor(step);
    for (const { path } of [hidden, visible]) {
      // It may lie in a folder above, if the interrupted sync had staged it before it made the target's folder.
      const places = this.leftovers.get(`${step.side} ${baseName(path)}`) ?? [];
      const [place] = places;
      if (!place || (await engine.stat(place))?.size !== step.original.entry.size) continue;
      places.shift();
      return { place, sent: step.original.entry, digest: step.digest, bytes: 0 };
    }
    if (this.refusesHiddenNames) return this.send(step, visible);
    try {
      return await this.send(step, hidden);
    } catch (error) {
      if (!hasCode(error, 'permission-denied', 'refused', 'bad-name')) throw error;
      const staged = await this.send(step, visible).catch((second: unknown) => {
        throw isRefusal(second) && !hasCode(second, 'unsupported') ? error : second;
      });
      this.refusesHiddenNames = true;
      return staged;
    }
  }

  replacementFor({ place, sent }: StagedFile, target: Place): Replacement {
    const aside = joinPath(parentOf(target).path, `staged-${jsonHash(randomUUID(), 20)}${ASIDE_SUFFIX}`);
    return { file: place, size: sent.size, to: target.path, aside };
  }

  /** Removes staged files that will not be renamed, also if the sync has been canceled. */
  async discard(files: Iterable<StagedFile>): Promise<void> {
    const { caller } = this.context.engine;
    const engine = this.context.engine.withSignal(AbortSignal.timeout(DISCARD_TIMEOUT_MS), undefined);
    await inParallel(files, 64, async ({ place, isOriginal }) => {
      if (!isOriginal) await engine.remove(place);
    }).catch((error: unknown) => caller.trace(`! ${toTowlineError(error).message}`));
  }

  async removeLeftovers(): Promise<void> {
    const { engine } = this.context;
    await inParallel([...this.leftovers.values()].flat(), 64, (place) =>
      engine.remove(place).catch((error: unknown) => {
        if (!isRefusal(error)) throw error;
        engine.caller.warn(`${describePlace(place)} is left from an earlier sync, and could not be deleted.`);
      }),
    );
    this.leftovers.clear();
  }

  /**
   * Returns where a step's file waits: beside its target, which proves that the folder can be written to, or in the
   * nearest folder that exists, so that a new folder does not show early. The name depends on the content, so that
   * the next sync can use the file even from another machine.
   */
  private placesFor({ side, path, digest }: CopyStep): { hidden: Place; visible: Place } {
    const { request, matched } = this.context;
    const folder = [...foldersAbove(path)].find((each) => matched.snapshots[side].folders.has(each)) ?? '';
    const name = `staged-${jsonHash([path, digest ?? randomUUID()], 20)}${PARTIAL_SUFFIX}`;
    const inFolder = (each: string): Place => placeInside(request.roots[side], joinPath(folder, each));
    return { hidden: inFolder(`.${name}`), visible: inFolder(name) };
  }

  private async send(step: CopyStep, place: Place): Promise<StagedFile | undefined> {
    const { engine, request } = this.context;
    const target = placeInside(request.roots[step.side], step.path);
    const started = performance.now();
    // Keep the mode of the file that is replaced, so that the new file is not readable by more users than the old one.
    const mode = request.undoes === undefined ? step.replaced?.entry.mode : step.original.entry.mode;
    const file = await sendOriginal(this.context, step, { target: place, overwrite: 'always', mode }).catch(
      (thrown: unknown) => {
        const error = toTowlineError(thrown);
        const message = error.message.replaceAll(describePlace(place), describePlace(target));
        throw message === error.message ? error : error.reworded(message);
      },
    );
    const staged = file && { ...file, place, duration: Math.round(performance.now() - started) };
    if (!staged || (await canRenameIn(engine, parentOf(place)))) return staged;
    await this.discard([staged]);
    throw new TowlineError('unsupported', `Files cannot be renamed in ${describePlace(parentOf(place))}`, {
      cure: 'Let the account rename files, or leave out `staged`.',
    });
  }
}
