import { Option, type Command } from 'commander';
import { collectRepeatedFlag, type DeclareCommand } from '../../command.js';
import { withSiteFlags } from '../../site-flags.js';
import type * as Secret from './secret.js';
import type * as Site from './site.js';

function withDetails(command: Command): Command {
  return command
    .option('--user <name>', 'replaces the user in the URL; for S3, the access key')
    .option(
      '--password',
      'ask for it, or read it from standard input. TOWLINE_PASSWORD gives it too; for S3, the secret key',
    )
    .option('--key <file>', 'a private SSH key (its passphrase may be in TOWLINE_PASSPHRASE)')
    .option(
      '--set <key=value>',
      'any key of a site, such as mode=active; may be repeated',
      collectRepeatedFlag,
    )
    .option('--group <name>', 'its group')
    .option('--notes <text>', 'notes on it')
    .option('--local <folder>', 'the local folder that goes with it')
    .option(
      '--bookmark <name=path>',
      'a remote folder to remember, or with no path to forget; may be repeated',
      collectRepeatedFlag,
    );
}

export function declareSiteCommands(program: Command, declare: DeclareCommand): void {
  const sites = program.command('site').description('Manage sites outside the rule file');
  const site = (usage: string, summary: string, name: keyof typeof Site): Command =>
    declare(sites, usage, summary, async () => (await import('./site.js'))[name], name === 'list');
  site('list [words]', 'List the sites, or find those with these words', 'list')
    .alias('find')
    .option('--group <name>', 'only those of this group');
  site('show <site>', 'Show a managed site', 'show');
  withDetails(site('add <name> <url>', "Add a site. The URL's path is its remote folder", 'add'));
  withDetails(site('edit <site>', 'Change a site', 'edit'))
    .option('--url <url>', 'its new URL')
    .option('--name <name>', 'its new name')
    .option('--unset <key>', 'take a key away; may be repeated', collectRepeatedFlag);
  site('copy <site> <new-name>', 'Copy a site, with its password', 'copy');
  site('remove <site>', 'Remove a site', 'remove').option('--force', 'even if rules use it');
  site(
    'test <site>',
    'Try a site stage by stage. To read its clock, an empty hidden file is written and deleted',
    'test',
  ).option('--write', 'also try a small file, say what the server allows, and remember it');
  site(
    'import <file>',
    "Take in the sites of FileZilla's sitemanager.xml, WinSCP.ini, an ssh config, a .netrc or a CSV",
    'importFile',
  )
    .option('--replace', 'also those whose names are taken')
    .option('--dry-run', 'show what would be done, and change nothing');
  site('export', 'Print the managed sites', 'exportAll')
    .addOption(
      new Option('--format <format>', 'yaml suits a rule file').choices(['yaml', 'csv']).default('yaml'),
    )
    .option('--with-passwords', 'in plain text');
  site(
    'backup <file>',
    'Write all managed sites to a file, with their passwords encrypted as in the vault',
    'backup',
  ).option('--force', 'even if the file exists');
  site(
    'restore <file>',
    'Bring back the sites of a backup. It needs the master password or key file of that time',
    'restore',
  );

  const secrets = program.command('secret').description('Manage the values of ${secret:NAME}');
  const secret = (usage: string, summary: string, name: keyof typeof Secret): Command =>
    declare(secrets, usage, summary, async () => (await import('./secret.js'))[name], name === 'list');
  secret('list', 'List the names in the vault', 'list');
  secret('set <name>', 'Store a secret, which is asked for or read from standard input', 'set');
  secret('remove <name>', 'Remove a secret', 'remove');
  secret(
    'master',
    "Change the vault's master password, which is asked for or read from standard input",
    'master',
  ).option('--key-file <file>', 'use this file in its place; made if it is missing');
  withSiteFlags(
    declare(
      program,
      'trust [site]',
      'Accept the host key or certificate of a site or URL. Without one, list those accepted',
      async () => (await import('./trust.js')).trust,
    ),
  )
    .option('--fingerprint <fingerprint>', 'accept only this one; needed to replace one that has changed')
    .option('-y, --yes', 'do not ask')
    .option('--list', 'list those accepted')
    .option('--remove', 'forget those of this site, URL, host or fingerprint');
}
