import { execFile } from 'node:child_process';
import { cpSync, existsSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import * as assert from 'uvu/assert';
import { LAB } from '../lab/sandbox.js';
import { Project, REPOSITORY } from '../support/project.js';
import { suite } from '../support/suite.js';

const test = suite('installing');
// `npm test` passes its own npm settings to child processes, including the install prefix, so they are removed.
const env = Object.fromEntries(
  Object.entries(process.env).filter(
    ([name]) => !/^npm_(package|lifecycle|config_(local_|global_)?prefix)/.test(name),
  ),
);
const run = async (cwd, command, ...args) =>
  (await promisify(execFile)(command, args, { cwd, env })).stdout.trim();

async function installAndRun(scene, source, { global }) {
  const [prefix, work] = [scene.folder('prefix'), scene.folder('work')];
  await run(
    prefix.path,
    'npm',
    'install',
    `--global=${global}`,
    '--prefix',
    prefix.path,
    '--prefer-offline',
    '--no-audit',
    '--no-fund',
    // The native parts are optional, and slow to compile. A git URL needs its build script.
    `--ignore-scripts=${global}`,
    source,
  );
  const towline = prefix.at(global ? 'bin/towline' : 'node_modules/.bin/towline');
  await run(work.path, towline, 'init');
  work.write({ 'outbox/a': 'installed' });
  await run(work.path, towline, 'run', 'send-outbox');
  assert.is(work.text('server/inbox/a'), 'installed');

  const project = Object.assign(new Project(scene, 'version: 1'), { command: towline });
  const { url } = await project.serve();
  const [, script] = /<script[^>]* src="([^"]+)"/.exec(await (await fetch(url)).text());
  assert.match(await (await fetch(`${url}/${script}`)).text(), 'Find a file by name');
  return prefix;
}

const PROGRAM = `import { connect, TowlineError, type Entry, type Transfer } from 'towline';
const site = await connect(SITE);
const transfer: Transfer = site.upload('./program.mts', 'in');
const { bytes } = await transfer;
const entries: Entry[] = await site.list('in');
const code = await site.download('absent').catch((error: unknown) => error instanceof TowlineError && error.code);
// @ts-expect-error A path is text.
void (() => site.stat(1));
await site.close();
console.log(entries[0]?.size === bytes, transfer.status, code);`;

test('the tarball from `npm pack` installs a working command and a typed library', async (scene) => {
  const { path } = scene.folder('packed');
  const prefix = await installAndRun(
    scene,
    join(
      path,
      await run(REPOSITORY, 'npm', 'pack', '--silent', '--ignore-scripts', '--pack-destination', path),
    ),
    { global: true },
  );
  const site = LAB ? (await scene.remote('openssh')).site() : { url: scene.folder('site').path };
  const outside = prefix.sub('lib').write({ 'program.mts': PROGRAM.replace('SITE', JSON.stringify(site)) });
  await run(
    outside.path,
    `${REPOSITORY}node_modules/typescript/bin/tsc`,
    ...'--strict --module nodenext --target es2022 program.mts'.split(' '),
  );
  assert.is(await run(outside.path, process.execPath, 'program.mjs'), 'true succeeded not-found');
});

// It installs and builds everything twice more, which takes minutes.
if (process.env.THOROUGH)
  test('installing from a git URL gives a working command', async (scene) => {
    const { path } = scene.folder('clone');
    const names = (
      await run(REPOSITORY, 'git', 'ls-files', '--cached', '--others', '--exclude-standard')
    ).split('\n');
    for (const name of names.filter((each) => existsSync(join(REPOSITORY, each))))
      cpSync(join(REPOSITORY, name), join(path, name));
    await run(
      path,
      'sh',
      '-c',
      'git init -q && git add . && git -c user.name=test -c user.email=test@example.com commit -qm test',
    );
    await installAndRun(scene, `git+file://${path}`, { global: false });
  });

test.run();
