import { chmodSync, readlinkSync, symlinkSync } from 'node:fs';
import * as assert from 'uvu/assert';
import { Deployer, killedAt, watching } from '../../support/deploying.js';
import { ftpProxy } from '../../support/proxies.js';
import { failure, suite } from '../../support/suite.js';

const test = suite('sync: staged');
const OLD = { 'index.html': 'old page', 'app.1.js': 'old script', 'style.css': 'old style', swap: 'a file' };
const NEW = {
  ...{ 'index.html': 'new page', 'app.2.js': 'new script', 'style.css': 'new style' },
  ...{ 'blog/post/index.html': 'post', 'swap/inner': 'now a folder' },
};
const staged = true;
const withoutHidden = (tree) =>
  Object.fromEntries(Object.entries(tree).filter(([name]) => !/(^|\/)\./.test(name)));

async function deployedSite(scene, kind = 'local', options = undefined) {
  const site = await Deployer.to(scene, kind, options);
  await site.deploy(OLD);
  return site;
}

for (const kind of ['openssh', 'proftpd-sftp', 'vsftpd', 'minio'])
  test.lab(
    `${kind}: nothing shows until all is up; then come the files, the pages, and the deletions`,
    async (scene) => {
      const site = await deployedSite(scene, kind);
      const order = [];
      let atFirstRename;
      const intercept = watching(async (operation, first) => {
        if (operation === 'replace') await (atFirstRename ??= site.visible());
        if (operation === 'replace' || operation === 'remove')
          order.push((first.to ?? first.path).split('.').at(-1));
      });
      await site.deploy(NEW, { staged, intercept });
      assert.equal(withoutHidden(await atFirstRename), OLD);
      assert.equal(
        [order.slice(0, 2).sort(), order.slice(2, 4)],
        [
          ['css', 'js'],
          ['html', 'html'],
        ],
      );
      assert.equal(await site.visible(), NEW);
    },
  );

test('a new folder does not show while the files go up', async (scene) => {
  const site = await deployedSite(scene);
  const seen = new Set();
  await site.deploy(NEW, {
    staged,
    intercept: watching((name) => name === 'transfer' && seen.add(site.folders().join())),
  });
  assert.equal([...seen][0], '');
  assert.equal(site.folders(), ['blog', 'blog/post', 'swap']);
});

test.lab('a failure before the switch leaves the destination exactly as it was', async (scene) => {
  const site = await Deployer.to(scene, 'openssh');
  await site.deploy({ ...OLD, 'locked/a': 'old' });
  chmodSync(site.remote.at('locked'), 0o555);
  const [before, folders] = [site.remote.tree(), site.folders()];
  const deploy = site.deploy({ ...NEW, 'locked/a': 'new' }, { staged, trash: true });
  await failure(deploy, 'permission-denied', /locked\/a.*Nothing was changed/);
  assert.equal([site.remote.tree(), site.folders()], [before, folders]);
});

test('an edit at the destination during the uploads stops the switch', async (scene) => {
  const site = await deployedSite(scene);
  const intercept = watching((name) => name === 'transfer' && site.remote.write({ 'style.css': 'edited' }));
  await failure(site.deploy(NEW, { staged, intercept }), 'destination-changed', /Nothing was changed/);
  assert.equal(await site.visible(), { ...OLD, 'style.css': 'edited' });
});

test('a file in the place of a folder stops an update before the switch', async (scene) => {
  const site = await deployedSite(scene);
  await failure(site.deploy(NEW, { staged, mode: 'update' }), 'in-the-way', /Nothing was changed/);
  assert.equal([await site.visible(), site.folders()], [OLD, []]);
});

test('the next deploy finishes a killed switch from another checkout, and uploads nothing again', async (scene) => {
  const site = await deployedSite(scene);
  const intercept = killedAt((name, { to }) => name === 'replace' && to.endsWith('.html'));
  await failure(site.deploy(NEW, { staged, intercept }), 'internal', /stopped after 2 of 4 files/);
  const uploads = [];
  const noteUpload = (name, request) =>
    name === 'transfer' && uploads.push(request.source.path.split('/').at(-1));
  await site.deploy(NEW, { staged, onEdit: 'hold', intercept: watching(noteUpload) });
  assert.equal([await site.visible(), uploads.filter((name) => name !== 'document.json')], [NEW, []]);
});

test('the staged files of a killed deploy are removed if the next has other content', async (scene) => {
  const site = await deployedSite(scene);
  await failure(site.deploy(NEW, { staged, intercept: killedAt((name) => name === 'replace') }), 'internal');
  await site.deploy(OLD, { staged });
  assert.equal([await site.visible(), site.folders()], [OLD, []]);
});

test('a hash that the data folder remembers of the source cannot block a copy', async (scene) => {
  const site = await Deployer.to(scene, 'local', { keepsData: true });
  const options = { staged, trash: true, modified: 1e12 };
  await site.deploy({ a: 'one' }, options);
  site.remote.write({ a: 'edited' });
  await site.deploy({ a: 'two' }, options);
  assert.equal(await site.visible(), { a: 'two' });
});

test.lab('a replaced file keeps its mode, and links are made too', async (scene) => {
  const site = await deployedSite(scene, 'openssh');
  chmodSync(site.remote.at('style.css'), 0o600);
  await site.deploy(NEW, {
    staged,
    links: 'keep',
    prepare: (folder) => symlinkSync('app.2.js', folder.at('app.js')),
  });
  assert.equal(
    [site.remote.stat('style.css').mode & 0o777, readlinkSync(site.remote.at('app.js'))],
    [0o600, 'app.2.js'],
  );
});

test.lab('a server that cannot rename is refused before anything changes', async (scene) => {
  const site = await Deployer.to(scene, 'vsftpd-bare');
  site.remote.write(OLD);
  await failure(
    site.deploy(NEW, { staged, manifest: false }),
    'unsupported',
    /cannot be renamed.*Nothing was changed/,
  );
  assert.equal(site.remote.tree(), OLD);
});

test.lab('a server that refuses hidden names gets other temporary names', async (scene) => {
  const site = new Deployer(scene, await scene.remote('vsftpd', { more: ['deny_file={.*,*/.*}'] }));
  site.remote.write(OLD);
  await site.deploy(NEW, { staged, manifest: false });
  assert.equal(site.remote.tree(), NEW);
});

test.lab('a rename whose reply is lost is not taken for a failure', async (scene) => {
  for (const trash of [false, true])
    for (const lost of trash ? [/trash.*style/, /\/style\.css$/] : [/\/style\.css$/]) {
      const remote = await scene.remote('vsftpd');
      let isCut = false;
      const reply = (_line, command, { client }) => {
        if (
          isCut ||
          !command.startsWith('RNTO') ||
          !lost.test(command) ||
          (trash && /trash/.test(command) !== /trash/.test(lost))
        )
          return undefined;
        isCut = true;
        return (client.destroy(), null);
      };
      const site = new Deployer(scene, await ftpProxy(scene, remote.write(OLD), { reply }));
      await site.deploy(NEW, { staged, trash });
      assert.equal([isCut, await site.visible()], [true, NEW]);
      if (trash) assert.equal([await site.undo().then(() => site.visible())], [OLD]);
    }
});

test.run();
