import { Option, type Command } from 'commander';
import type { DeclareCommand, CommandHandler } from '../../command.js';

/** The commands that create, check and run rules, and show their runs. */
export function declareRuleCommands(program: Command, declare: DeclareCommand): void {
  const add = (usage: string, summary: string, load: () => Promise<CommandHandler>): Command =>
    declare(program, usage, summary, load);

  add('init', 'Write a commented starter rule file', async () => (await import('./init.js')).init);
  add(
    'check',
    'Report every mistake in the rule file',
    async () => (await import('./check.js')).check,
  ).option('--connect', 'also log in to each site');
  add(
    'run <rule>',
    "Run one rule now and wait; it also tries the rule's pending files",
    async () => (await import('./run.js')).run,
  )
    .option('--dry-run', 'show what would be done, and change nothing')
    .option('--body <json>', 'stands in for the body of a webhook call')
    .option(
      '--force',
      'pass the delete guard and `on_edit`, and send pending files also to destinations that have them',
    );
  add(
    'try <rule> [names...]',
    'Show what a rule would do with files of these names, with no connection and no file',
    async () => (await import('./try.js')).tryCommand,
  )
    .option('--at <time>', "the time of the run and of the files, in the rule's time zone (default: now)")
    .option('--size <size>', 'the size of each file, such as 5MB')
    .option('--body <json>', 'stands in for the body of a webhook call');
  add('runs [id]', 'List runs, newest first, or show one', async () => (await import('./runs.js')).runs)
    .addOption(
      new Option(
        '--approve',
        'let this run go on with the deletions and overwrites that it is waiting on',
      ).conflicts('reject'),
    )
    .option('--reject', 'cancel this run, which a guard is holding')
    .option('--rule <name>', 'only runs of this rule')
    .option('--status <status>', 'only runs with this status')
    .option('--search <name>', 'only runs with a file whose name holds this')
    .option('--limit <number>', 'how many to list (default: 50, and all with --json)');
}
