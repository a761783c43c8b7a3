import { inParallel } from '../../async/parallel.js';
import { isSameVersion } from '../../engine/file-version.js';
import { placeInside, pathWithin, placeKey, type Place } from '../../engine/place.js';
import type { SyncRequest } from '../../engine/sync/sides.js';
import { hasPartialName } from '../../engine/unfinished-file-hints.js';
import type { FlowFile } from '../../rules/templates/variables.js';
import type { StepContext } from '../action.js';
import { filterFinished } from '../unfinished-files.js';

type ListingOptions = Pick<SyncRequest, 'filter' | 'links' | 'recursive'>;

/** Tracks the source files that a later step will remove, and returns them in their state before the sync. */
async function trackSourcesToRemove(
  root: Place,
  { filter, links, recursive }: ListingOptions,
  context: StepContext,
): Promise<FlowFile[]> {
  const { engine, deliveries, changes } = context;
  // If the trigger supplied a list of changed paths (`changes`), the sync checks only those paths. The sync then
  // cannot confirm that the other files are at the destination, so track no files.
  if (!deliveries.hasLaterRemovingStep || changes || !(await engine.stat(root))) return [];
  const { files } = await engine.walk(root, {
    filter,
    links,
    suggestedLinks: [],
    depth: recursive ? Infinity : 1,
  });
  const found = Array.from(files, ([relative, entry]) => ({
    place: placeInside(root, relative),
    relative,
    entry,
  }));
  const removed = found.filter(
    (file) => deliveries.wouldRemove(file) && !hasPartialName(file.relative, filter.masks.include),
  );
  return deliveries.track(removed);
}

/**
 * Records which files a sync has delivered. The sync itself never reads these records. To decide what to copy, the
 * sync uses its baseline, which lists what both folders contained at the end of the last sync.
 */
export class SyncDeliveries {
  /** True if the rule will remove some of the source's files once they are delivered. */
  readonly tracksSourcesToRemove: boolean;

  private constructor(
    private readonly root: Place,
    private readonly context: StepContext,
    /** The tracked files in the source folder that are not yet recorded as delivered, by `placeKey`. */
    private readonly waiting: Map<string, FlowFile>,
  ) {
    this.tracksSourcesToRemove = [...waiting.values()].some((file) => context.deliveries.isToBeRemoved(file));
  }

  static async begin(root: Place, settings: ListingOptions, context: StepContext): Promise<SyncDeliveries> {
    const inputs = context.files.filter(({ place }) => pathWithin(placeKey(root), placeKey(place)));
    const all = [...(await trackSourcesToRemove(root, settings, context)), ...inputs];
    const distinct = [...new Map(all.map((file) => [placeKey(file.place), file])).values()];
    const todo = await filterFinished(
      (await context.deliveries.partition(distinct)).todo,
      undefined,
      context,
    );
    return new SyncDeliveries(root, context, new Map(todo.map((file) => [placeKey(file.place), file])));
  }

  async recordCopy(file: FlowFile, copy: FlowFile): Promise<void> {
    const { deliveries } = this.context;
    if (file.entry.type === 'directory') return;
    const known = this.waiting.get(placeKey(file.place));
    const isTrackedVersion = known !== undefined && isSameVersion(known.entry, file.entry);
    if (isTrackedVersion) this.waiting.delete(placeKey(file.place));
    await deliveries.recordDelivered(isTrackedVersion ? known : deliveries.trackDone(file), {
      outcome: 'copied',
      entry: file.entry,
      copy,
    });
  }

  /** Records that a file was not sent, because `on_edit` protects its copy. */
  recordKept({ place }: FlowFile, reason: string): void {
    const known = this.waiting.get(placeKey(place));
    if (!known) return;
    this.waiting.delete(placeKey(place));
    this.context.deliveries.recordKept(known, reason);
  }

  /**
   * Records the files that the sync did not copy. Files in `unchanged` were already at the destination and count as
   * delivered; the rest count as skipped.
   */
  async end(unchanged: readonly string[]): Promise<void> {
    const { deliveries } = this.context;
    const present = new Set(
      this.waiting.size > 0 ? unchanged.map((path) => placeKey(placeInside(this.root, path))) : [],
    );
    await inParallel(this.waiting, 512, async ([key, file]) => {
      if (present.has(key)) await deliveries.recordDelivered(file);
      else deliveries.recordLeftOut(file);
    });
  }
}
