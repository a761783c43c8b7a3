import { utimesSync } from 'node:fs';
import * as assert from 'uvu/assert';
import { localPlace } from '#dist/engine/place.js';
import { Deployer, inside, killedAt, MANIFEST, watching } from '../../support/deploying.js';
import { MIB, noise } from '../../support/files.js';
import { failure, suite } from '../../support/suite.js';

const test = suite('sync: the manifest');
const THEN = Date.UTC(2021, 2, 4, 5, 6, 7);
const SITE = { 'index.html': 'one', 'css/a.css': 'aaa', 'é #1.txt': '' };
const reads = ({ logged }) => logged.trace.filter((line) => /^> (RETR|read|GET) .*(html|css)\b/.test(line));

for (const kind of ['openssh', 'vsftpd', 'proftpd', 'vsftpd-no-times', 'minio'])
  test.lab(`${kind}: a new checkout sends only the content that has changed`, async (scene) => {
    const site = await Deployer.to(scene, kind);
    await site.deploy(SITE);
    const next = { ...SITE, 'index.html': 'two', 'new.css': 'n' };
    assert.equal(await site.deploy(next), ['copied index.html', 'copied new.css']);
    assert.equal([await site.deploy(next), await site.visible()], [[], next]);
  });

test.lab('files that were written a moment before a deploy are not read again by the next', async (scene) => {
  const site = await Deployer.to(scene, 'vsftpd');
  await site.deploy(SITE);
  await site.deploy(SITE);
  assert.equal(reads(site), []);
  utimesSync(site.remote.at('index.html'), new Date(THEN), new Date(THEN));
  assert.equal([await site.deploy(SITE), reads(site).length], [[], 1]);
});

test('a build that gives every file one time cannot hide an edit of the same size', async (scene) => {
  for (const keepsData of [false, true]) {
    const site = new Deployer(scene, scene.folder(`site-${keepsData}`), { keepsData });
    await site.deploy(SITE, { modified: THEN, manifest: true });
    const next = { ...SITE, 'index.html': 'two' };
    assert.equal(await site.deploy(next, { modified: THEN, manifest: true }), ['copied index.html']);
  }
});

test('files that were changed, removed or added at the destination are put right, with a warning', async (scene) => {
  const site = await Deployer.to(scene, 'local');
  await site.deploy(SITE);
  site.remote.write({ 'index.html': 'ONE', extra: 'x' }).remove('css/a.css');
  assert.equal(await site.deploy(SITE), ['copied css/a.css', 'copied index.html', 'deleted extra']);
  assert.equal(await site.visible(), SITE);
  assert.match(site.logged.warn.join(), /overwrites .*extra, .*index\.html/);
});

for (const [what, damage] of Object.entries({
  missing: (remote) => remote.remove(MANIFEST),
  empty: (remote) => remote.write({ [MANIFEST]: '' }),
  'cut short': (remote) => remote.write({ [MANIFEST]: remote.text(MANIFEST).slice(0, -40) }),
  'of a later format': (remote) => remote.write({ [MANIFEST]: '{"towline_manifest":2,"files":7}' }),
  'with a wrong type': (remote) =>
    remote.write({ [MANIFEST]: remote.text(MANIFEST).replace(/"size":3/, '"size":"3"') }),
}))
  test(`a manifest that is ${what} costs a comparison, and is written anew`, async (scene) => {
    const site = await Deployer.to(scene, 'local');
    await site.deploy(SITE, { modified: THEN });
    damage(site.remote);
    const next = { ...SITE, 'index.html': 'two' };
    assert.equal(
      [await site.deploy(next, { modified: THEN }), await site.visible()],
      [['copied index.html'], next],
    );
    assert.equal(Object.keys(JSON.parse(site.remote.text(MANIFEST)).files).sort(), Object.keys(SITE).sort());
  });

test('a manifest that an editor saved with a byte-order mark and CRLF is still used', async (scene) => {
  const site = await Deployer.to(scene, 'local');
  await site.deploy(SITE);
  site.remote.write({ [MANIFEST]: `\ufeff${site.remote.text(MANIFEST).replaceAll('\n', '\r\n')}` });
  assert.equal([await site.deploy(SITE), site.logged.warn], [[], []]);
});

test('after a kill, a file that fits its old entry in size and time is not trusted', async (scene) => {
  const site = await Deployer.to(scene, 'local');
  await site.deploy(SITE, { modified: THEN });
  const intercept = killedAt(() => site.remote.text('index.html') === 'two');
  await failure(
    site.deploy({ ...SITE, 'index.html': 'two' }, { modified: THEN, intercept }),
    undefined,
    /killed/,
  );
  assert.equal(
    [await site.deploy(SITE, { modified: THEN }), await site.visible()],
    [['copied index.html'], SITE],
  );
});

test('the partial file of a deploy that was killed on another machine is removed', async (scene) => {
  const site = await Deployer.to(scene, 'local');
  const intercept = killedAt((_, request) => request.target?.path.endsWith('index.html'));
  await failure(site.deploy({ 'index.html': 'one' }, { intercept }), 'internal');
  site.remote.write({
    '.index.html.0123456789ab.towline-part': 'o',
    '.other.0123456789ab.towline-part': 'x',
  });
  await site.deploy({ 'index.html': 'one' });
  assert.equal(Object.keys(await site.visible()), ['.other.0123456789ab.towline-part', 'index.html']);
});

test('a manifest elsewhere leaves nothing of its own at the destination', async (scene) => {
  const [site, state] = [await Deployer.to(scene, 'local'), scene.folder('state')];
  const manifest = () => localPlace(state.at('deep/site.json'));
  await site.deploy(SITE, { manifest });
  assert.equal(
    [await site.deploy(SITE, { manifest }), site.remote.tree(), state.names()],
    [[], SITE, ['deep/site.json']],
  );
});

test('a manifest with a name of its own in the destination is not mirrored away', async (scene) => {
  const site = await Deployer.to(scene, 'local');
  const manifest = inside('private/hashes.json');
  await site.deploy(SITE, { manifest });
  assert.equal([await site.deploy(SITE, { manifest }), site.remote.has('private/hashes.json')], [[], true]);
});

test("two destinations that share a manifest by mistake do not get each other's entries", async (scene) => {
  const manifest = () => localPlace(scene.folder('state').at('site.json'));
  const [staging, live] = ['staging', 'live'].map((name) => new Deployer(scene, scene.folder(name)));
  const next = { ...SITE, 'index.html': 'two' };
  await live.deploy(SITE, { manifest, modified: THEN });
  await staging.deploy(next, { manifest, modified: THEN });
  assert.equal(await live.deploy(next, { manifest, modified: THEN }), ['copied index.html']);
  assert.match(live.logged.warn.join(), 'describes another folder');
});

test("the manifest never takes the place of one of the site's files, or of a file that is not a manifest", async (scene) => {
  const site = await Deployer.to(scene, 'local');
  const manifest = inside('manifest.json');
  await failure(site.deploy({ 'manifest.json': '{}' }, { manifest }), 'usage', /the source has/);
  site.remote.write({ 'manifest.json': '{"name":"app"}' });
  await site.deploy(SITE, { manifest });
  assert.ok(Object.values(site.remote.tree()).includes('{"name":"app"}'));
});

test('two syncs with different masks share one manifest', async (scene) => {
  const site = await Deployer.to(scene, 'local');
  const [pages, styles] = [{ filter: { include: ['*.html'] } }, { filter: { include: ['*.css'] } }];
  await site.deploy(SITE, pages);
  await site.deploy(SITE, styles);
  assert.equal(Object.keys(JSON.parse(site.remote.text(MANIFEST)).files), ['css/a.css', 'index.html']);
});

test('if another machine deploys at the same time, the next deploy compares every file', async (scene) => {
  const site = await Deployer.to(scene, 'local');
  const other = new Deployer(scene, site.remote);
  await site.deploy({ a: '1', b: '1' }, { modified: THEN });
  const intercept = watching(
    (_, request) =>
      request.target?.path.endsWith('/a') && other.deploy({ a: '1', b: '3' }, { modified: THEN }),
  );
  await site.deploy({ a: '2', b: '1' }, { modified: THEN, intercept });
  assert.match(site.logged.warn.join(), 'Another sync changed');
  assert.equal(await site.deploy({ a: '2', b: '1' }, { modified: THEN }), ['copied b']);
});

test('a file that changes between its hash and its upload is not recorded under the old hash', async (scene) => {
  const site = await Deployer.to(scene, 'local');
  let checkout;
  const intercept = watching(
    (_, request) => request.target?.path.endsWith('/a') && checkout.write({ a: '2' }, THEN),
  );
  const options = { modified: THEN, intercept, prepare: (folder) => (checkout = folder) };
  await failure(site.deploy({ a: '1' }, options), 'source-changed');
  assert.equal(
    [await site.deploy({ a: '1' }, { modified: THEN }), await site.visible()],
    [['copied a'], { a: '1' }],
  );
});

test.lab('on S3, a sync with no manifest and no data folder sends only what differs', async (scene) => {
  const site = await Deployer.to(scene, 'minio');
  const [files, manifest] = [{ ...SITE, large: noise(17 * MIB) }, false];
  await site.deploy(files, { manifest, modified: THEN });
  assert.equal(await site.deploy({ ...files, 'index.html': 'two' }, { manifest, modified: THEN }), [
    'copied index.html',
  ]);
  assert.equal(await site.deploy({ ...files, 'index.html': 'two' }, { manifest, modified: THEN + 5000 }), [
    'copied large',
  ]);
});

test.run();
