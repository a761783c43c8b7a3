import { chmodSync, utimesSync } from 'node:fs';
import * as assert from 'uvu/assert';
import { Deployer, killedAt, MANIFEST } from '../../support/deploying.js';
import { failure, suite } from '../../support/suite.js';
import { numbered } from '../../support/syncing.js';

const test = suite('sync: on_edit');
const OLD = { 'index.html': 'one', 'd/config': 'aaa', gone: 'g' };
const NEW = { 'index.html': 'two', 'd/config': 'aaa' };
const [HOLD, KEEP] = [{ onEdit: 'hold' }, { onEdit: 'keep' }];

for (const keepsData of [false, true]) {
  const records = keepsData ? 'with a data folder' : 'with a manifest';
  const deployedSite = async (scene) => {
    const site = await Deployer.to(scene, 'local', { keepsData });
    await site.deploy(OLD, HOLD);
    return site;
  };

  for (const [what, edit] of Object.entries({
    'an edit of a file that has changed in the source too': { 'index.html': 'ONE' },
    'an edit of a file that has not': { 'd/config': 'bbb' },
    'an edit of a file that would be deleted': { gone: 'G' },
    'a new file that would be deleted': { 'uploads/photo': 'p' },
  })) {
    const [name] = Object.keys(edit);

    test(`${records}: hold changes nothing for ${what}, until it is forced`, async (scene) => {
      const site = await deployedSite(scene);
      const before = site.remote.write(edit).tree();
      await failure(site.deploy(NEW, HOLD), 'edit-guard', name);
      assert.equal([site.remote.tree(), site.results], [before, [`held ${name}`]]);
      await site.deploy(NEW, { ...HOLD, force: true });
      assert.equal(await site.visible(), NEW);
    });

    test(`${records}: keep leaves ${what}, in every later sync too`, async (scene) => {
      const site = await deployedSite(scene);
      site.remote.write(edit);
      await site.deploy(NEW, KEEP);
      assert.equal(await site.deploy(NEW, { ...KEEP, force: true }), [`kept ${name}`]);
      assert.equal(await site.visible(), { ...NEW, ...edit });
    });
  }

  test(`${records}: a new time, a deletion, and an edit that the source has too hold nothing`, async (scene) => {
    const site = await deployedSite(scene);
    site.remote.write({ 'index.html': 'two' }, 1e12).remove('d/config');
    utimesSync(site.remote.at('gone'), new Date(1e12), new Date(1e12));
    assert.equal(await site.deploy(NEW, HOLD), ['copied d/config', 'deleted gone']);
  });

  test(`${records}: without an earlier sync, files that differ need approval, even under keep`, async (scene) => {
    const site = await Deployer.to(scene, 'local', { keepsData });
    site.remote.write(OLD);
    for (const policy of [HOLD, KEEP])
      await failure(site.deploy(NEW, policy), 'edit-guard', /no record .* 2 files/);
    await site.deploy(NEW, { ...KEEP, force: true });
    assert.equal(await site.visible(), NEW);
  });
}

test('an approval does not cover a further edit, nor deletions that need one of their own', async (scene) => {
  const site = await Deployer.to(scene, 'local');
  await site.deploy({ ...NEW, ...numbered(12) });
  const approvalOf = async (files) => (await failure(site.deploy(files, HOLD), 'edit-guard')).deletionsHash;
  site.remote.write({ 'index.html': 'first' });
  const first = await approvalOf({ ...NEW, ...numbered(12) });
  assert.is.not(await approvalOf(NEW), first);
  site.remote.write({ 'index.html': 'later' }, Math.round(site.remote.stat('index.html').mtimeMs));
  const approves = (hash) => hash === first;
  await failure(site.deploy({ ...NEW, ...numbered(12) }, { ...HOLD, approves }), 'edit-guard');
  const both = await approvalOf(NEW);
  await site.deploy(NEW, { ...HOLD, approves: (hash) => hash === both });
  assert.equal(await site.visible(), NEW);
});

test('what a killed deploy has sent is no edit to the next, which has other content again', async (scene) => {
  const site = await Deployer.to(scene, 'local');
  await site.deploy({ a: 'one' });
  const intercept = killedAt(() => site.remote.has('b') && site.remote.text('a') === 'second');
  await failure(site.deploy({ a: 'second', b: 'second' }, { ...HOLD, intercept }), undefined, /killed/);
  assert.equal(await site.deploy({ a: 'three', b: 'three' }, HOLD), ['copied a', 'copied b']);
});

test("a deploy from another machine is no edit, whatever this machine's data folder says", async (scene) => {
  const site = await Deployer.to(scene, 'local', { keepsData: true });
  await site.deploy(OLD, { manifest: true });
  await new Deployer(scene, site.remote).deploy(NEW, HOLD);
  assert.equal(await site.deploy(OLD, { manifest: true, ...HOLD }), ['copied gone', 'copied index.html']);
});

test('the data folder stands in for a manifest that is new or lost', async (scene) => {
  const site = await Deployer.to(scene, 'local', { keepsData: true });
  await site.deploy(OLD, { modified: 1e12 });
  await site.deploy(NEW, { manifest: true, ...HOLD });
  site.remote.remove(MANIFEST).write({ 'd/config': 'bbb' });
  await failure(site.deploy(OLD, { manifest: true, ...HOLD }), 'edit-guard', /1 file .*config/);
});

test('a change of `ignore_case` does not make `keep` take a file for an added one', async (scene) => {
  const site = await Deployer.to(scene, 'local');
  await site.deploy({ 'Index.html': 'one' });
  await failure(
    site.deploy({ 'Index.html': 'second' }, { ...KEEP, filter: { ignoreCase: true } }),
    'edit-guard',
  );
});

test.lab('a changed file that the account may not read is an edit, and can be overwritten', async (scene) => {
  const site = await Deployer.to(scene, 'openssh');
  await site.deploy(OLD);
  chmodSync(site.remote.write({ 'd/config': 'bbb' }).at('d/config'), 0o200);
  await failure(site.deploy(NEW, HOLD), 'edit-guard', /1 file .*config/);
  await site.deploy(NEW, { ...HOLD, force: true });
  assert.equal(await site.visible(), NEW);
});

for (const kind of ['openssh', 'vsftpd', 'vsftpd-no-times', 'minio'])
  test.lab(`${kind}: an edit of the same size is found, even right after the deploy`, async (scene) => {
    const site = await Deployer.to(scene, kind);
    await site.deploy(OLD, HOLD);
    await site.remote.write({ 'd/config': 'bbb' });
    await failure(site.deploy(NEW, HOLD), 'edit-guard', /1 file .*config/);
  });

test.run();
