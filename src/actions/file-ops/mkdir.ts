import { baseName, placeKey } from '../../engine/place.js';
import { objectOf, oneOrMore } from '../../rules/schema/fields.js';
import type { Location } from '../../rules/templates/location.js';
import type { FlowFile } from '../../rules/templates/variables.js';
import type { Action } from '../action.js';
import { describeSources, expandLocations } from '../select-files.js';
import { forEachTarget } from './targets.js';

export const mkdir: Action<{ readonly path: Location[] }> = {
  name: 'mkdir',
  summary: 'Makes folders, with those above them, and hands on the files that it got.',
  outputSupply: (_given, incoming) => incoming,
  findsFiles: () => false,
  passesIncomingOn: () => true,
  prepares: true,
  async run({ path }, context) {
    const { engine, dryRun } = context;
    context.describe({ path: describeSources(path, context.scope).from ?? '' });
    const places = expandLocations(path, context).map(([location, scope]) => location.place(scope));
    const folders = Array.from(
      new Map(places.map((place) => [placeKey(place), place])).values(),
      (place): FlowFile => {
        const name = baseName(place.path);
        return { place, relative: name, entry: { name, type: 'directory', precision: 1 } };
      },
    );
    await forEachTarget(context, folders, async ({ place }) => {
      if ((await engine.stat(place))?.type === 'directory')
        return { outcome: 'unchanged', reason: 'it exists' };
      if (!dryRun) await engine.makeFolder(place, { staysEmpty: true });
      return { outcome: 'made' };
    });
    return [...context.files];
  },
  schema: (schemaContext) =>
    objectOf({
      path: oneOrMore(schemaContext.location('target')).describe('The folder. One that exists is no error.'),
    }),
};
