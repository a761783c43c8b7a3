// Deploys through the built command.
import { readFileSync, renameSync } from 'node:fs';
import * as assert from 'uvu/assert';
import { inLab, USER } from '../lab/sandbox.js';
import { fingerprint, noise } from '../support/files.js';
import { Project, REPOSITORY } from '../support/project.js';
import { ftpProxy } from '../support/proxies.js';
import { suite } from '../support/suite.js';

const test = suite('deploys from the command line');
const FIRST = {
  'index.html': 'one',
  'img/logo.png': noise(300_000, 'logo'),
  'app.1.js': 'js',
  'robots.txt': '',
};
const SECOND = {
  'index.html': 'two',
  'img/logo.png': noise(300_000, 'new'),
  'js/app.2.js': 'JS',
  'robots.txt': '',
};
const treeOf = (files) =>
  Object.fromEntries(Object.entries(files).map(([name, content]) => [name, fingerprint(content)]));

/** The two commands of the manual's recipe for CI, as words. */
const [DEPLOY, UNDO] = [
  ...readFileSync(`${REPOSITORY}docs/deploy.md`, 'utf8').matchAll(/```sh\ntowline ([^`]*)```/g),
].map(([, command]) =>
  command
    .replace('--host-key "$HOST_KEY"', '')
    .split(/[\s\\]+/)
    .filter(Boolean),
);

for (const kind of ['openssh', 'vsftpd', 'minio'])
  test.lab(
    `${kind}: the recipe for CI deploys from fresh checkouts, meets an edit, and is undone`,
    async (scene) => {
      const remote = await scene.remote(kind);
      const html = remote.sub('html');
      let jobs = 0;
      /** Runs a command as a new CI job would: in a new checkout, with a new data folder. */
      const job = (status, words, files = {}, ...flags) => {
        const project = new Project(scene);
        project.folder = scene.folder(`job${++jobs}`);
        project.folder.sub('public').write(files);
        Object.assign(project.env, remote.environment ?? { TOWLINE_PASSWORD: USER.password });
        const trust = kind === 'openssh' ? ['--known-hosts', inLab('known_hosts')] : [];
        const args = words.map((word) => word.replace('sftp://deploy@example.com/~', remote.url));
        return project.expect(status, ...args, ...trust, ...flags);
      };
      await job(0, DEPLOY, FIRST);
      assert.equal(await html.tree(), treeOf(FIRST));

      await html.write({ 'robots.txt': 'edited' });
      const edited = await html.tree();
      assert.match(
        (await job(1, DEPLOY, SECOND)).stderr,
        /changed or added 1 file .*robots\.txt.*\n.*--force/,
      );
      assert.equal(await html.tree(), edited);

      const kept = await job(0, DEPLOY, SECOND, '--on-edit', 'keep');
      assert.match(
        kept.stdout,
        /Copied 3 files .*1 kept, 1 deleted.*\nTo undo this: towline undo \w+ \S+html'? --trash-to \S+deploys/,
      );
      assert.equal(await html.tree(), { ...treeOf(SECOND), 'robots.txt': 'edited' });

      await job(0, UNDO);
      assert.equal(await html.tree(), edited);
    },
  );

function deployProject(scene, sync, rule, sites) {
  const keys = { from: './site', to: './www', mode: 'mirror', trash: '1d', ...sync };
  const project = new Project(scene, { sites, rules: { deploy: { ...rule, do: [{ sync: keys }] } } });
  return { project, site: project.folder.sub('site'), www: project.folder.sub('www') };
}

const served = (www) =>
  Object.fromEntries(Object.entries(www.tree()).filter(([name]) => !name.startsWith('.towline')));

test('`towline undo` shows its plan on --dry-run, and is a run that can be undone too', async (scene) => {
  const { project, site, www } = deployProject(scene);
  www.write({ 'index.html': 'old page', gone: 'g' });
  site.write({ 'index.html': 'new', added: 'a' });
  const [{ id }] = (await project.json('run', 'deploy')).runs;
  const { stdout } = await project.ok('undo', id, '--dry-run');
  assert.match(
    stdout,
    /Would copy \S+ to \S+www\/index.html \(8 B, the run replaced it\)\nWould delete \S+added/,
  );
  assert.equal(served(www), site.tree());

  const [undo] = (await project.json('undo', id)).runs;
  assert.equal(
    [undo.rule, undo.status, served(www)],
    ['(undo)', 'succeeded', { 'index.html': 'old page', gone: 'g' }],
  );
  await project.ok('undo', undo.id);
  assert.equal(served(www), site.tree());
});

test('a run with several syncs is undone whole or not at all', async (scene) => {
  const step = (from, to, trash) => ({ sync: { from, to, trash, on_edit: 'hold' } });
  const steps = [
    step('./a', './www', './bin1'),
    step('./b', './www', './bin2'),
    step('./a', './copy', './bin3'),
  ];
  const project = new Project(scene, { rules: { deploy: { do: steps } } });
  const { folder } = project;
  const state = () => [folder.sub('www').tree(), folder.sub('copy').tree()];
  folder.write({ 'a/1': 'old', 'b/2': 'old' });
  await project.ok('run', 'deploy');
  const before = state();
  folder.write({ 'a/1': 'newer', 'b/2': 'newer' });
  const [{ id }] = (await project.json('run', 'deploy')).runs;
  const [after, kept] = [state(), `bin1/${folder.sub('bin1').names()[0]}`];
  renameSync(folder.at(kept), folder.at('away'));
  await project.expect(1, 'undo', id);
  assert.equal(state(), after);
  renameSync(folder.at('away'), folder.at(kept));
  await project.ok('undo', id);
  assert.equal(state(), before);
  await project.ok('run', 'deploy');
  assert.equal(state(), after);
});

test('a bare --manifest may stand before the folders', async (scene) => {
  const project = new Project(scene);
  project.folder.write({ 'in/a': 'a' });
  await project.ok('sync', '--manifest', 'in', 'out');
  assert.equal(project.folder.sub('out').names(), ['.towline-manifest.json', 'a']);
});

test('an undo that cannot be done says why', async (scene) => {
  const { project, site } = deployProject(scene, { trash: false });
  site.write({ a: 'a' });
  const [{ id }] = (await project.json('run', 'deploy')).runs;
  assert.match((await project.expect(1, 'undo', id)).stderr, /nothing that can be undone.*\n.*`trash`/);
  assert.match(
    (await project.expect(2, 'undo', 'nosuchrun')).stderr,
    /no run nosuchrun.*\n.*name the folder/,
  );
});

test('copies whose sources the rule has removed are undone only by force', async (scene) => {
  const when = { watch: { path: './site', batch: '100ms', settle: '0s', after: 'delete' } };
  const { project, site, www } = deployProject(scene, { mode: 'update' }, { when });
  site.write({ scan: 'only copy' });
  const [{ id }] = (await project.json('run', 'deploy')).runs;
  assert.match((await project.expect(1, 'undo', id)).stderr, 'may be the only copies');
  assert.equal([site.names(), served(www)], [[], { scan: 'only copy' }]);
});

test('a source stays if `on_edit: keep` has not sent it', async (scene) => {
  const when = { watch: { path: './site', batch: '100ms', settle: '0s', after: 'delete' } };
  const { project, site, www } = deployProject(
    scene,
    { mode: 'update', on_edit: 'keep', manifest: true },
    { when },
  );
  site.write({ a: 'first' });
  await project.ok('run', 'deploy');
  www.write({ a: 'edited' });
  site.write({ a: 'second' });
  await project.ok('run', 'deploy');
  assert.equal(
    [site.tree(), served(www), (await project.json('pending')).pending.length],
    [{ a: 'second' }, { a: 'edited' }, 1],
  );
});

test('`check` refuses keys that cannot work together', async (scene) => {
  const step = (keys) => ({ sync: { from: './a', to: './b', ...keys } });
  const project = new Project(scene, {
    sites: { box: { url: 'ftp://me@127.0.0.1', atomic: false } },
    rules: {
      r: {
        do: [
          step({ mode: 'two-way', on_edit: 'keep' }),
          step({ manifest: true, compare: 'size' }),
          step({ to: 'box:', staged: true }),
        ],
      },
    },
  });
  const { stdout, stderr } = await project.expect(2, 'check');
  assert.match(stdout + stderr, /`on_edit` is for a sync in one direction[^]*not by size[^]*`atomic: false`/);
});

/** A project whose second deploy, with the data folder "killed", was killed between the two renames of its page. */
async function killedInSwitch(scene) {
  const remote = await scene.remote('vsftpd');
  let running;
  const command = (line) => {
    if (!running || !/^RNTO .*html\/index\.html$/.test(line)) return undefined;
    return (void running.stop('SIGKILL'), null);
  };
  const sites = { web: (await ftpProxy(scene, remote, { command })).site() };
  const keys = { to: 'web:html', manifest: true, staged: true, on_edit: 'hold' };
  const { project, site } = deployProject(scene, keys, {}, sites);
  site.write(FIRST);
  await project.ok('run', 'deploy', '--data', 'first');
  site.remove('app.1.js').write(SECOND);
  running = project.start('run', 'deploy', '--data', 'killed');
  await running.ended;
  running = undefined;
  assert.equal([remote.has('html/index.html'), remote.text('html/js/app.2.js')], [false, 'JS']);
  return { project, html: remote.sub('html') };
}

test.lab('a killed switch is finished by the next deploy, whose undo undoes both', async (scene) => {
  const { project, html } = await killedInSwitch(scene);
  const [{ id, bytes }] = (await project.json('run', 'deploy', '--data', 'next')).runs;
  assert.equal([served(html), bytes], [treeOf(SECOND), 0]);
  await project.ok('undo', id, '--data', 'next');
  assert.equal(served(html), treeOf(FIRST));
});

test.lab('a killed run can be undone, and does not go on afterwards', async (scene) => {
  const { project, html } = await killedInSwitch(scene);
  const [{ id }] = (await project.json('runs', '--data', 'killed')).runs;
  await project.ok('undo', id, '--data', 'killed');
  const { api } = await project.serve('--data', 'killed');
  await api.ended({ id }, 'canceled');
  assert.equal(served(html), treeOf(FIRST));
});

test.run();
