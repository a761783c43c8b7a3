import { cpSync, symlinkSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import * as assert from 'uvu/assert';
import { Project, REPOSITORY } from '../support/project.js';
import { suite } from '../support/suite.js';

const test = suite("the command's code cache");

/** A project whose command is a copy that has never run. `caches` gives each cache file's name and inode. */
function withNewCommand(scene) {
  const copy = scene.folder('copy');
  for (const name of ['package.json', 'dist/cli/main.js', 'dist/cli/bundle.cjs'])
    cpSync(REPOSITORY + name, copy.at(name));
  for (const name of ['node_modules', 'dist/web', 'dist/actions'])
    symlinkSync(REPOSITORY + name, copy.at(name));
  const cli = copy.sub('dist/cli');
  return {
    project: Object.assign(new Project(scene, 'rules: {}'), { command: cli.at('main.js') }),
    caches: () =>
      cli.names().flatMap((name) => (name.endsWith('.cache') ? `${name} ${cli.stat(name).ino}` : [])),
  };
}

test('the cache that a long command writes is kept by the next, even one with other V8 flags', async (scene) => {
  // The command that is built for coverage has no bundle.
  if (process.env.TOWLINE_COVERAGE) return;
  const { project, caches } = withNewCommand(scene);
  const server = await project.serve();
  // After half a second the command changes a flag of V8's, to tune the heap.
  await sleep(600);
  await server.stop();
  const written = caches();
  assert.is(written.length, 1);
  await project.ok('check');
  assert.equal(caches(), written);
  project.env.NODE_OPTIONS = '--max-old-space-size=500';
  await project.ok('check');
  assert.equal([caches().length, caches().includes(written[0])], [2, true]);
});

test.run();
