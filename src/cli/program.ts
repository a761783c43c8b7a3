import { Command } from 'commander';
import { VERSION } from '../text/package.js';
import { collectRepeatedFlag, type DeclareCommand, type CommandHandler } from './command.js';
import { declareCompletionCommand } from './commands/completion/flags.js';
import { declareDeliveryCommands } from './commands/deliveries/flags.js';
import { declareFileCommands } from './commands/files/flags.js';
import { declareKeyCommands } from './commands/keys/flags.js';
import { declarePodcastCommands } from './commands/podcasts/flags.js';
import { declareRuleCommands } from './commands/rules/flags.js';
import { declareServerCommands } from './commands/server/flags.js';
import { declareSiteCommands } from './commands/sites/flags.js';

/** Builds the command line. Each folder in commands/ declares its commands and their flags in flags.ts. */
export function buildProgram(
  perform: (load: () => Promise<CommandHandler>, command: Command) => Promise<void>,
): Command {
  const program = new Command('towline')
    .description('Moves files by rule over FTP, FTPS, SFTP, HTTP and S3.')
    .version(VERSION)
    .option('-f, --file <file>', 'the rule file (default: rules.yaml)')
    .option('--data <folder>', 'the data folder (default: .towline beside the rule file)')
    .option(
      '--env-file <file>',
      'variables, in place of towline.env and .env beside the rule file; may be repeated',
      collectRepeatedFlag,
    )
    .option('--json', 'one JSON document on standard output')
    .option('-v, --verbose', 'show more, the protocol transcript included')
    .configureHelp({ showGlobalOptions: true })
    .showHelpAfterError('(See `towline --help`.)')
    .exitOverride();
  const declare: DeclareCommand = (parent, usage, summary, load, isDefault) => {
    const command = parent.command(usage, { isDefault }).description(summary);
    return command.action(() => perform(load, command));
  };
  declareRuleCommands(program, declare);
  declareServerCommands(program, declare);
  declareDeliveryCommands(program, declare);
  declareFileCommands(program, declare);
  declareSiteCommands(program, declare);
  declarePodcastCommands(program, declare);
  declareKeyCommands(program, declare);
  declareCompletionCommand(program, declare);
  const complete = program.command('complete [words...]', { hidden: true });
  complete.action(() =>
    perform(
      async () => (await import('./commands/completion/completion.js')).createCompleteHandler(program),
      complete,
    ),
  );
  return program;
}
