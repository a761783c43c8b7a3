import { Filter } from '../engine/filter.js';
import {
  DATE_RELATIONS,
  DIRECTIONS,
  OVERWRITE_MODES,
  SIZE_RELATIONS,
  VERDICTS,
  type OverwritePolicy,
} from '../engine/transfer/overwrite.js';
import { VERIFY_MODES } from '../engine/transfer/request.js';
import { LINK_MODES } from '../engine/walk.js';
import { choice, converted, either, keyed, listOf, mapOf, oneOrMore, scalar, text } from '../rules/fields.js';
import { mistake } from '../rules/mistake.js';
import { renameByMasks, renameByTemplate } from '../rules/naming.js';
import { FILTER_KEYS, filterOf, markerField, masksField } from '../rules/shared-fields.js';
import { parseMode } from '../rules/units.js';
import type { ActionWord } from '../rules/vocabulary.js';
import type { Action } from './action.js';
import { textFilter, TRANSFER_TYPES, transferFiles, type TransferOptions } from './transfer-files.js';

const overwriteField = either<OverwritePolicy>({
  text: choice(OVERWRITE_MODES),
  list: listOf(
    keyed({
      date: choice(DATE_RELATIONS).optional().describe("The existing file's time, against the source's."),
      size: choice(SIZE_RELATIONS).optional().describe("The existing file's size, against the source's."),
      direction: choice(DIRECTIONS).optional().describe('Which ends are on this machine.'),
      then: choice(VERDICTS).describe('What to do if all conditions hold.'),
    }),
  ),
});

const typeField = either<Filter | undefined>({
  text: converted(choice(TRANSFER_TYPES), textFilter),
  map: converted(
    keyed({ ascii: masksField.describe('The files to send as text.') }),
    ({ ascii }) => new Filter({ include: ascii, ignoreCase: true }),
  ),
});

interface Kind extends Pick<ActionWord, 'name' | 'summary'>, Pick<TransferOptions, 'move' | 'handsOnCopies'> {
  readonly needsTo: boolean;
  readonly flow: ActionWord['flow'];
}

/** The files that a step has to work on, for `flow`. */
export const filesFromBefore: ActionWord['flow'] = (given, incoming) => {
  if (given.from !== undefined) return 'any';
  if (incoming !== 'none') return incoming;
  throw mistake(
    'This step has no files: no trigger or earlier step always brings any',
    'Name them with `from`.',
  );
};

/** Upload, download, copy and move take the same keys. */
export function transferAction({ needsTo, move, handsOnCopies, ...word }: Kind): Action<TransferOptions> {
  return {
    ...word,
    findsFiles: ({ from }) => from !== undefined,
    run: transferFiles,
    sendsSingly: ({ to }) => to !== undefined && !move,
    schema: (setting) => {
      const to = setting.location('target');
      const as = either({
        text: converted(setting.template(), renameByTemplate),
        map: converted(mapOf('a map from old masks to new', text), renameByMasks),
      });
      const keys = keyed({
        from: oneOrMore(setting.location('source'))
          .optional()
          .describe('A file, folder or glob. By default, the files that come to the step.'),
        to: (needsTo ? to : to.optional()).describe('The folder to put them in, made if missing.'),
        as: as.optional().describe('A new name for each file.'),
        case: choice(['lower', 'upper'])
          .optional()
          .describe('Changes the letter case of names and folders below `to`.'),
        overwrite: overwriteField.prefault('changed').describe('What to do if the file exists.'),
        verify: choice(VERIFY_MODES)
          .default('size')
          .describe('How each copy is checked before it gets its name.'),
        type: typeField
          .prefault('binary')
          .describe('`ascii` converts line ends; `auto` does so for well-known text endings.'),
        chmod: scalar('an octal mode', parseMode, { type: ['string', 'integer'] })
          .optional()
          .describe('The mode of each copy.'),
        marker: markerField.optional().describe('An empty file to write once a file has arrived.'),
        // Following links would let a move delete files outside its source.
        links: choice(move ? ['ignore', 'keep'] : LINK_MODES)
          .default('ignore')
          .describe('What to do with symbolic links.'),
        ...FILTER_KEYS,
      });
      return converted(keys, (given) => {
        const { from, overwrite, verify, marker, links } = given;
        const naming = { to: given.to, rename: given.as, letterCase: given.case };
        return {
          from,
          ...naming,
          overwrite,
          verify,
          marker,
          links,
          text: given.type,
          mode: given.chmod,
          filter: filterOf(given),
          move,
          handsOnCopies,
        };
      });
    },
  };
}
