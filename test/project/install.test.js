import { execFile } from 'node:child_process';
import { cpSync, existsSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import * as assert from 'uvu/assert';
import { Project, REPOSITORY } from '../support/project.js';
import { suite } from '../support/suite.js';

const test = suite('installing');
// `npm test` hands its own settings down, among them the folder to install into.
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
}

test('from `npm pack`', async (scene) => {
  const { path } = scene.folder('packed');
  await installAndRun(
    scene,
    join(path, await run(REPOSITORY, 'npm', 'pack', '--silent', '--pack-destination', path)),
    { global: true },
  );
});

test('from a git URL', async (scene) => {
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
