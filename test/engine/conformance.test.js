// The same tests, run against local folders and every kind of server.
import { chmodSync, symlinkSync } from 'node:fs';
import * as assert from 'uvu/assert';
import { placeInside } from '#dist/engine/place.js';
import { fingerprint, MIB, noise } from '../support/files.js';
import { rigWith } from '../support/rig.js';
import { failure, suite } from '../support/suite.js';

const test = suite('conformance');
const THEN = Date.UTC(2021, 2, 4, 5, 6, 7);
const NAMES = [
  ' leading',
  'trailing ',
  'a\ttab',
  '-dash',
  '#hash',
  '100%',
  '%41',
  'star*',
  'what?',
  '[a]',
  '"double"',
  "it's",
  'a;b',
  'a -> b',
  'ünïcödé',
  '🚢',
  '.hidden',
  'x'.repeat(255),
];

/** The limits and quirks of each kind of server. */
const PLACES = {
  local: {},
  vsftpd: {},
  'vsftpd-tls': {},
  'vsftpd-implicit': {},
  'vsftpd-two-connections': {},
  'vsftpd-slow': { large: 2 * MIB },
  'vsftpd-bare': { noTimes: true },
  proftpd: {},
  'proftpd-tls': {},
  'pure-ftpd': { refuses: ['trailing ', 'a\ttab'], hides: 'a\ttab' },
  'pure-ftpd-tls': { refuses: ['trailing ', 'a\ttab'], hides: 'a\ttab' },
  openssh: {},
  'proftpd-sftp': {},
  'rclone-sftp': {
    refuses: ['a\ttab'],
    hides: 'a\ttab',
    links: 'hidden',
    listsUnreadableAsEmpty: true,
    unwritable: 'refused',
  },
  nginx: { readOnly: true },
  'nginx-tls': { readOnly: true },
  'sabre-dav': { links: 'followed' },
  'apache-dav': { cannotSetTimes: true, links: 'unlisted', unwritable: 'server-busy' },
  // rclone replaces the control characters in a name with their symbols.
  'rclone-webdav': {
    cannotSetTimes: true,
    links: 'hidden',
    hides: 'a\ttab',
    listsUnreadableAsEmpty: true,
    unwritable: 'unsupported',
  },
  // An object's time is that of its upload, and a bucket has no links and no modes.
  minio: { isStore: true, links: 'hidden' },
};

for (const [kind, traits] of Object.entries(PLACES)) {
  const { readOnly, noTimes, refuses = [], hides, large = 20 * MIB + 1 } = traits;
  const { isStore, cannotSetTimes, links, listsUnreadableAsEmpty, unwritable = 'permission-denied' } = traits;
  const check = (title, body, settings) =>
    (kind === 'local' ? test : test.lab)(`${kind}: ${title}`, async (scene) =>
      body(await rigWith(scene, kind === 'local' ? scene.folder('other') : kind, settings), scene),
    );
  const sizes = () =>
    Object.fromEntries([0, 1, 32_768, 261_121, large].map((size) => [`${size}.bin`, noise(size)]));
  const named = (names) =>
    Object.fromEntries(
      names.filter((name) => !name.endsWith(hides)).map((name) => [name, name.slice(0, 20)]),
    );

  check(
    'downloads files of every size and name, with their times',
    async ({ rig, local, remote, here, there }) => {
      await remote.write({ ...sizes(), ...named(NAMES) }, THEN);
      await Promise.all((await remote.names()).map((name) => rig.send(there, name, here)));
      assert.equal(local.tree(), await remote.tree());
      const time = isStore ? Number((await remote.head('1.bin')).LastModified) : THEN;
      if (!noTimes) assert.is(local.stat('1.bin').mtimeMs, time);
    },
  );

  check('stat describes a file, and returns undefined for a missing one', async ({ rig, remote, there }) => {
    await remote.write({ 'a.txt': 'abc' });
    const { name, type, size } = await rig.client.stat(placeInside(there, 'a.txt'));
    assert.equal({ name, type, size }, { name: 'a.txt', type: 'file', size: 3 });
    assert.is(await rig.client.stat(placeInside(there, 'b.txt')), undefined);
    assert.is(await rig.client.stat(placeInside(there, 'no/such/file')), undefined);
  });

  check('leaves the local file alone when a download fails', async ({ rig, local, here, there }) => {
    local.write({ 'a.txt': 'precious' });
    const entry = { name: 'a.txt', type: 'file', size: 3, modified: THEN, precision: 1000 };
    const request = {
      source: placeInside(there, 'a.txt'),
      entry,
      target: placeInside(here, 'a.txt'),
      overwrite: 'always',
      verify: 'size',
    };
    await failure(rig.client.transfer(request), 'not-found');
    assert.equal(local.tree(), { 'a.txt': 'precious' });
  });

  if (readOnly) continue;

  check(
    'uploads files of every size and name, with their times',
    async ({ rig, local, remote, here, there }) => {
      local.write(
        { ...sizes(), ...named(NAMES.filter((name) => !refuses.includes(name))), 'a b/[c]/-d/e': 'deep' },
        THEN,
      );
      await rig.sendAll(here, there);
      assert.equal(await remote.tree(), local.tree());
      if (cannotSetTimes) assert.match(rig.logged.warn[0], 'does not let Towline set modification times');
      if (noTimes || cannotSetTimes) return;
      assert.is(
        isStore ? (await remote.head('1.bin')).Metadata.mtime * 1000 : remote.stat('1.bin').mtimeMs,
        THEN,
      );
      assert.equal(new Set(await rig.sendAll(here, there)), new Set(['unchanged']));
      assert.equal(rig.logged.warn, []);
    },
  );

  for (const name of refuses) {
    check(
      `refuses the name "${name}", which the server would change`,
      async ({ rig, local, remote, here, there }) => {
        local.write({ [name]: 'x' });
        await failure(rig.send(here, name, there), 'bad-name');
        assert.equal(await remote.names(), []);
      },
    );
  }

  check(
    'lists files, folders and links without treating a name as a wildcard pattern',
    async ({ rig, remote, there }) => {
      await remote.write({ ...named(NAMES.map((name) => `[a]/${name}`)), 'a/decoy': '', 'empty/': '' });
      if (!isStore) symlinkSync('a', remote.at('link'));
      const { files, folders, gaps } = await rig.walk(there);
      // WebDAV has no links, so a server shows either what a link leads to, or nothing.
      const behindLink = links === 'followed' ? { files: ['link/decoy'], folders: ['link'] } : {};
      assert.equal([...files.keys()].sort(), [
        ...(await remote.names()).filter((name) => !/^link(\/|$)/.test(name)),
        ...(behindLink.files ?? []),
      ]);
      assert.equal([[...folders].sort(), gaps], [['[a]', 'a', 'empty', ...(behindLink.folders ?? [])], []]);
      assert.is((await rig.client.stat(placeInside(there, 'empty'))).type, 'directory');
      const link = await rig.client.stat(placeInside(there, 'link'));
      assert.is(link?.type, links === 'hidden' ? undefined : 'directory');
    },
  );

  check('never mistakes a missing folder for an empty one', async ({ rig, there }) => {
    const error = await rig.client.list(placeInside(there, 'missing')).catch((thrown) => thrown);
    assert.ok(['not-found', 'refused'].includes(error.code), error.message);
  });

  check(
    'replaces a longer file, and verifies the copy by hash',
    async ({ rig, local, remote, here, there }) => {
      await remote.write({ 'a.bin': 'a longer old one'.repeat(99_999) });
      local.write({ 'a.bin': noise(70_000) });
      await rig.send(here, 'a.bin', there, { verify: 'hash' });
      assert.equal(await remote.tree(), { 'a.bin': fingerprint(noise(70_000)) });
    },
  );

  check('deletes a file, and does not fail if it is already gone', async ({ rig, remote, there }) => {
    await remote.write({ 'a.bin': 'a' });
    await rig.client.remove(placeInside(there, 'a.bin'));
    await rig.client.remove(placeInside(there, 'a.bin'));
    assert.equal(await remote.names(), []);
  });

  check('will not write a file over a folder', async ({ rig, local, remote, here, there }) => {
    await remote.write({ 'a/inner': 'kept' });
    local.write({ a: 'file' });
    await failure(rig.send(here, 'a', there), 'in-the-way');
    assert.equal(await remote.tree(), { 'a/inner': 'kept' });
  });

  check(
    'copies and moves within itself over one connection',
    async ({ rig, remote, there }) => {
      const content = noise(1.5 * MIB);
      await remote.write({ 'from/a': content, 'from/b': 'b' });
      await rig.sendAll(placeInside(there, 'from'), placeInside(there, 'copy'), { verify: 'hash' });
      await rig.sendAll(placeInside(there, 'from'), placeInside(there, 'moved'), { move: true });
      assert.equal(await remote.tree(), {
        'copy/a': fingerprint(content),
        'copy/b': 'b',
        'moved/a': fingerprint(content),
        'moved/b': 'b',
      });
    },
    { connections: 1 },
  );

  check(
    'uploads and downloads with `pipeline: false`',
    async ({ rig, local, remote, here, there }, scene) => {
      local.write({ a: noise(600_000), 'b/c': 'c', d: '' });
      await rig.sendAll(here, there);
      await rig.sendAll(there, rig.place(scene.folder('back')));
      assert.equal([await remote.tree(), scene.folder('back').tree()], [local.tree(), local.tree()]);
    },
    { pipeline: false },
  );

  if (kind === 'local' || isStore) continue;

  check('reports folders that it may not read or write', async ({ rig, local, remote, here, there }) => {
    await remote.write({ 'shut/secret': '', 'fixed/old': 'old' });
    chmodSync(remote.at('shut'), 0o100);
    chmodSync(remote.at('fixed'), 0o555);
    assert.is((await rig.walk(there)).gaps.length, listsUnreadableAsEmpty ? 0 : 1);
    local.write({ 'fixed/new': 'new' });
    await failure(rig.send(here, 'fixed/new', there), unwritable);
  });
}

test.run();
