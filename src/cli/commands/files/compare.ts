import { NO_VARIABLES } from '../../../actions/script/client/listing.js';
import { checkSync } from '../../../actions/sync/sync-folders.js';
import { localPlace } from '../../../engine/place.js';
import { perSide, type CompareOptions } from '../../../engine/sync/sides.js';
import { compare as compareFolders } from '../../../engine/sync/compare-folders.js';
import type { Location } from '../../../rules/templates/location.js';
import { EXIT, type CommandContext } from '../../command.js';
import { prepareOneOff, type SiteFlags } from './one-off-setup.js';
import { filterFromFlags, type FilterFlags } from './one-off-step.js';

interface CompareFlags extends SiteFlags, FilterFlags, Pick<CompareOptions, 'compare' | 'recursive'> {}

/** Handles `towline compare`: lists the differences between two folders. */
export async function compare(
  context: CommandContext<CompareFlags>,
  here: string,
  there: string,
): Promise<number> {
  const { instance, terminal, flags } = context;
  const { engine, locations: parsedLocations } = await prepareOneOff(context, [here, there]);
  const [source, destination] = parsedLocations as [Location, Location];
  const settings = { locations: { source, destination }, mode: 'update', links: flags.links } as const;
  checkSync(settings);
  const roots = perSide((side) => settings.locations[side].place(NO_VARIABLES));
  const comparison = {
    ...settings,
    roots,
    compare: flags.compare,
    recursive: flags.recursive,
    filter: filterFromFlags(flags),
    outside: [localPlace(instance.dataFolder)],
  };
  const { found, error } = await compareFolders(comparison, engine, instance.syncBaselines);

  const groups = {
    only_here: [] as string[],
    only_there: [] as string[],
    different: [] as string[],
    same: found.unchanged,
  };
  for (const file of found.files) {
    const group = !file.destination
      ? 'only_here'
      : !file.source
        ? 'only_there'
        : file.equal
          ? 'same'
          : 'different';
    groups[group].push((file.source ?? file.destination)?.path ?? file.key);
  }
  groups.same.sort();
  const labelledGroups = Object.entries(groups).map(
    ([group, paths]) => [group.replace('_', ' '), paths] as const,
  );
  for (const [label, paths] of flags.json ? [] : labelledGroups) {
    if (label !== 'same' || flags.verbose)
      for (const path of paths) terminal.print(`${label.padEnd(10)}  ${path}`);
  }
  terminal.print(`${labelledGroups.map(([label, paths]) => `${paths.length} ${label}`).join(', ')}.`);
  if (error) terminal.printError(error);
  terminal.printJson({ ...groups, error: error ? instance.secrets.maskFailure(error) : null });
  return error ? EXIT.failed : EXIT.ok;
}
