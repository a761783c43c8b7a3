import { COMPARISONS, CONFLICT_RULES, EDIT_POLICIES, SYNC_MODES } from '../../engine/sync/sides.js';
import { VERIFY_MODES } from '../../engine/transfer/request.js';
import { LINK_MODES } from '../../engine/walk.js';
import { configError } from '../../rules/config-error.js';
import type { SchemaContext } from '../../rules/registry.js';
import {
  choice,
  convertField,
  duration,
  either,
  flag,
  objectOf,
  scalar,
  type Field,
} from '../../rules/schema/fields.js';
import { FILTER_KEYS, createFilter } from '../../rules/schema/shared-fields.js';
import { parseBoolean, parseDuration } from '../../rules/schema/units.js';
import type { Location } from '../../rules/templates/location.js';
import { formatCount } from '../../text/format.js';
import type { Action } from '../action.js';
import {
  checkSync,
  DEFAULT_MAX_DELETE,
  DEFAULT_TRASH_TIME,
  parseMaxDelete,
  syncFolders,
  type SyncStepOptions,
} from './sync-folders.js';

const BOOLEAN = /^\s*(true|false|yes|no|on|off)\s*$/i;

function trashField(schemaContext: SchemaContext): Field<SyncStepOptions['trash']> {
  const parseShorthand = (text: string): SyncStepOptions['trash'] => {
    if (/^\s*\d[\w. ]*$/.test(text)) return { keep: parseDuration(text) };
    if (BOOLEAN.test(text)) return parseBoolean(text) ? { keep: DEFAULT_TRASH_TIME } : undefined;
    return { to: schemaContext.readLocation(text, 'fixed'), keep: DEFAULT_TRASH_TIME };
  };
  return either<SyncStepOptions['trash']>({
    text: scalar('a duration, a location or true', parseShorthand, { type: ['string', 'boolean'] }),
    map: objectOf({
      to: schemaContext
        .location('fixed')
        .optional()
        .describe('The folder. By default `.towline-trash`, at the top of the side that changes.'),
      keep: duration().prefault('30d').describe('How long files stay in it.'),
    }),
  });
}

function manifestField(schemaContext: SchemaContext): Field<SyncStepOptions['manifest']> {
  const parse = (text: string): SyncStepOptions['manifest'] =>
    BOOLEAN.test(text) ? parseBoolean(text) || undefined : schemaContext.readLocation(text, 'fixed');
  return scalar('a location or true', parse, { type: ['string', 'boolean'] });
}

function requireSingleFolder(location: Location): Location {
  if (location.template.uses('file'))
    throw configError('A sync is of one folder, not one for each file', 'Leave `file` out of the template.');
  if (location.template.isFixed && /[*?]/.test(location.template.text))
    throw configError('A sync takes a folder, not a mask', 'Put the mask under `include`.');
  return location;
}

export const sync: Action<SyncStepOptions> = {
  name: 'sync',
  summary: 'Brings a folder up to date with another, and hands on the files that it got.',
  outputSupply: (_given, incoming) => incoming,
  findsFiles: () => true,
  passesIncomingOn: () => true,
  route: ({ locations, filter }) => ({
    kind: 'sync',
    from: [locations.source],
    to: locations.destination,
    filter,
  }),

  schema: (schemaContext) => {
    const folder = convertField(schemaContext.location('source'), requireSingleFolder);
    const keys = objectOf({
      from: folder.describe('The source folder.'),
      to: folder.describe('The destination folder, made if missing.'),
      mode: choice(SYNC_MODES)
        .default('update')
        .describe('`update` never deletes; `mirror` does; `two-way` changes both sides.'),
      compare: choice(COMPARISONS).default('time').describe('`time` goes by size and time.'),
      conflict: choice(CONFLICT_RULES)
        .default('both')
        .describe('Which version stays if a two-way sync finds both changed.'),
      max_delete: scalar('a number, a percentage or unlimited', parseMaxDelete, {
        type: ['integer', 'string'],
      })
        .optional()
        .describe(
          'More deletions need approval. By default, more than 10 files and more than half, or all of a folder that looks unmounted.',
        ),
      trash: trashField(schemaContext)
        .optional()
        .describe('Keeps what is deleted or replaced, for `towline undo`.'),
      manifest: manifestField(schemaContext)
        .optional()
        .describe(
          'Keeps content hashes at the destination, or in this file, so that only changed content is sent.',
        ),
      staged: flag
        .default(false)
        .describe('Whether all files go up under temporary names, and then are renamed together.'),
      on_edit: choice(EDIT_POLICIES)
        .default('replace')
        .describe(
          'What to do with a file that someone changed at the destination. `hold` waits for approval.',
        ),
      recursive: flag.default(true).describe('Whether subfolders count.'),
      links: choice(LINK_MODES).default('ignore').describe('What to do with symbolic links.'),
      verify: choice(VERIFY_MODES)
        .default('size')
        .describe('How each copy is checked before it gets its name.'),
      ...FILTER_KEYS,
      ignore_case: flag
        .default(false)
        .describe('Whether masks match, and names are the same, in any letter case.'),
    });
    return convertField(keys, (given) => {
      const { from, to, mode, compare, conflict, trash, manifest, staged, recursive, links, verify } = given;
      const options = {
        ...{ mode, compare, conflict, trash, manifest, staged, recursive, links, verify },
        locations: { source: from, destination: to },
        onEdit: given.on_edit,
        maxDelete: given.max_delete ?? DEFAULT_MAX_DELETE,
        filter: createFilter(given),
      };
      checkSync(options);
      return options;
    });
  },

  async run(options, context) {
    const unchanged = await syncFolders(options, context);
    if (unchanged > 0) context.engine.caller.inform(`${formatCount(unchanged, 'file')} unchanged.`);
    return [...context.files];
  },
};
