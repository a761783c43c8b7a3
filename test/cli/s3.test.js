// S3 through the built command.
import { readFileSync } from 'node:fs';
import * as assert from 'uvu/assert';
import { S3_KEY } from '../lab/minio.js';
import { openPage } from '../support/browser.js';
import { fingerprint, MIB, noise } from '../support/files.js';
import { mp3 } from '../support/media.js';
import { Project } from '../support/project.js';
import { forever, s3Proxy } from '../support/s3-proxy.js';
import { suite, until } from '../support/suite.js';

const test = suite('S3 through the command');
const THEN = Date.UTC(2021, 2, 4, 5, 6, 7);

test.lab('a killed upload shows nothing, and goes on with the parts that are missing', async (scene) => {
  const [bucket, project] = [await s3Proxy(scene, await scene.remote('minio')), new Project(scene)];
  const content = noise(16 * MIB);
  Object.assign(project.env, bucket.environment);
  project.folder.write({ large: content });
  bucket.hooks.request = ({ query }) => (query.get('partNumber') === '2' ? forever() : undefined);
  const first = project.start('copy', 'large', bucket.url);
  await until(async () => (await bucket.unfinishedUploads())[0]?.Parts.length === 3);
  await first.stop('SIGKILL');
  assert.equal(await bucket.keys(), []);

  [bucket.hooks.request, bucket.requests.length] = [undefined, 0];
  const { stdout, stderr } = await project.ok('copy', 'large', bucket.url, '--verbose');
  assert.equal(
    bucket.seen('UploadPart').map(({ query }) => query.get('partNumber')),
    ['2'],
  );
  assert.equal(
    [await bucket.tree(), await bucket.unfinishedUploads()],
    [{ large: fingerprint(content) }, []],
  );
  assert.match(stdout + stderr, /Resuming .* with 11.0 MiB in place/);
  assert.not.match(stdout + stderr, /Signature|lab-secret/);
});

test.lab('a second sync sends nothing, with the endpoint and the key from a profile', async (scene) => {
  const [bucket, project] = [await s3Proxy(scene, await scene.remote('minio')), new Project(scene)];
  const config = `[default]\nendpoint_url = http://127.0.0.1:1\n[profile lab] # ours\nservices = own
aws_access_key_id = ${S3_KEY.id}\naws_secret_access_key = ${S3_KEY.secret}
[services own]\ns3 =\n  endpoint_url = ${bucket.server.endpoint}\nsts =\n  endpoint_url = http://127.0.0.1:1\n`;
  project.folder.write({ config, 'site/a.html': 'one', 'site/b/c': 'c', 'site/gone/d': 'd' }, THEN);
  Object.assign(project.env, { AWS_ENDPOINT_URL: '', AWS_CONFIG_FILE: 'config', AWS_PROFILE: 'lab' });
  const sync = () => project.ok('sync', 'site', bucket.url, '--mode', 'mirror');
  await sync();
  bucket.requests.length = 0;
  await sync();
  assert.equal(
    bucket.requests.filter(({ operation }) => !/^(List|Head)Object/.test(operation)),
    [],
  );
  project.folder.write({ 'site/a.html': 'two' }, THEN - 5000);
  await bucket.write({ 'b/c': 'x', 'stray/e': 'e' });
  await sync();
  assert.equal(await bucket.tree(), project.folder.sub('site').tree());
});

test.lab('without a baseline, `compare` and `sync` know a copy by its content', async (scene) => {
  const [bucket, project] = [await scene.remote('minio'), new Project(scene)];
  Object.assign(project.env, bucket.environment);
  project.folder.write({ 'site/same': 'one', 'site/edited': 'two' }, THEN);
  await bucket.write({ same: 'one', edited: 'old' });
  const { same, different } = await project.json('compare', 'site', bucket.url);
  assert.equal([same, different], [['same'], ['edited']]);
  assert.equal((await project.json('sync', 'site', bucket.url)).counts, { copied: 1, unchanged: 1 });
});

test.lab('a wrong clock is named, with its cure', async (scene) => {
  const [bucket, project] = [await scene.remote('minio'), new Project(scene)];
  const ahead = `const Real = Date;
    Date = class extends Real {
      constructor(...given) { super(...(given.length > 0 ? given : [Date.now()])); }
      static now = () => Real.now() + 3_600_000;
    };`;
  project.folder.write({ 'ahead.cjs': ahead });
  Object.assign(project.env, bucket.environment, {
    AWS_ENDPOINT_URL: 'http://127.0.0.1:1',
    NODE_OPTIONS: '-r ./ahead.cjs',
  });
  const { stderr } = await project.expect(1, 'ls', bucket.url, '--endpoint', bucket.server.endpoint);
  assert.match(stderr, /this machine's clock is 1h ahead of the store's.*NTP/s);
});

test.lab(
  'rules poll, move, prune and publish in a bucket, and take an emptied folder as empty',
  async (scene) => {
    const bucket = await scene.remote('minio');
    await bucket.write({ 'old/1/a': 'a', 'old/2/a': 'a', 'old/3/b/a': 'a' });
    const project = new Project(scene, {
      sites: { store: bucket.site() },
      podcasts: {
        show: { title: 'Show', description: 'About', to: 'store:show', url: 'https://example.com/show' },
      },
      rules: {
        fetch: {
          when: { poll: { path: 'store:in', every: '1s', after: { move: 'store:done' } } },
          do: [{ download: { to: './got' } }],
        },
        tidy: {
          do: [
            { move: { from: 'store:done/', to: 'store:kept' } },
            { download: { from: 'store:done/', to: './none' } },
            { prune: { from: 'store:old/*', folders: true, keep: 1 } },
            { publish: { from: './episode.mp3', podcast: 'show' } },
          ],
        },
      },
    });
    project.folder.write({ 'episode.mp3': mp3() }, THEN);
    const server = await project.serve();
    await bucket.write({ 'in/a.csv': 'a,b' });
    await until(() => bucket.head('done/a.csv'));
    await project.runsReach(1);
    assert.not.match((await server.stop()).stderr, /no such folder|"level":(40|50)/);
    await project.ok('run', 'tidy');
    assert.equal(
      (await bucket.keys()).filter((key) => !key.startsWith('show/')),
      ['kept/a.csv', 'old/3/b/a'],
    );
    assert.is(project.folder.text('got/a.csv'), 'a,b');
    const [, media] = /<enclosure url="https:\/\/example.com\/([^"]+)"/.exec(
      await bucket.text('show/feed.xml'),
    );
    assert.is((await bucket.head(media)).ContentType, 'audio/mpeg');
  },
);

test.lab('the site form adds and edits a bucket, whose secret stays in the vault', async (scene) => {
  const [bucket, project] = [await scene.remote('minio'), new Project(scene, { rules: {} })];
  const server = await project.serve();
  const page = await openPage(scene, server.link);
  const field = (label) => page.getByRole('dialog').getByLabel(label, { exact: true });
  await page.section('Sites');
  await page.pressButton('Add a site');
  await page.getByRole('dialog').getByLabel('Host').fill(bucket.url);
  const values = { Endpoint: bucket.server.endpoint, 'Access key': S3_KEY.id, 'Secret key': S3_KEY.secret };
  for (const [label, value] of Object.entries({ ...values, 'Name in rules': 'store' }))
    await field(label).fill(value);
  await page.confirm('Save');
  await page.pressButton('Edit');
  assert.equal(
    await Promise.all([...Object.keys(values), 'Prefix'].map((label) => field(label).inputValue())),
    [bucket.server.endpoint, S3_KEY.id, '', 'site'],
  );
  await field('Prefix').fill('other');
  await page.confirm('Save');
  await page.shows(`s3://${bucket.name}/other`);
  await page.pressButton('Test');
  await page.pressButton('Try a small file');
  await page.shows('an object appears whole');
  await page.shows('agrees with ours');
  page.assertNoErrors();
  const shown = JSON.stringify(await server.api.get('sites/store'));
  assert.not.match(
    shown + server.stderr + readFileSync(project.folder.at('.towline/sites.json')),
    'lab-secret',
  );
});

test.lab('the browser makes, edits, renames and deletes in a bucket', async (scene) => {
  const bucket = await scene.remote('minio');
  const { api } = await new Project(scene, { sites: { store: bucket.site() }, rules: {} }).serve();
  const at = (path) => ({ root: 'store', path });
  const change = async (change) => api.ended((await api.post('browser/changes', { change })).run);
  const namesIn = async (path) =>
    (await api.get(`browser/folder?root=store&path=${path}`)).entries.map(({ name }) => name);
  assert.equal(await namesIn(''), []);
  await change({ kind: 'mkdir', in: at(''), name: 'new' });
  await bucket.write({ 'new/a.txt': 'one' });
  const { version } = await api.get('browser/text?root=store&path=new/a.txt');
  await api.expect(200, 'PUT', 'browser/text', { ...at('new/a.txt'), text: 'two', version });
  await change({ kind: 'rename', in: at('new'), name: 'a.txt', as: 'b.css' });
  await change({ kind: 'rename', in: at(''), name: 'new', as: 'old' });
  assert.equal([await namesIn(''), await bucket.tree()], [['old'], { 'old/b.css': 'two' }]);
  await change({ kind: 'delete', in: at('old'), names: ['b.css'] });
  assert.equal([await namesIn('old'), await bucket.keys()], [[], []]);
});

test('mistakes in the keys of an S3 site are explained', async (scene) => {
  const mistakes = {
    'does not name a bucket': { url: 's3://key:secret@bucket' },
    'is not the URL of a store': { endpoint: 'ftp://example.com' },
    'is not the name of a region': { region: 'eu west' },
    'go together': { access_key: 'id' },
    'S3 has no `user`': { user: 'me' },
    'go under `object_headers`': { headers: { 'Cache-Control': 'no-cache' } },
    'Did you mean "cache-control"': { object_headers: { '*': { 'Cache-Contrl': 'no-cache' } } },
    '`region` is for s3:// only': { url: 'sftp://example.com', region: 'eu-west-1' },
  };
  const sites = Object.values(mistakes).map((keys, index) => [
    `site${index}`,
    { url: 's3://bucket', ...keys },
  ]);
  const { stdout, stderr } = await new Project(scene, { sites: Object.fromEntries(sites), rules: {} }).expect(
    2,
    'check',
  );
  for (const words of Object.keys(mistakes)) assert.match(stdout + stderr, words);
});

test.run();
