// Random deploys, kills, edits and undos, judged by the files alone. DEPLOY_SEEDS=1-500 tries other seeds, and
// DEPLOY_SERVER another kind of server.
import * as assert from 'uvu/assert';
import { Deployer, killedAt } from '../../support/deploying.js';
import { seededRandom } from '../../support/random.js';
import { suite } from '../../support/suite.js';

const test = suite('sync: random deploys');
const [FIRST, LAST] = (process.env.DEPLOY_SEEDS ?? '1-12').split('-').map(Number);
const SERVER = process.env.DEPLOY_SERVER ?? 'local';
const NAMES = ['index.html', 'a.css', 'x', 'x/y', 'x/y/z.html', 'd/e.js', 'd/f/g'];

const withoutTemporary = (tree) =>
  Object.fromEntries(Object.entries(tree).filter(([name]) => !name.includes('.towline-')));

async function play(scene, seed, trace) {
  const random = seededRandom(seed);
  const pick = (list) => list[Math.floor(random() * list.length)];
  const site = await Deployer.to(scene, SERVER, { keepsData: random() < 0.3 });
  const modified = pick([undefined, 1e12]);
  const options = {
    manifest: true,
    trash: true,
    staged: random() < 0.6,
    onEdit: 'hold',
    modified,
    approves: () => false,
  };
  Object.assign(options, { maxDelete: { files: Infinity, share: 1 } });
  trace.push(JSON.stringify({ keepsData: site.keepsData, ...options }));
  const drawFiles = () => {
    const names = NAMES.filter(() => random() < 0.6);
    const leaves = names.filter((name) => !names.some((other) => other.startsWith(`${name}/`)));
    return Object.fromEntries([['same', 's'], ...leaves.map((name) => [name, pick(['1', '2', '33'])])]);
  };
  const kill = () => {
    let changes = Math.floor(random() * 14);
    trace.push(`killed after ${changes} changes`);
    return killedAt(() => changes-- === 0);
  };
  const unlessKilled = (error) => assert.match(error.message, 'killed');
  /** The states that an undo can go back to, oldest first. */
  let history = [];
  for (let turn = 0; turn < 7; turn++) {
    const before = await site.visible();
    if (history.length > 0 && random() < 0.35) {
      const { run, files } = history.pop();
      trace.push(`undo ${run}`);
      if (random() < 0.4) await site.undo(run, { intercept: kill() }).catch(unlessKilled);
      await site.undo(run);
      assert.equal(withoutTemporary(await site.visible()), files);
      continue;
    }
    const files = drawFiles();
    const edited = random() < 0.25 ? Object.keys(withoutTemporary(before)).at(0) : undefined;
    if (edited) {
      trace.push(`edit ${edited}`);
      await site.remote.write({ [edited]: 'E' });
      const held = await site.deploy(files, options).catch((error) => error);
      assert.equal([held.code, await site.visible()], ['edit-guard', { ...before, [edited]: 'E' }]);
      await site.deploy(files, { ...options, approves: () => true });
      history = [];
      continue;
    }
    const isKilled = random() < 0.4;
    if (isKilled) {
      const killedFiles = random() < 0.5 ? files : drawFiles();
      trace.push(`deploy ${JSON.stringify(killedFiles)}`);
      await site.deploy(killedFiles, { ...options, intercept: kill() }).catch(unlessKilled);
    }
    const found = withoutTemporary(await site.visible());
    trace.push(`deploy ${JSON.stringify(files)}`);
    const results = await site.deploy(files, options);
    const differing = Object.keys(files).filter((name) => found[name] !== files[name]);
    assert.equal(await site.visible(), files);
    assert.equal(
      results.filter((line) => line.startsWith('copied')),
      differing.map((name) => `copied ${name}`).sort(),
    );
    if (isKilled) history = [];
    else if (results.length > 0) history.push({ run: site.lastRun, files: withoutTemporary(before) });
  }
}

for (let seed = FIRST; seed <= LAST; seed++)
  (SERVER === 'local' ? test : test.lab)(`seed ${seed}`, async (scene) => {
    const trace = [];
    await play(scene, seed, trace).catch((error) => {
      error.message += `\n${trace.join('\n')}`;
      throw error;
    });
  });

test.run();
