import { Option, type Command } from 'commander';
import { COMPARISONS, CONFLICT_RULES, EDIT_POLICIES, SYNC_MODES } from '../../../engine/sync/sides.js';
import { collectRepeatedFlag, type DeclareCommand, type CommandHandler } from '../../command.js';
import { withSiteFlags } from '../../site-flags.js';

function withFilterFlags(command: Command): Command {
  return command
    .option('--include <mask>', 'only files that match; may be repeated', collectRepeatedFlag)
    .option('--exclude <mask>', 'no files or folders that match; may be repeated', collectRepeatedFlag)
    .option('--ignore-case', 'masks match, and sync and compare take names, in any letter case')
    .addOption(oneOf('--links <mode>', 'what to do with symbolic links', ['ignore', 'follow', 'keep']));
}

const oneOf = (flag: string, meaning: string, choices: readonly string[]): Option =>
  new Option(flag, meaning).choices(choices).default(choices[0]);

function withComparisonFlags(command: Command): Command {
  return withFilterFlags(withSiteFlags(command))
    .addOption(oneOf('--compare <by>', 'time goes by size and time', COMPARISONS))
    .option('--no-recursive', 'leave out subfolders');
}

/** Makes `sync --manifest FROM TO` work. Commander takes FROM for the flag's value, and then lacks a folder. */
function withBareManifestAnywhere(command: Command): Command {
  const parse = command.parseOptions.bind(command);
  command.parseOptions = (args) => {
    const parsed = parse(args);
    if (parsed.operands.length !== 1 || !args.includes('--manifest')) return parsed;
    return parse([...args.filter((word) => word !== '--manifest'), '--manifest']);
  };
  return command;
}

/** The commands that work on files directly, without a rule. */
export function declareFileCommands(program: Command, declare: DeclareCommand): void {
  const add = (usage: string, summary: string, load: () => Promise<CommandHandler>): Command =>
    declare(program, usage, summary, load);

  withSiteFlags(add('ls <location>', 'List a folder', async () => (await import('./ls.js')).ls));
  withFilterFlags(
    withSiteFlags(
      add(
        'copy <from> <to>',
        'Copy a file, the contents of a folder, or a glob into a folder',
        async () => (await import('./copy.js')).copy,
      ),
    ),
  )
    .option('--as <template>', 'a new name for each file')
    .addOption(
      oneOf('--overwrite <mode>', 'what to do if a file exists', [
        'changed',
        'always',
        'never',
        'newer',
        'rename',
      ]),
    )
    .addOption(oneOf('--verify <mode>', 'how each copy is checked', ['size', 'hash', 'none']))
    .addOption(oneOf('--type <type>', 'ascii converts line ends', ['binary', 'ascii', 'auto']))
    .option('--bandwidth <speed>', 'a limit, such as 10MB/s')
    .option('--dry-run', 'show what would be done, and change nothing');
  withComparisonFlags(
    withBareManifestAnywhere(
      add(
        'sync <from> <to>',
        'Bring a folder up to date with another',
        async () => (await import('./sync.js')).sync,
      ),
    ),
  )
    .addOption(oneOf('--mode <mode>', 'update never deletes', SYNC_MODES))
    .addOption(oneOf('--conflict <winner>', 'which version stays if both have changed', CONFLICT_RULES))
    .addOption(oneOf('--verify <mode>', 'how each copy is checked', ['size', 'hash', 'none']))
    .option(
      '--max-delete <limit>',
      'such as 100, 20% or unlimited (default: 10 files or half, whichever is more, and never all)',
    )
    .option('--trash <duration>', 'keep what is deleted or replaced, for this long')
    .option('--trash-to <location>', 'where to keep it (default: .towline-trash on the side that changes)')
    .option(
      '--manifest [location]',
      'keep content hashes at the destination, or in this file, and send only changed content',
    )
    .option('--staged', 'upload all files under temporary names, and then rename them together')
    .addOption(
      oneOf(
        '--on-edit <policy>',
        'what to do with a file that someone changed at the destination',
        EDIT_POLICIES,
      ),
    )
    .option('--bandwidth <speed>', 'a limit, such as 10MB/s')
    .option('--dry-run', 'show what would be done, and change nothing')
    .option('--force', 'pass the delete guard, and overwrite the edits that hold the sync');
  withSiteFlags(
    add(
      'undo <run> [folder]',
      'Undo a sync that had a trash; with a folder, the run may be "last"',
      async () => (await import('./undo.js')).undo,
    ),
  )
    .option(
      '--trash-to <location>',
      "with a folder: the sync's trash, if it is not .towline-trash in that folder",
    )
    .option('--manifest <location>', "with a folder: the sync's manifest, if it is on another site")
    .option('--dry-run', 'show what would be done, and change nothing')
    .option('--force', 'also if the trash lacks some files, or the copies may be the only ones');
  withComparisonFlags(
    add(
      'compare <here> <there>',
      'Show which files of two folders differ',
      async () => (await import('./compare.js')).compare,
    ),
  );
}
