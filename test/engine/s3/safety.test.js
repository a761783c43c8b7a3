// What a store or its other users do at a bad moment.
import * as assert from 'uvu/assert';
import { placeInside } from '#dist/engine/place.js';
import { Deployer } from '../../support/deploying.js';
import { MIB, noise } from '../../support/files.js';
import { Project } from '../../support/project.js';
import { rigWith } from '../../support/rig.js';
import { refusal, s3Proxy } from '../../support/s3-proxy.js';
import { suite } from '../../support/suite.js';

const test = suite('S3: safety');
const proxied = async (scene) => s3Proxy(scene, await scene.remote('minio'));

/** Returns a hook that calls `work` for the first request of this kind only. */
function onFirst(operation, work) {
  let isDone = false;
  return (...args) => {
    if (isDone || args.at(-1).operation !== operation) return undefined;
    isDone = true;
    return work(...args);
  };
}

for (const [what, answer] of Object.entries({
  throttled: refusal(503, 'SlowDown'),
  failed: refusal(500, 'InternalError'),
}))
  test.lab(`a deletion that is ${what} and repeated leaves a new version alone`, async (scene) => {
    const { rig, remote, there } = await rigWith(scene, await proxied(scene));
    await remote.write({ a: 'read' });
    const seen = await rig.client.stat(placeInside(there, 'a'));
    remote.hooks.request = onFirst('DeleteObject', () => remote.write({ a: 'new!' }).then(() => answer));
    await rig.client.remove(placeInside(there, 'a'), seen);
    assert.equal(
      [await remote.text('a'), remote.seen('DeleteObject')[0].headers['if-match']],
      ['new!', `"${seen.version}"`],
    );
    assert.match(rig.logged.warn.join(), 'The new version stays');
  });

test.lab('a store or a key that refuses If-Match can still delete and replace', async (scene) => {
  const site = new Deployer(scene, await proxied(scene), { keepsData: true });
  const statuses = { DeleteObject: refusal(501, 'NotImplemented'), PutObject: refusal(403, 'AccessDenied') };
  await site.deploy({ a: 'old', b: 'b' });
  site.remote.hooks.request = ({ operation, headers }) => headers['if-match'] && statuses[operation];
  await site.deploy({ a: 'newer' });
  assert.equal(await site.visible(), { a: 'newer' });
});

test.lab('with a key that may only write, a second file of one name stays at its source', async (scene) => {
  const bucket = await proxied(scene);
  bucket.hooks.request = ({ method }) => (method === 'PUT' ? undefined : refusal(403, 'AccessDenied'));
  const when = { watch: { path: './out', settle: '0s', after: 'delete' } };
  const project = new Project(scene, {
    sites: { s: bucket.site() },
    rules: { up: { when, do: [{ upload: { to: 's:', as: 'scan.pdf' } }] } },
  });
  const out = project.folder.sub('out').write({ 'a.pdf': 'A', 'b.pdf': 'BB' });
  assert.match((await project.expect(1, 'run', 'up')).stderr, 'would both become');
  assert.equal([await bucket.text('scan.pdf'), ...Object.values(out.tree())].sort(), ['A', 'BB']);
});

test.lab('an upload that may have been collected already is repeated with a warning', async (scene) => {
  const { rig, local, remote, here, there } = await rigWith(scene, await proxied(scene));
  local.write({ 'pay.csv': 'pay' });
  remote.hooks.answer = onFirst('PutObject', () => remote.remove('pay.csv').then(() => null));
  await rig.send(here, 'pay.csv', there, { deliveryId: 'one' });
  assert.match(rig.logged.warn.join(), 'the recipient gets it twice');
});

test.lab('a join that the store breaks off after its 200 is tried again', async (scene) => {
  const { rig, local, remote, here, there } = await rigWith(scene, await proxied(scene));
  local.write({ large: noise(16 * MIB) });
  remote.hooks.request = onFirst('CompleteMultipartUpload', () => ({
    status: 200,
    body: '<?xml version="1.0"?>\n  ',
  }));
  await rig.send(here, 'large', there);
  assert.equal([await remote.tree(), remote.seen('UploadPart').length], [local.tree(), 4]);
});

test.lab("Towline's own objects get the encryption headers, and no others", async (scene) => {
  const headers = { 'x-amz-server-side-encryption': 'AES256', 'x-amz-meta-public': 'yes' };
  const site = new Deployer(scene, await proxied(scene), { site: { object_headers: { '*': headers } } });
  const written = [];
  // The lab's store has no key to encrypt with, so the first write is only looked at.
  site.remote.hooks.request = ({ method, url, headers: sent }) =>
    method === 'PUT' && written.push([url, ...Object.keys(headers).map((name) => sent[name])]) > 0
      ? refusal(400, 'InvalidRequest')
      : undefined;
  await site.deploy({ a: 'a' }, { staged: true }).catch(() => undefined);
  await site.deploy({ a: 'a' }).catch(() => undefined);
  assert.equal(
    new Set(written.map(([url, ...values]) => [/staged|manifest/.exec(url)[0], ...values].join())),
    new Set(['staged,AES256,', 'manifest,AES256,']),
  );
});

test.lab('a type that the uploader chose survives the trash and an undo', async (scene) => {
  const site = await Deployer.to(scene, 'minio');
  const ContentType = 'application/vnd.api+json';
  await site.remote.sdk.putObject({ ...site.remote.at('a.json'), Body: '{}', ContentType });
  await site.deploy({ 'a.json': '[1]' }, { trash: true });
  await site.undo();
  assert.is((await site.remote.head('a.json')).ContentType, ContentType);
});

test("an endpoint that ends in the bucket's name is refused", async (scene) => {
  const project = new Project(scene, {
    sites: { r2: { url: 's3://media', endpoint: 'http://127.0.0.1:1/media' } },
  });
  const { stdout, stderr } = await project.expect(2, 'check');
  assert.match(stdout + stderr, "ends in the bucket's name");
});

test.run();
