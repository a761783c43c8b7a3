import * as assert from 'uvu/assert';
import { Filter } from '#dist/engine/filter.js';
import { placeInside, placeKey } from '#dist/engine/place.js';
import { inLab } from '../../lab/sandbox.js';
import { MIB, noise } from '../../support/files.js';
import { rigWith } from '../../support/rig.js';
import { forever, refusal, s3Proxy } from '../../support/s3-proxy.js';
import { failure, suite } from '../../support/suite.js';

const test = suite('listings and errors of S3');
const ONCE = { retry: { attempts: 1 } };

const watched = async (scene, settings) =>
  rigWith(scene, await s3Proxy(scene, await scene.remote('minio')), settings);
const numbered = (count, nameOf) =>
  Object.fromEntries(Array.from({ length: count }, (_, index) => [nameOf(index), '']));

test.lab('listings are paged, and a tree or many lookups cost few requests', async (scene) => {
  const { rig, remote, there } = await watched(scene);
  const [flat, nested] = [
    numbered(1010, (index) => `a/${1000 + index}`),
    numbered(30, (index) => `b/${index}/c/d`),
  ];
  await remote.write({ ...flat, ...nested });
  const counting = async (work) => {
    remote.requests.length = 0;
    return [await work(), remote.requests.length];
  };
  const filesOf = async (options) => (await rig.walk(there, options)).files.size;
  assert.equal(
    await counting(async () => (await rig.client.list(placeInside(there, 'a'))).entries.length),
    [1010, 2],
  );
  assert.equal(await counting(filesOf), [1040, 2]);
  assert.equal(await counting(() => filesOf({ filter: new Filter({ exclude: ['a/'] }) })), [30, 2]);
  assert.match(remote.requests[1].url, 'start-after=site%2Fa%2F');

  const names = [...Object.keys(flat), 'a/0', 'a/1500x', 'a/9', 'b/1', 'b/2', 'b/29', 'b/x'];
  const typesOf = async () =>
    (await Promise.all(names.map((name) => rig.client.stat(placeInside(there, name))))).map(
      (entry) => entry?.type,
    );
  assert.equal(await counting(typesOf), [
    [
      ...Array(1010).fill('file'),
      undefined,
      undefined,
      undefined,
      'directory',
      'directory',
      'directory',
      undefined,
    ],
    3,
  ]);
});

test.lab('a listing and a lookup describe an object alike', async (scene) => {
  const { rig, remote, there } = await rigWith(scene, 'minio');
  const names = ['a+b c', 'a%2Bb', 'bell\u0007', 'é', 'e\u0301', '<&>'];
  await remote.write(Object.fromEntries(names.map((name) => [name, name])));
  const { entries } = await rig.client.list(there);
  assert.equal(entries.map(({ name }) => name).sort(), names.toSorted());
  for (const entry of entries) assert.equal(await rig.client.stat(placeInside(there, entry.name)), entry);
});

test.lab('keys that no disk could hold make a listing incomplete, and are never followed', async (scene) => {
  const { rig, remote, there } = await watched(scene);
  await remote.write({ fine: 'x', 'k/1': 'x', 'k/2': 'x', 'k/3': 'x', 'k/4': 'x', 'k/5': 'x' });
  // MinIO refuses these keys, which AWS takes.
  const keys = ['../../up', 'a//b', 'content/', 'line%0Abreak', '..%5Cup'];
  remote.hooks.answer = (answer) => {
    answer.body = String(answer.body).replace(/site\/k\/(\d)/g, (_, number) => `site/${keys[number - 1]}`);
    delete answer.headers['content-length'];
  };
  const { files, gaps } = await rig.walk(there);
  assert.equal([[...files.keys()], gaps.length], [['fine'], 5]);
  await failure(rig.client.remove({ ...there, path: '/site/k/../fine' }), 'bad-name');
  await failure(rig.client.remove({ ...there, path: '/' }), 'in-the-way');
});

test.lab('of a key that is both a file and a prefix, the half that cannot come down stays', async (scene) => {
  const { rig, local, remote, here, there } = await watched(scene);
  await remote.write({ a: 'file', 'a/b': 'inner' });
  // MinIO stores both, but lists only the first.
  const inner = '<Contents><Key>site/a/b</Key><Size>5</Size></Contents>';
  remote.hooks.answer = (answer, { query }) => {
    if (query.get('prefix') !== 'site/') return;
    answer.body = String(answer.body).replace('</Contents>', `$&${inner}`);
    delete answer.headers['content-length'];
  };
  assert.equal([...(await rig.walk(there)).files.keys()], ['a', 'a/b']);
  await rig.send(there, 'a', here);
  await failure(rig.send(there, 'a/b', here, { move: true }), 'in-the-way');
  assert.equal([local.tree(), await remote.text('a/b')], [{ a: 'file' }, 'inner']);
});

test.lab('a file is not put below another file', async (scene) => {
  const { rig, local, remote, here, there } = await rigWith(scene, 'minio');
  await remote.write({ a: 'file' });
  local.write({ 'a/b/c': 'inner' });
  await failure(rig.send(here, 'a/b/c', there), 'in-the-way');
  assert.equal(await remote.tree(), { a: 'file' });
});

test.lab('only an empty folder gets a marker, and folders can be renamed and removed', async (scene) => {
  const { rig, remote, there } = await rigWith(scene, 'minio');
  const at = (name) => placeInside(there, name);
  assert.equal(
    [(await rig.client.stat(there)).type, (await rig.client.list(there)).entries],
    ['directory', []],
  );
  await rig.client.makeFolder(at('a/full'));
  await remote.write({ 'a/full/file': 'x' });
  for (const name of ['a/full', 'a/empty']) await rig.client.makeFolder(at(name), { staysEmpty: true });
  await rig.client.rename(at('a'), at('b').path);
  assert.equal(await remote.keys(), ['b/empty/', 'b/full/file']);
  assert.equal(
    [await rig.client.removeFolder(at('b/full')), await rig.client.removeFolder(at('b/empty'))],
    [false, true],
  );
  assert.equal(await remote.keys(), ['b/full/file']);
});

test.lab('throttling is waited out, whatever `retry` says', async (scene) => {
  const { rig, local, remote, here, there } = await watched(scene, ONCE);
  local.write({ small: 'x', streamed: noise(MIB) });
  const refused = new Map();
  remote.hooks.request = ({ method, url }) => {
    const count = refused.get(method + url) ?? 0;
    refused.set(method + url, count + 1);
    return [refusal(503, 'SlowDown'), refusal(429, 'TooManyRequests')][count];
  };
  await rig.sendAll(here, there);
  remote.hooks.request = undefined;
  assert.equal([await remote.tree(), rig.logged.warn], [local.tree(), []]);
});

test.lab('a wrong key, secret, bucket or endpoint each get their cause and cure', async (scene) => {
  const { rig, remote } = await rigWith(scene, 'minio');
  const statWith = (settings) =>
    rig.client.stat(placeInside(rig.place(remote, { ...ONCE, ...settings }), 'a'));
  assert.match(
    (await failure(statWith({ access_key: 'other' }), 'login-refused', /does not know the access key/)).cure,
    '`access_key`',
  );
  await failure(statWith({ secret_key: 'another secret' }), 'login-refused', /secret key does not belong/);
  await failure(
    statWith({ access_key: undefined, secret_key: undefined }),
    'login-refused',
    /no credentials were found/,
  );
  await failure(statWith({ url: 's3://no-such-bucket' }), 'no-bucket', /has no bucket named no-such-bucket/);
  await failure(statWith({ endpoint: 'http://127.0.0.1:1' }), 'unreachable');
  const web = await scene.remote('nginx');
  await failure(
    statWith({ endpoint: `http://127.0.0.1:${web.server.port}` }),
    'handshake-failed',
    /not that of an S3 store/,
  );
});

test.lab('an archived object, a silent store and a web page each get their own error', async (scene) => {
  const { rig, remote, here, there } = await watched(scene, ONCE);
  await remote.write({ a: 'a' });
  remote.hooks.request = ({ operation }) =>
    operation === 'GetObject' ? refusal(403, 'InvalidObjectState') : undefined;
  assert.match(
    (await failure(rig.send(there, 'a', here), 'archived', /must be restored/)).cure,
    'restore-object',
  );
  remote.hooks.request = () => ({ status: 200, body: '<html><body>Sign in</body></html>' });
  await failure(rig.walk(there), 'handshake-failed', /not that of an S3 store/);
  remote.hooks.request = forever;
  await failure(rig.walk(rig.place(remote, { ...ONCE, timeout: '1s' })), 'timeout', /no answer for 1s/);
});

test.lab('a key that may only write can upload', async (scene) => {
  const { rig, local, remote, here, there } = await watched(scene);
  local.write({ 'in/a': 'a' });
  remote.hooks.request = ({ method }) => (method === 'PUT' ? undefined : refusal(403, 'AccessDenied'));
  await rig.client.logIn(there.site);
  await rig.send(here, 'in/a', there, { move: true });
  await failure(rig.walk(there), 'permission-denied');
  remote.hooks.request = undefined;
  assert.equal([await remote.tree(), local.names()], [{ 'in/a': 'a' }, []]);
});

test.lab("AWS's redirect to another region is followed only if the site names none", async (scene) => {
  const { rig, remote, there } = await watched(scene);
  await remote.write({ a: 'a' });
  remote.hooks.request = ({ headers }) =>
    headers.authorization.includes('/eu-west-3/')
      ? undefined
      : refusal(301, 'PermanentRedirect', { 'x-amz-bucket-region': 'eu-west-3' });
  assert.is((await rig.client.stat(placeInside(there, 'a'))).size, 1);
  const elsewhere = placeInside(rig.place(remote, { region: 'us-west-2' }), 'a');
  assert.match((await failure(rig.client.stat(elsewhere), 'wrong-region')).cure, '`region: eu-west-3`');
});

test.lab(
  'a store with TLS and a region of its own works through a proxy, apart from its namesake',
  async (scene) => {
    const remote = await scene.remote('minio', { tls: true, region: 'lab-1' });
    const proxy = await scene.server('microsocks');
    const { rig, local, here, there } = await rigWith(scene, remote, {
      proxy: `socks5://127.0.0.1:${proxy.port}`,
    });
    local.write({ a: noise(MIB) });
    await rig.send(here, 'a', there);
    assert.equal(await remote.tree(), local.tree());
    await failure(
      rig.walk(rig.place(remote, { ...ONCE, proxy: 'socks5://127.0.0.1:1' })),
      'unreachable',
      /through the proxy/,
    );
    await failure(rig.walk(rig.place(remote, { ca: undefined })), 'certificate-untrusted');
    assert.is((await rig.walk(rig.place(remote, { ca: undefined, cert: inLab('tls.crt') }))).files.size, 1);
    await failure(
      rig.walk(rig.place(remote, { region: 'lab-2' })),
      'wrong-region',
      /in the region lab-1, not lab-2/,
    );
    const plain = remote.server.endpoint.replace('https', 'http');
    await failure(rig.walk(rig.place(remote, { endpoint: plain })), 'handshake-failed', /speaks only HTTPS/);

    const namesake = await remote.constructor.create((await scene.remote('minio')).server, remote.name);
    scene.after(() => namesake.sdk.destroy());
    assert.is.not(placeKey(rig.place(namesake)), placeKey(there));
    await rig.send(there, 'a', rig.place(namesake), { move: true });
    assert.equal([await namesake.tree(), await remote.keys()], [local.tree(), []]);
  },
);

test.run();
