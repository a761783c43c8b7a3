import type { Filter } from '../../engine/filter.js';
import { describePlace, placeKey, type Entry, type Place } from '../../engine/place.js';
import { choice, either, flag, keyed, timerDuration, type Field, type Read } from '../../rules/fields.js';
import type { Location } from '../../rules/location.js';
import type { Marker } from '../../rules/naming.js';
import { filterOf, markerField, NAME_FILTER_KEYS } from '../../rules/shared-fields.js';
import type { Setting } from '../../rules/vocabulary.js';
import { mistake } from '../../rules/mistake.js';

export type Disposal = 'keep' | 'delete' | { readonly move: Location };

/** A folder whose files each start a run. */
export interface InboxOptions {
  readonly trigger: string;
  readonly folder: Place;
  readonly filter: Filter;
  readonly recursive: boolean;
  readonly settle: number;
  readonly marker?: Marker;
  readonly batch?: number;
  readonly existing: boolean;
  readonly after: Disposal;
  readonly failed: Disposal;
}

/** The key of the folder in what was seen. A site's name stays the same when its address changes. */
export function folderKey({ folder }: InboxOptions): string {
  return folder.site.scheme === 'local' ? folder.path : describePlace(folder);
}

/** A file with the same path, size and time is the same file. Inode numbers change when a share is mounted again. */
export function versionOf(entry: Entry | undefined): string {
  return entry ? `${entry.size} ${entry.modified}` : GONE;
}

/** A listing gives the minute of a recent file, and only its day once it is half a year old. */
export function hasVersion(entry: Entry | undefined, version: string): boolean {
  if (version === versionOf(entry)) return true;
  const [size, modified = NaN] = version.split(' ').map(Number);
  return (
    entry !== undefined &&
    entry.size === size &&
    entry.precision > 1000 &&
    Math.abs(modified - (entry.modified ?? NaN)) < entry.precision
  );
}

export const GONE = 'gone';

// eslint-disable-next-line @typescript-eslint/explicit-function-return-type -- the schema is where this type comes from
export function inboxKeys(setting: Setting) {
  const disposal: Field<Disposal> = either<Disposal>({
    text: choice(['keep', 'delete']),
    map: keyed({
      move: setting
        .location('target')
        .describe('The folder to move it to. A name that is taken there gets a number.'),
    }),
  });
  return {
    ...NAME_FILTER_KEYS,
    recursive: flag.default(true).describe('Whether subfolders count.'),
    settle: timerDuration(0).prefault('1s').describe('How long a file must stay unchanged.'),
    marker: markerField.optional().describe('A file that must exist before the file is taken.'),
    batch: timerDuration(0)
      .optional()
      .describe('Makes one run of all changes, deletions too, once the folder has been quiet this long.'),
    existing: flag
      .default(true)
      .describe('False passes over the files that are there the first time that the rule looks.'),
    after: disposal.prefault('keep').describe('What becomes of a file that was sent.'),
    failed: disposal
      .prefault('keep')
      .describe('What becomes of a file whose run failed. A kept one is tried again.'),
  };
}

export function inboxOptions(
  trigger: string,
  path: Location,
  given: Read<ReturnType<typeof inboxKeys>>,
): InboxOptions {
  const { recursive, settle, marker, batch, existing, after, failed } = given;
  const folder = path.fixedFolder;
  if (/[*?]/.test(path.template.text))
    throw mistake('The path is a folder, not a mask', 'Put the mask under `include`.');
  for (const disposal of [after, failed]) {
    if (
      typeof disposal === 'object' &&
      disposal.move.template.isFixed &&
      placeKey(disposal.move.fixedFolder) === placeKey(folder)
    ) {
      throw mistake(
        'Files would be moved to the folder that they are in',
        'Name another folder; it may be inside this one.',
      );
    }
  }
  return {
    trigger,
    folder,
    filter: filterOf(given),
    recursive,
    settle,
    marker,
    batch,
    existing,
    after,
    failed,
  };
}
