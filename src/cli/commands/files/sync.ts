import {
  checkSync,
  DEFAULT_MAX_DELETE,
  DEFAULT_TRASH_TIME,
  parseMaxDelete,
  syncFolders,
  type SyncStepOptions,
} from '../../../actions/sync/sync-folders.js';
import { parseDuration } from '../../../rules/schema/units.js';
import type { Location } from '../../../rules/templates/location.js';
import type { CommandContext } from '../../command.js';
import { prepareOneOff, type OneOffSetup, type SiteFlags } from './one-off-setup.js';
import { filterFromFlags, runOneOffStep, type FilterFlags } from './one-off-step.js';

interface SyncFlags
  extends
    SiteFlags,
    FilterFlags,
    Pick<SyncStepOptions, 'mode' | 'compare' | 'conflict' | 'recursive' | 'verify' | 'staged' | 'onEdit'> {
  readonly maxDelete?: string;
  readonly trash?: string;
  readonly trashTo?: string;
  readonly manifest?: string | true;
  readonly dryRun?: boolean;
  readonly force?: boolean;
}

/** Like `prepareOneOff`, for locations of which some may not have been given. */
export async function prepareWithOptional(
  context: CommandContext<SiteFlags>,
  texts: readonly (string | undefined)[],
): Promise<{ setup: OneOffSetup; locations: (Location | undefined)[] }> {
  const setup = await prepareOneOff(
    context,
    texts.filter((text) => text !== undefined),
  );
  const parsed = [...setup.locations];
  return { setup, locations: texts.map((text) => (text === undefined ? undefined : parsed.shift())) };
}

/** Handles `towline sync`: synchronizes two folders, without a rule. */
export async function sync(context: CommandContext<SyncFlags>, from: string, to: string): Promise<number> {
  const { flags } = context;
  const { mode, compare, conflict, recursive, verify, links, trash, trashTo, manifest, staged, onEdit } =
    flags;
  const { setup, locations } = await prepareWithOptional(context, [
    from,
    to,
    trashTo,
    manifest === true ? undefined : manifest,
  ]);
  const [source, destination, trashLocation, manifestLocation] = locations as [
    Location,
    Location,
    Location?,
    Location?,
  ];
  const options: SyncStepOptions = {
    ...{ mode, compare, conflict, recursive, verify, links, staged, onEdit },
    locations: { source, destination },
    filter: filterFromFlags(flags),
    maxDelete: flags.maxDelete === undefined ? DEFAULT_MAX_DELETE : parseMaxDelete(flags.maxDelete),
    trash:
      (trash ?? trashLocation)
        ? { to: trashLocation, keep: trash === undefined ? DEFAULT_TRASH_TIME : parseDuration(trash) }
        : undefined,
    manifest: manifest === true ? manifest : manifestLocation,
  };
  checkSync(options);
  return runOneOffStep(context, setup, (step) => syncFolders(options, step));
}
