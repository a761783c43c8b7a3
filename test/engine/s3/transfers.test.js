import { createHash } from 'node:crypto';
import { gzipSync } from 'node:zlib';
import * as assert from 'uvu/assert';
import { placeInside } from '#dist/engine/place.js';
import { S3Api } from '#dist/engine/protocols/s3/api.js';
import { ServerCopy } from '#dist/engine/protocols/s3/server-copy.js';
import { DAY } from '#dist/time/zone.js';
import { fingerprint, MIB, noise } from '../../support/files.js';
import { tcpProxy } from '../../support/proxies.js';
import { rigWith } from '../../support/rig.js';
import { refusal, s3Proxy } from '../../support/s3-proxy.js';
import { failure, suite, until } from '../../support/suite.js';

const test = suite('transfers with S3');
const THEN = Date.UTC(2021, 2, 4, 5, 6, 7, 89);
/** Four parts, of which the last is short. */
const LARGE = noise(16 * MIB + 5);
const ONCE = { retry: { attempts: 1 } };
const HEADERS = {
  object_headers: {
    '*': { 'Cache-Control': 'max-age=60' },
    '*.html': { 'Cache-Control': 'no-cache', 'X-Amz-Meta-Kind': 'page' },
    'assets/**': { 'Cache-Control': 'immutable' },
  },
};

const watched = async (scene, settings) =>
  rigWith(scene, await s3Proxy(scene, await scene.remote('minio')), settings);
const sha256 = (content) => createHash('sha256').update(content).digest('hex');
const damage = (message) =>
  void (message.body = Buffer.concat([Buffer.from([~message.body[0]]), message.body.subarray(1)]));
const headersOf = async (remote, name) => {
  const { ContentType, CacheControl, Metadata } = await remote.head(name);
  return [ContentType, CacheControl, Metadata.kind].filter(Boolean).join(', ');
};

test.lab(
  'a file is written under its final name only, and text is measured after conversion',
  async (scene) => {
    const { rig, local, remote, here, there } = await watched(scene);
    local.write({ 'a/b.txt': 'one\r\ntwo\r\n', long: 'line\r\n'.repeat(99_999) });
    await rig.sendAll(here, there, { text: true });
    assert.equal(
      remote
        .seen('PutObject')
        .map(({ url }) => /site\/([^?]*)/.exec(url)[1])
        .sort(),
      ['a/b.txt', 'long'],
    );
    assert.equal(await remote.tree(), {
      'a/b.txt': 'one\ntwo\n',
      long: fingerprint('line\n'.repeat(99_999)),
    });
    assert.equal(rig.logged.warn, []);
  },
);

test.lab('many files keep to `connections`', async (scene) => {
  const { rig, local, remote, here, there } = await rigWith(
    scene,
    await tcpProxy(scene, await scene.remote('minio')),
    { connections: 3 },
  );
  local.write(Object.fromEntries(Array.from({ length: 30 }, (_, index) => [`${index}.txt`, 'x'])));
  await rig.sendAll(here, there);
  await rig.sendAll(there, rig.place(scene.folder('back')));
  assert.equal([remote.proxy.connections, scene.folder('back').tree()], [3, local.tree()]);
});

test.lab('the type follows the ending, and other headers follow masks below the prefix', async (scene) => {
  const { rig, local, remote, here, there } = await rigWith(scene, 'minio', HEADERS);
  local.write({
    'index.html': '',
    'assets/a.CSS': '',
    'x/assets/b.svg': '',
    json: '',
    'assets/c.mp3': LARGE,
  });
  await rig.sendAll(here, there);
  assert.equal(await Promise.all(local.names().map((name) => headersOf(remote, name))), [
    'text/css, immutable',
    'audio/mpeg, immutable',
    'text/html, no-cache, page',
    'application/octet-stream, max-age=60',
    'image/svg+xml, max-age=60',
  ]);
});

test.lab(
  '`overwrite: changed` sends an edit of the same size, even an older one, and nothing else',
  async (scene) => {
    const { rig, local, remote, here, there } = await rigWith(scene, 'minio');
    const outcome = async (request) => (await rig.send(here, 'a', there, request)).outcome;
    local.write({ a: 'one' }, THEN);
    assert.equal([await outcome(), await outcome()], ['copied', 'unchanged']);
    local.write({ a: 'two' }, THEN - DAY);
    assert.equal([await outcome({ overwrite: 'newer' }), await outcome()], ['kept', 'copied']);
    local.write({ a: 'new' }, THEN);
    assert.equal([await outcome({ overwrite: 'newer' }), await remote.text('a')], ['copied', 'new']);
  },
);

for (const [kind, content] of [
  ['a small file', 'small'],
  ['a streamed file', noise(MIB)],
  ['a file in parts', LARGE],
]) {
  const operation = content === LARGE ? 'UploadPart' : 'PutObject';

  test.lab(`${kind} that is damaged on the way up leaves the old object`, async (scene) => {
    const { rig, local, remote, here, there } = await watched(scene, ONCE);
    await remote.write({ a: 'old' });
    local.write({ a: content });
    remote.hooks.request = (request) => (request.operation === operation ? damage(request) : undefined);
    await failure(rig.send(here, 'a', there), 'verify-failed', /BadDigest/);
    assert.is(await remote.text('a'), 'old');
  });

  test.lab(`${kind} that is damaged on the way down is not kept`, async (scene) => {
    const { rig, local, remote, here, there } = await watched(scene, ONCE);
    await rig.send(rig.place(scene.folder('other').write({ a: content })), 'a', there);
    remote.hooks.answer = (answer, request) =>
      request.operation === 'GetObject' ? damage(answer) : undefined;
    await failure(rig.send(there, 'a', here), 'verify-failed', /ETag/);
    assert.equal(local.names(), []);
  });

  test.lab(`${kind} with \`overwrite: never\` spares an object that appears meanwhile`, async (scene) => {
    const { rig, local, remote, here, there } = await watched(scene);
    local.write({ a: content });
    remote.hooks.request = async (request) => {
      if (request.operation !== operation) return;
      remote.hooks.request = undefined;
      await remote.write({ a: 'theirs' });
    };
    assert.is((await rig.send(here, 'a', there, { overwrite: 'never' })).outcome, 'kept');
    assert.equal([await remote.text('a'), await remote.unfinishedUploads()], ['theirs', []]);
  });
}

test.lab('an upload whose answer is lost is not delivered a second time', async (scene) => {
  const { rig, local, remote, here, there } = await watched(scene);
  local.write({ a: 'once' });
  remote.hooks.answer = (_, { operation }) => (operation === 'PutObject' ? null : undefined);
  assert.is((await rig.send(here, 'a', there, { overwrite: 'rename', move: true })).outcome, 'moved');
  assert.equal([await remote.tree(), local.names()], [{ a: 'once' }, []]);
});

test.lab('an object that a careless store has damaged is sent again', async (scene) => {
  const { rig, local, remote, here, there } = await watched(scene);
  local.write({ a: 'good' });
  remote.hooks.request = async ({ operation, headers }) => {
    if (operation !== 'PutObject') return undefined;
    remote.hooks.request = undefined;
    const Metadata = { mtime: headers['x-amz-meta-mtime'], 'towline-id': headers['x-amz-meta-towline-id'] };
    const { ETag } = await remote.sdk.putObject({ ...remote.at('a'), Body: 'b@d!', Metadata });
    return { status: 200, headers: { etag: ETag } };
  };
  await rig.send(here, 'a', there);
  assert.is(await remote.text('a'), 'good');
});

test.lab('an object that the store would unpack comes down as it is stored', async (scene) => {
  const { rig, local, remote, here, there } = await watched(scene, ONCE);
  const packed = gzipSync(noise(999));
  await remote.sdk.putObject({ ...remote.at('a.js'), Body: packed, ContentEncoding: 'gzip' });
  remote.hooks.answer = (answer, { operation, headers }) => {
    if (operation === 'GetObject' && headers['accept-encoding'] !== 'gzip')
      Object.assign(answer, { body: noise(999), headers: { etag: `W/${answer.headers.etag}` } });
  };
  await rig.send(there, 'a.js', here);
  assert.equal(local.tree(), { 'a.js': fingerprint(packed) });
});

test.lab('a store without conditional writes is written to without them', async (scene) => {
  const { rig, local, remote, here, there } = await watched(scene);
  local.write({ a: 'a' });
  remote.hooks.request = ({ headers }) => headers['if-none-match'] && refusal(501, 'NotImplemented');
  await rig.send(here, 'a', there, { overwrite: 'never' });
  assert.is(await remote.text('a'), 'a');
});

test.lab('parts are kept for a retry, but not after a refusal, an edit or a day', async (scene) => {
  const { rig, local, remote, here, there } = await watched(scene, ONCE);
  const failLastPart = (...answer) =>
    (remote.hooks.request = ({ query }) =>
      query.get('partNumber') === '4' ? refusal(...answer) : undefined);
  const kept = async () => (await remote.unfinishedUploads()).map(({ Parts }) => Parts.length);
  local.write({ a: LARGE });
  failLastPart(507, 'XMinioStorageFull');
  await failure(rig.send(here, 'a', there), 'disk-full');
  assert.equal(await kept(), []);

  failLastPart(500, 'InternalError');
  await failure(rig.send(here, 'a', there), 'server-busy');
  const [before] = await remote.unfinishedUploads();
  local.write({ a: LARGE }, THEN);
  await failure(rig.send(here, 'a', there), 'server-busy');
  assert.equal(await kept(), [3]);
  assert.is.not((await remote.unfinishedUploads())[0].UploadId, before.UploadId);

  await rig.engine.removeAbandonedPartials(() => there.site, rig.client.caller, Date.now() + DAY / 2);
  assert.equal(await kept(), [3]);
  await rig.engine.removeAbandonedPartials(() => there.site, rig.client.caller, Date.now() + 2 * DAY);
  assert.equal([await kept(), await remote.keys()], [[], []]);
});

test.lab('an upload removes what others left of the same file over a week ago', async (scene) => {
  const { rig, local, remote, here, there } = await watched(scene);
  const begin = async (name) => (await remote.sdk.createMultipartUpload(remote.at(name))).UploadId;
  const [old, recent] = [await begin('a'), await begin('a')];
  remote.hooks.answer = (answer, { operation }) => {
    if (operation !== 'ListMultipartUploads') return;
    answer.body = String(answer.body).replace(new RegExp(`(${old}.*?<Initiated>)\\d{4}`), '$12020');
  };
  local.write({ a: LARGE });
  await rig.send(here, 'a', there);
  const { Uploads } = await remote.sdk.listMultipartUploads({
    Bucket: remote.name,
    Prefix: remote.at('a').Key,
  });
  assert.equal(
    Uploads.map(({ UploadId }) => UploadId),
    [recent],
  );
});

test.lab('an upload that the store has dropped starts again', async (scene) => {
  const { rig, local, remote, here, there } = await watched(scene);
  local.write({ a: LARGE });
  remote.hooks.request = async ({ operation, query }) => {
    if (operation !== 'CompleteMultipartUpload') return;
    remote.hooks.request = undefined;
    await remote.sdk.abortMultipartUpload({ ...remote.at('a'), UploadId: query.get('uploadId') });
  };
  await rig.send(here, 'a', there);
  assert.equal([await remote.tree(), remote.seen('CreateMultipartUpload').length], [local.tree(), 2]);
});

test.lab('a large file that fails its checksum file never appears', async (scene) => {
  const { rig, local, remote, here, there } = await rigWith(scene, 'minio');
  local.write({ a: LARGE });
  const checksum = { algorithm: 'sha256', hex: sha256('other') };
  await failure(rig.send(here, 'a', there, { checksum }), 'checksum-mismatch');
  assert.equal([await remote.keys(), await remote.unfinishedUploads()], [[], []]);
});

test.lab('a resumed download is checked as a whole, with what came before the cut', async (scene) => {
  const { rig, local, remote, here, there } = await watched(scene, ONCE);
  await remote.write({ a: LARGE });
  const cutAndResume = async (onFirstRange) => {
    remote.hooks.answer = async (answer, { headers: { range = '' } }) => {
      if (range.startsWith('bytes=32768-')) return onFirstRange(answer);
      if (!range.endsWith(`-${LARGE.length - 1}`)) return undefined;
      await until(() => local.partialBytes() > 12 * MIB);
      return Object.assign(answer, refusal(500, 'InternalError'));
    };
    await failure(rig.send(there, 'a', here), 'server-busy');
    remote.hooks.answer = undefined;
    return rig.send(there, 'a', here);
  };
  await failure(cutAndResume(damage), 'verify-failed', /ETag/);
  const { bytes } = await cutAndResume(() => undefined);
  assert.equal([local.tree(), bytes < LARGE.length], [{ a: fingerprint(LARGE) }, true]);
});

test.lab('ranges never mix two versions of an object', async (scene) => {
  const { rig, local, remote, here, there } = await watched(scene);
  const next = noise(LARGE.length, 'next');
  await remote.write({ a: LARGE });
  remote.hooks.answer = async (_, { operation }) => {
    if (operation !== 'GetObject') return;
    remote.hooks.answer = undefined;
    await remote.write({ a: next });
  };
  await rig.send(there, 'a', here, { verify: 'none' });
  assert.ok(remote.seen('GetObject').every(({ headers }) => headers.range && headers['if-match']));
  assert.equal(local.tree(), { a: fingerprint(next) });
});

test.lab("another program's upload with parts of unequal sizes comes down", async (scene) => {
  const { rig, local, remote, here, there } = await rigWith(scene, 'minio', ONCE);
  const upload = {
    ...remote.at('a'),
    UploadId: (await remote.sdk.createMultipartUpload(remote.at('a'))).UploadId,
  };
  const Parts = [];
  for (const [start, end] of [[0, 6 * MIB], [6 * MIB, 11 * MIB], [11 * MIB]]) {
    const PartNumber = Parts.length + 1;
    const { ETag } = await remote.sdk.uploadPart({ ...upload, PartNumber, Body: LARGE.subarray(start, end) });
    Parts.push({ PartNumber, ETag });
  }
  await remote.sdk.completeMultipartUpload({ ...upload, MultipartUpload: { Parts } });
  await rig.send(there, 'a', here);
  assert.equal(local.tree(), { a: fingerprint(LARGE) });
});

for (const kind of ['openssh', 'vsftpd'])
  test.lab(`files go from ${kind} to a bucket, the large one in parts`, async (scene) => {
    const { rig, remote, there } = await watched(scene);
    const server = (await scene.remote(kind)).write({ small: 'small', medium: noise(MIB), large: LARGE });
    await rig.sendAll(rig.place(server), there);
    assert.equal([remote.seen('UploadPart').length, await remote.tree()], [4, server.tree()]);
  });

test.lab(
  'a copy, a move and a rename stay on the server, and take the headers of the new name',
  async (scene) => {
    const { rig, local, remote, here, there } = await watched(scene, { ...HEADERS, connections: 1 });
    const other = await scene.remote('minio');
    local.write({ 'a +%é.html': LARGE }, THEN);
    await rig.send(here, 'a +%é.html', there);
    await remote.sdk.putObject({
      ...remote.at('packed'),
      Body: 'x',
      ContentEncoding: 'gzip',
      ContentType: 'text/x-own',
    });
    remote.requests.length = 0;
    await rig.send(there, 'a +%é.html', there, { as: 'assets/copy.js' });
    await rig.send(there, 'a +%é.html', there, { as: 'staged.tmp', move: true, deliveryId: 'one' });
    await rig.client.rename(placeInside(there, 'staged.tmp'), `${there.path}/live.css`);
    await rig.client.rename(placeInside(there, 'packed'), `${there.path}/kept`);
    await rig.send(
      { ...there, site: rig.place(remote, { timeout: '1m' }).site },
      'live.css',
      rig.place(other.through(remote.server), { timeout: '2m' }),
    );
    assert.equal([...new Set(remote.requests.map(({ operation }) => operation))].sort(), [
      'CopyObject',
      'DeleteObject',
      'HeadObject',
      'ListObjects',
    ]);
    assert.equal(await remote.tree(), {
      'assets/copy.js': fingerprint(LARGE),
      kept: 'x',
      'live.css': fingerprint(LARGE),
    });
    assert.equal(await other.names(), ['live.css']);
    assert.equal(
      [await headersOf(remote, 'assets/copy.js'), await headersOf(remote, 'live.css')],
      ['text/javascript, immutable', 'text/css, max-age=60'],
    );
    assert.equal(
      [await headersOf(remote, 'kept'), (await remote.head('kept')).ContentEncoding],
      ['text/x-own, max-age=60', 'gzip'],
    );
    assert.is((await rig.send(here, 'a +%é.html', there, { as: 'live.css' })).outcome, 'unchanged');
  },
);

test.lab('an object that is too large for one copy request is copied in parts', async (scene) => {
  const { rig, remote, there } = await watched(scene);
  await remote.write({ a: LARGE });
  const api = new S3Api(there.site, { quirks: new Set() });
  scene.after(() => api.connection.destroy());
  const limits = { whole: 5 * MIB, part: 6 * MIB };
  await new ServerCopy(api, placeInside(there, 'a'), `${there.path}/b.png`, rig.client.caller, limits).run();
  assert.equal([remote.seen('UploadPartCopy').length, await headersOf(remote, 'b.png')], [3, 'image/png']);
  assert.ok((await remote.bytes('b.png')).equals(LARGE));
});

test.lab('a stored SHA-256 saves a download, unless it belongs to another content', async (scene) => {
  const { rig, local, remote, here, there } = await watched(scene);
  const digest = async (name) =>
    rig.client.digest(placeInside(there, name), await rig.client.stat(placeInside(there, name)));
  local.write({ ours: noise(MIB) });
  await rig.send(here, 'ours', there, { verify: 'hash' });
  await remote.sdk.putObject({ ...remote.at('theirs'), Body: 'theirs', ChecksumAlgorithm: 'SHA256' });
  assert.equal([await digest('ours'), await digest('theirs')], [sha256(noise(MIB)), sha256('theirs')]);
  assert.is(remote.seen('GetObject').length, 0);
  await remote.sdk.putObject({
    ...remote.at('ours'),
    Body: 'edited',
    Metadata: (await remote.head('ours')).Metadata,
  });
  assert.is(await digest('ours'), sha256('edited'));
});

test.run();
