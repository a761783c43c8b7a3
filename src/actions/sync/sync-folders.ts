import { MANIFEST_NAME } from '../../engine/filter.js';
import {
  describePlace,
  localPlace,
  pathWithin,
  placeInside,
  placeKey,
  type Place,
} from '../../engine/place.js';
import { perSide, SIDES, type PerSide, type SyncRequest } from '../../engine/sync/sides.js';
import { runSync } from '../../engine/sync/sync.js';
import { configError } from '../../rules/config-error.js';
import { parseInteger } from '../../rules/schema/units.js';
import { assertValidTarget, type Location } from '../../rules/templates/location.js';
import { DAY } from '../../time/zone.js';
import type { StepContext } from '../action.js';
import { createReportingLoop } from './report-results.js';
import { SyncDeliveries } from './sync-deliveries.js';

export const DEFAULT_MAX_DELETE: SyncRequest['maxDelete'] = { files: 10, share: 0.5, isDefault: true };
export const DEFAULT_TRASH_TIME = 30 * DAY;

/** The settings of a sync, with its folders given as locations whose templates are not yet rendered. */
export interface SyncStepOptions extends Omit<
  SyncRequest,
  'roots' | 'outside' | 'trash' | 'manifest' | 'touched' | 'dryRun' | 'run' | 'undoes' | 'removesSources'
> {
  readonly locations: PerSide<Location>;
  readonly trash?: { readonly to?: Location; readonly keep: number };
  /** The manifest's file, or true for one in the destination. */
  readonly manifest?: Location | true;
}

export function parseMaxDelete(text: string): SyncRequest['maxDelete'] {
  if (text.trim() === 'unlimited') return { files: Infinity, share: 1 };
  const [, amount, percent] = /^\s*(\d+)\s*(%?)\s*$/.exec(text) ?? [];
  if (amount === undefined)
    throw configError(`"${text}" is not a limit on deletions`, 'Write it like 100, 20% or unlimited.');
  return percent
    ? { files: 0, share: parseInteger(amount, 0, 100) / 100 }
    : { files: Number(amount), share: 0 };
}

/** Throws a config error if a folder is not a valid target, or if the settings are incompatible. */
export function checkSync(
  options: Pick<SyncStepOptions, 'locations' | 'mode' | 'links'> & Partial<SyncStepOptions>,
): void {
  const { locations, mode, links, compare, manifest, staged, onEdit = 'replace' } = options;
  Object.values(locations).forEach(assertValidTarget);
  if (mode === 'two-way' && links === 'follow') {
    throw configError(
      'A two-way sync cannot follow links: it could delete files outside its folders',
      'Set `links` to keep or ignore.',
    );
  }
  const oneWayKey = manifest ? 'manifest' : staged ? 'staged' : onEdit === 'replace' ? undefined : 'on_edit';
  if (mode === 'two-way' && oneWayKey)
    throw configError(
      `\`${oneWayKey}\` is for a sync in one direction`,
      'Set `mode` to update or mirror. In a two-way sync, `conflict` decides about a file that changed on both sides.',
    );
  if (manifest && compare === 'size')
    throw configError('With `manifest`, files are compared by content, not by size', 'Leave out `compare`.');
  if (manifest && manifest !== true) assertValidTarget(manifest);
  if (staged && !locations.destination.site.atomic)
    throw configError(
      '`staged` needs temporary names, and the site has `atomic: false`',
      'Leave out one of the two.',
    );
}

/** Returns the manifest's place, after checking that it is not that of one of the source's files. */
async function resolveManifest(
  manifest: SyncStepOptions['manifest'],
  roots: PerSide<Place>,
  { engine, scope }: StepContext,
): Promise<Place | undefined> {
  if (manifest === undefined || manifest === true)
    return manifest && placeInside(roots.destination, MANIFEST_NAME);
  const { place } = manifest.resolveSource(scope);
  const below = pathWithin(placeKey(roots.destination), placeKey(place));
  const original =
    below === undefined || below === MANIFEST_NAME ? undefined : placeInside(roots.source, below);
  if (original && (await engine.stat(original)))
    throw configError(
      `The manifest cannot be ${describePlace(place)}, because the source has ${describePlace(original)}`,
      'Give `manifest` a name of its own. It is a file that Towline writes.',
    );
  return place;
}

/** Runs a sync and reports each file that it changes. Resolves with the number of files that were already in sync. */
export async function syncFolders(
  { locations, trash, manifest, ...options }: SyncStepOptions,
  context: StepContext,
): Promise<number> {
  const { engine, scope, dryRun, changes, approves } = context;
  // Resolve the destination with `resolveSource` too, because that method has stricter checks. Without them, a path
  // such as "backup/{{ name }}" would select all of "backup" if `name` were empty.
  const roots = perSide((side) => locations[side].resolveSource(scope).place);
  context.describe({
    from: describePlace(roots.source),
    to: describePlace(roots.destination),
    mode: options.mode,
  });
  const trashFolder = trash?.to?.place(scope);
  const below = changes && pathWithin(changes.folder, placeKey(roots.source));
  const touched =
    below === undefined
      ? undefined
      : changes?.paths.flatMap((path) => (below === '' ? path : (pathWithin(below, path) ?? [])));
  const outside = [localPlace(context.dataFolder), ...(trashFolder ? [trashFolder] : [])];
  if (trashFolder && SIDES.some((side) => placeKey(roots[side]) === placeKey(trashFolder))) {
    throw configError(
      'The trash cannot be one of the two folders of the sync',
      'Name another folder; it may be inside the destination.',
    );
  }
  const isEmptiedByAfter = context.files.some(
    (file) =>
      context.deliveries.isRemovedByTrigger(file) &&
      SIDES.some((side) => pathWithin(placeKey(roots[side]), placeKey(file.place))),
  );
  if (isEmptiedByAfter && options.mode !== 'update') {
    throw configError(
      `\`after\` takes files out of this folder, so the next ${options.mode} sync would delete their copies`,
      'Leave out `after`, or use `upload` or the mode `update`.',
    );
  }
  const deliveries = await SyncDeliveries.begin(roots.source, options, context);
  const unchanged = await runSync(
    {
      ...options,
      roots,
      outside,
      touched,
      dryRun,
      run: context.run,
      removesSources: isEmptiedByAfter || deliveries.tracksSourcesToRemove || undefined,
      // `towline try` has no files to read.
      manifest: context.namesOnly ? undefined : await resolveManifest(manifest, roots, context),
      onEdit: context.namesOnly ? undefined : options.onEdit,
      trash: trash && { folder: trashFolder, keep: trash.keep },
    },
    {
      engine,
      approves,
      namesOnly: context.namesOnly,
      baselines: context.syncBaselines,
      runSteps: createReportingLoop(context, deliveries),
    },
  );
  await deliveries.end(unchanged);
  return unchanged.length;
}
