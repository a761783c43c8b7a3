import { chmodSync, readdirSync, readlinkSync, symlinkSync } from 'node:fs';
import * as assert from 'uvu/assert';
import { localPlace } from '#dist/engine/place.js';
import { Deployer, killedAt, TRASH } from '../../support/deploying.js';
import { failure, stopClock, suite } from '../../support/suite.js';

const test = suite('sync: undo');
const OLD = { 'index.html': 'old', same: 's', 'gone/deep/a': 'a', swap: 'a file', 'back/b': 'a folder' };
const NEW = { 'index.html': 'new', same: 's', 'added/deep/c': 'c', 'swap/inner': 'a folder', back: 'a file' };
const trash = true;

async function twiceDeployed(scene, kind = 'local', options = {}, siteOptions = undefined) {
  const site = await Deployer.to(scene, kind, siteOptions);
  await site.deploy(OLD, { trash, ...options });
  await site.deploy(NEW, { trash, ...options });
  return site;
}

const inTrash = ({ remote }, ending) =>
  remote.names().find((name) => name.startsWith(TRASH) && name.endsWith(ending));

for (const kind of ['openssh', 'proftpd-sftp', 'vsftpd', 'proftpd', 'vsftpd-bare', 'minio'])
  test.lab(`${kind}: an undo puts everything back, and the next deploy sees no edit`, async (scene) => {
    const site = await twiceDeployed(scene, kind);
    await site.undo();
    assert.equal(await site.visible(), OLD);
    if (kind !== 'minio') assert.equal(site.folders(), ['back', 'gone', 'gone/deep']);
    assert.equal(await site.deploy(OLD, { onEdit: 'hold' }), []);
  });

for (const kind of ['openssh', 'proftpd-sftp', 'vsftpd'])
  test.lab(`${kind}: a replaced file goes to the trash without being transferred`, async (scene) => {
    const site = await Deployer.to(scene, kind, { keepsData: true });
    await site.deploy({ a: 'old' }, { modified: 1e12 });
    const { ino } = site.remote.stat('a');
    await site.deploy({ a: 'newer' }, { trash });
    assert.equal([site.remote.stat(inTrash(site, '/a')).ino, await site.visible()], [ino, { a: 'newer' }]);
    await site.undo();
    assert.equal([site.remote.stat('a').ino, site.remote.stat('a').mtimeMs], [ino, 1e12]);
  });

test.lab('on S3, the trash and the undo copy within the store, and a page keeps its type', async (scene) => {
  const site = await Deployer.to(scene, 'minio');
  const transfers = () =>
    site.logged.trace
      .filter((line) => !line.includes('.json'))
      .flatMap((line) => /(Get|Put)Object/.exec(line)?.[0] ?? []);
  await site.deploy({ 'index.html': 'old' }, { trash });
  await site.deploy({ 'index.html': 'new' }, { trash, staged: true });
  assert.equal(transfers(), ['PutObject']);
  await site.undo();
  assert.equal([transfers(), await site.remote.text('index.html')], [[], 'old']);
  assert.match((await site.remote.head('index.html')).ContentType, /^text\/html/);
});

test.lab('a trash on another site, or on another disk of the server, works by copies', async (scene) => {
  const remote = await scene.remote('openssh');
  scene.mountDisk(remote.sub('disk'), '4m');
  const trashes = [
    () => localPlace(scene.folder('bin').path),
    (root) => ({ ...root, path: `${remote.name}/disk/bin` }),
  ];
  for (const [index, trashTo] of trashes.entries()) {
    const site = new Deployer(scene, remote.sub(`site${index}`), {
      site: { url: `${remote.url}/site${index}` },
    });
    site.remote.site = (extra) => remote.site(extra);
    await site.deploy(OLD);
    chmodSync(site.remote.at('index.html'), 0o640);
    await site.deploy(NEW, { trash, trashTo, staged: index === 1 });
    await site.undo('last', { trashTo });
    assert.equal([await site.visible(), site.remote.stat('index.html').mode & 0o777], [OLD, 0o640]);
  }
});

test('a dry run shows the plan, and changes nothing', async (scene) => {
  const site = await twiceDeployed(scene);
  const before = site.remote.tree();
  const plan = await site.undo('last', { dryRun: true });
  assert.equal([site.remote.tree(), plan], [before, await site.undo()]);
  assert.equal(plan, [
    ...['copied back/b', 'copied gone/deep/a', 'copied index.html', 'copied swap'],
    ...['deleted added/deep/c', 'deleted back', 'deleted swap/inner'],
  ]);
});

test('what has changed since is left alone, even with its size and time', async (scene) => {
  const site = await twiceDeployed(scene);
  const since = { 'index.html': 'NEW', 'added/deep/c': 'C', 'gone/deep/a': 'made again', 'swap/theirs': 't' };
  site.remote.write(since, site.remote.stat('index.html').mtimeMs);
  assert.equal(
    (await site.undo()).filter((line) => line.startsWith('kept')),
    ['kept added/deep/c', 'kept gone/deep/a', 'kept index.html', 'kept swap'],
  );
  assert.equal(await site.visible(), { ...since, same: 's', 'back/b': 'a folder' });
});

test('`last` goes back one deploy at a time, an undo can be undone, and a second undo of a run does nothing', async (scene) => {
  const site = await Deployer.to(scene, 'local');
  const runs = [];
  for (const a of ['1', '2', '3']) runs.push(await site.deploy({ a }, { trash }).then(() => site.lastRun));
  const after = async (run) => (await site.undo(run), site.remote.text('a'));
  assert.equal([await after('last'), await after(runs[2]), await after('last')], ['2', '2', '1']);
  assert.equal([await after(site.lastRun), await after('last'), await after('last')], ['2', '1', undefined]);
  await failure(site.undo(), 'conflict', /left to undo/);
});

test('an edit that a forced deploy overwrote comes back, and is protected again', async (scene) => {
  for (const keepsData of [false, true]) {
    const site = new Deployer(scene, scene.folder(`site-${keepsData}`), { keepsData });
    await site.deploy(OLD);
    site.remote.write({ 'index.html': 'edited' });
    await site.deploy(NEW, { trash, onEdit: 'hold', force: true });
    await site.undo();
    await failure(site.deploy(NEW, { onEdit: 'hold' }), 'edit-guard', /1 file .*index\.html/);
    assert.is(site.remote.text('index.html'), 'edited');
  }
});

for (const [what, damage] of Object.entries({
  missing: (site) => site.remote.remove(inTrash(site, 'index.html')),
  altered: (site) => site.remote.write({ [inTrash(site, 'index.html')]: 'OLD' }),
}))
  test(`if a file in the trash is ${what}, nothing is put back unless forced`, async (scene) => {
    const site = await twiceDeployed(scene);
    damage(site);
    await failure(site.undo(), 'conflict', /no longer has 1 file/);
    assert.equal(await site.visible(), NEW);
    await site.undo('last', { force: true });
    assert.equal(await site.visible(), { ...OLD, 'index.html': 'new' });
  });

test('a record in the trash cannot lead out of the folder', async (scene) => {
  const site = await twiceDeployed(scene);
  const name = `${TRASH}/${readdirSync(site.remote.at(TRASH)).sort().at(-1)}`;
  site.remote.write({ [name]: site.remote.text(name).replace('"added/deep/c"', '"../outside"') });
  scene.folder().write({ outside: 'c' });
  await failure(site.undo(), 'conflict', /is damaged/);
  assert.is(scene.folder().text('outside'), 'c');
});

test('an undo writes through no link that has appeared since', async (scene) => {
  const site = await twiceDeployed(scene);
  symlinkSync(scene.folder('elsewhere').path, site.remote.at('gone'));
  assert.ok((await site.undo()).includes('kept gone/deep/a'));
  assert.equal(scene.folder('elsewhere').names(), []);
});

test('links come back as links', async (scene) => {
  const site = await Deployer.to(scene, 'local');
  const linkTo = (name) => ({
    trash,
    links: 'keep',
    prepare: (folder) => symlinkSync(name, folder.at('latest')),
  });
  await site.deploy({ a: '', b: '' }, linkTo('a'));
  await site.deploy({ a: '', b: '' }, linkTo('b'));
  await site.undo();
  assert.is(readlinkSync(site.remote.at('latest')), 'a');
});

test('the undo of a deploy that finished a killed switch goes back to before that switch', async (scene) => {
  const site = await Deployer.to(scene, 'local');
  const [old, next] = ['old', 'new'].map((text) => ({ 'a.css': text, 'index.html': text }));
  await site.deploy(old, { trash });
  const intercept = killedAt((name, { to }) => name === 'replace' && to.endsWith('.html'));
  await failure(site.deploy(next, { trash, staged: true, intercept }), 'internal');
  await site.deploy(next, { trash, staged: true });
  await site.undo();
  assert.equal(await site.visible(), old);
  await site.undo();
  assert.equal(await site.visible(), {});
});

for (const keepsData of [false, true])
  test(`${keepsData ? 'with' : 'without'} a data folder, a killed switch that a later sync found complete is not undone with the next`, async (scene) => {
    const site = await Deployer.to(scene, 'local', { keepsData });
    const options = { trash, staged: true };
    await site.deploy({ a: '1', b: '1' }, options);
    const intercept = killedAt(() => site.remote.text('a') === '2');
    await failure(site.deploy({ a: '2' }, { ...options, intercept }), 'internal');
    site.remote.remove('b');
    // The record stays as the kill left it, because this sync has nothing to do.
    assert.equal(await site.deploy({ a: '2' }, options), []);
    await site.deploy({ a: '3' }, options);
    await site.undo();
    assert.equal(await site.visible(), { a: '2' });
  });

test('`last` gets past a run that has nothing to put back, and removes its staged files', async (scene) => {
  const site = await twiceDeployed(scene);
  const intercept = killedAt((name) => name === 'replace');
  await failure(site.deploy({ ...NEW, same: 'S' }, { trash, staged: true, intercept }), 'internal');
  assert.equal([await site.undo(), await site.visible()], [[], NEW]);
  await site.undo();
  assert.equal(await site.visible(), OLD);
});

test('an undo that is resumed after a later sync puts nothing back', async (scene) => {
  const site = await twiceDeployed(scene, 'local', {}, { keepsData: true });
  const [run, requestedAt] = [site.lastRun, Date.now() - 1];
  await site.deploy(NEW, { trash });
  await failure(site.undo(run, { requestedAt }), 'conflict', /has been synced since/);
  assert.equal(await site.visible(), NEW);
});

test('a folder comes back with its permissions', async (scene) => {
  const site = await Deployer.to(scene, 'local');
  await site.deploy(OLD);
  chmodSync(site.remote.at('gone'), 0o700);
  await site.deploy(NEW, { trash });
  await site.undo();
  assert.is(site.remote.stat('gone').mode & 0o777, 0o700);
});

test('`last` follows the order of the deploys, also if a clock was ahead', async (scene) => {
  const site = await Deployer.to(scene, 'local');
  const now = Date.now();
  for (const [a, ahead] of [
    ['1', 0],
    ['2', 120_000],
    ['3', 1000],
  ]) {
    stopClock(scene, now + ahead);
    await site.deploy({ a }, { trash });
  }
  await site.undo();
  assert.is(site.remote.text('a'), '2');
});

for (const keepsData of [false, true])
  test(`${keepsData ? 'with' : 'without'} a data folder, a trash that two folders share keeps each one's files for its own time`, async (scene) => {
    const site = await Deployer.to(scene, 'local', { keepsData });
    const trashTo = () => localPlace(scene.folder('bin').path);
    await site.deploy({ a: 'old' });
    await site.deploy({ a: 'newer' }, { trash, trashTo });
    stopClock(scene, Date.now() + 60_000);
    const other = (root) => ({ ...root, path: `${root.path}-other` });
    await site.deploy({ a: 'newer' }, { trash, trashTo, keep: 1000, to: other });
    assert.ok(Object.values(scene.folder('bin').tree()).includes('old'));
    await site.deploy({ a: 'newer' }, { trash, trashTo, keep: 1000 });
    assert.not.ok(Object.values(scene.folder('bin').tree()).includes('old'));
  });

test.lab('expired trash is emptied before the upload that needs its room', async (scene) => {
  const site = await Deployer.to(scene, 'local');
  scene.mountDisk(site.remote, '1m');
  site.remote.write({ [`${TRASH}/2020-01-01T000000Z/large`]: Buffer.alloc(900_000) });
  await site.deploy({ large: Buffer.alloc(500_000) }, { trash });
  assert.is(site.remote.stat('large').size, 500_000);
});

test('after the undo of a two-way sync, the next one deletes nothing', async (scene) => {
  const site = await Deployer.to(scene, 'local', { keepsData: true });
  const options = { trash, mode: 'two-way' };
  await site.deploy({ kept: 'k', gone: 'g' }, options);
  await site.deploy({ kept: 'k', added: 'a' }, options);
  await site.undo();
  assert.equal(await site.visible(), { kept: 'k', gone: 'g' });
  await site.deploy({ kept: 'k', added: 'a' }, options);
  const all = { kept: 'k', gone: 'g', added: 'a' };
  assert.equal([await site.visible(), scene.folder('checkout').tree()], [all, all]);
});

test.run();
