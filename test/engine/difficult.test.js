import { appendFileSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import fc from 'fast-check';
import * as assert from 'uvu/assert';
import { needsFullLab } from '../lab/needs.js';
import { inLab, USER } from '../lab/sandbox.js';
import { Project } from '../support/project.js';
import { failingStage, roundTrip, TREE } from '../support/round-trip.js';
import { SEEDED, suite } from '../support/suite.js';
import { manualRules, failedRun, shell } from '../support/tools.js';
import { parseListing } from '#dist/engine/protocols/ftp/listing/parse-listing.js';
import { answerOtpChallenge } from '#dist/engine/protocols/ftp/otp.js';
import { MIB, noise } from '../support/files.js';
import { ftpProxy } from '../support/proxies.js';

const test = suite('difficult servers');

test('one-time passwords give the values of RFC 2289', async () => {
  const vectors = {
    'md4 0': 'D1854218EBBB0B51',
    'md4 99': 'C5E612776E6C237A',
    'md5 0': '9E876134D90499DD',
    'md5 1': '7965E05436F5029F',
    'md5 99': '50FE1962C4965880',
    'sha1 0': 'BB9E6AE1979D8FF4',
    'sha1 99': '87FEC7768B73CCF9',
  };
  for (const [challenge, hex] of Object.entries(vectors))
    assert.is(
      await answerOtpChallenge(`331 Response to otp-${challenge} TeSt ext required`, 'This is a test.'),
      hex,
    );
});

test.lab('the pass phrase of one-time passwords is never sent', async (scene) => {
  let challenge = '331 otp-md5 99 TeSt';
  const remote = await ftpProxy(scene, await scene.remote('vsftpd'), {
    command: (line) => (line === 'PASS 50FE1962C4965880' ? `PASS ${USER.password}` : undefined),
    reply: (_line, command) => (command.startsWith('USER') ? challenge : undefined),
  });
  const settings = { otp: true, password: 'This is a test.' };
  await roundTrip(scene, remote, settings);
  challenge = '331 Password please';
  assert.match(await failingStage(scene, remote, settings), 'sent no challenge');
  assert.not.match(remote.commands.join(), 'a test');
});

test.lab('a URL without a user logs in anonymously', async (scene) => {
  const open = await scene.remote('vsftpd', {
    more: ['anonymous_enable=YES', 'ftp_username=lab', `anon_root=${inLab('')}`],
  });
  const { entries } = await new Project(scene).json(
    'ls',
    `ftp://127.0.0.1:${open.server.port}/root/${open.write({ a: '' }).name}`,
  );
  assert.is(entries[0].name, 'a');
});

test.lab('FTPS: `auth_ssl` and `clear_data` send AUTH SSL and PROT C', async (scene) => {
  needsFullLab('the real proftpd');
  assert.match(
    await roundTrip(scene, await scene.remote('vsftpd-tls'), { auth_ssl: true, clear_data: true }),
    /> AUTH SSL[^]*> PROT C/,
  );
});

test.lab('FTPS: `clear_control` sends CCC, and fails if the server refuses it', async (scene) => {
  needsFullLab('the real proftpd');
  const proftpd = await scene.remote('proftpd-tls');
  for (const tls_max of ['1.2', '1.3'])
    assert.match(await roundTrip(scene, proftpd, { clear_control: true, tls_max }), /> CCC\n< 200/);
  assert.match(
    await failingStage(scene, await scene.remote('vsftpd-tls'), { clear_control: true }),
    'refused CCC',
  );
});

test.lab('FTPS: the error says so if the server does not offer TLS', async (scene) => {
  needsFullLab('the real proftpd');
  const plain = await scene.remote('proftpd');
  assert.match(
    await failingStage(scene, plain.through({ port: plain.server.port, scheme: 'ftpes' })),
    /^encryption: .*does not offer TLS/,
  );
});

test.lab('a server with only TLS 1.0 needs `tls_min: 1.0`', async (scene) => {
  needsFullLab('a server with TLS 1.0');
  const project = new Project(scene);
  const old = await scene.remote('nginx-tls', {
    more: 'autoindex on; ssl_protocols TLSv1; ssl_ciphers DEFAULT:@SECLEVEL=0;',
  });
  assert.match(await failingStage(scene, old), /^encryption: .*`tls_min: 1.0`/);
  project.save({ sites: { s: old.site({ tls_min: '1.0' }) } });
  assert.match((await project.ok('site', 'test', 's')).stdout, 'TLSv1,');
});

test.lab('FTPS: a client certificate from `keygen tls` logs in, as PEM or PKCS #12', async (scene) => {
  needsFullLab('the real vsftpd');
  const project = new Project(scene, 'rules: {}');
  project.env.TOWLINE_PASSPHRASE = 'lock';
  await project.ok('keygen', 'tls', '--name', 'Acme EDI', '--type', 'ecdsa', '--out', 'me');
  assert.match(
    shell(
      project.folder,
      'openssl req -in me.csr -verify -noout -subject 2>&1; openssl pkcs12 -export -in me.crt -inkey me.key -passin pass:lock -passout pass:lock -out me.p12',
    ),
    /verify OK[^]*Acme EDI/,
  );
  const at = (name) => project.folder.at(name);
  const strict = await scene.remote('vsftpd-tls', {
    more: ['require_cert=YES', 'validate_cert=YES', `ca_certs_file=${at('me.crt')}`],
  });
  assert.match(await failingStage(scene, strict), '`client_cert`');
  await roundTrip(scene, strict, { client_cert: at('me.crt'), client_key: at('me.key'), passphrase: 'lock' });
  await roundTrip(scene, strict, { client_cert: at('me.p12'), passphrase: 'lock' });
});

test.lab('`compress` uses MODE Z for the chosen extensions, if the server offers it', async (scene) => {
  const remote = await scene.remote('proftpd', { more: ['DeflateEngine on'] });
  assert.is((await roundTrip(scene, remote, { compress: ['txt'] })).match(/> MODE Z\n/g).length, 2);
  // ProFTPD stalls on a large upload that does not shrink, whatever the client. It is resumed without MODE Z.
  await roundTrip(
    scene,
    remote,
    { compress: true, timeout: '8s' },
    { files: { ...TREE, big: noise(3 * MIB) } },
  );
  assert.not.match(await roundTrip(scene, await scene.remote('vsftpd'), { compress: true }), 'MODE Z');
});

test.lab('`disable` and `list_options` change the commands that are sent', async (scene) => {
  const remote = await scene.remote('proftpd');
  const transcript = await roundTrip(
    scene,
    remote,
    { disable: ['feat', 'mlsd', 'mdtm', 'size', 'epsv'], list_options: '-la' },
    { files: { '.hidden': 'x' } },
  );
  assert.equal(
    [transcript.match(/> (FEAT|MLS|MDTM|SIZE|EPSV)/), transcript.includes('> LIST -la')],
    [null, true],
  );
});

test.lab(
  'FTP names are translated to a legacy `charset`, or refused if it cannot spell them',
  async (scene) => {
    for (const kind of ['vsftpd', 'proftpd']) {
      const legacy = await scene.remote(kind);
      const project = new Project(scene, {
        sites: { s: legacy.site({ charset: 'cp1251' }) },
        rules: manualRules({
          r: [{ upload: { from: kind, to: 's:' } }, { download: { from: 's:', to: `back-${kind}` } }],
        }),
      });
      project.folder.write({ [`${kind}/моя.txt`]: 'one' });
      await project.ok('run', 'r');
      assert.equal(
        [readdirSync(legacy.path, 'latin1'), project.folder.sub(`back-${kind}`).tree()],
        [['\xec\xee\xff.txt'], { 'моя.txt': 'one' }],
        kind,
      );
      project.folder.write({ [`${kind}/日本`]: '' });
      assert.match((await failedRun(project, 'r')).message, 'cannot be written in cp1251');
      await project.ok('pending', '--drop', '--rule', 'r');
      rmSync(legacy.path, { recursive: true });
    }
  },
);

test.lab('COMB joins the parts of a large upload, and none stays after a refusal', async (scene) => {
  const real = await scene.remote('vsftpd');
  let works = false;
  const remote = await ftpProxy(scene, real, {
    reply: (line, command) =>
      command === 'FEAT' && line.startsWith('211-') ? `${line}\r\n COMB` : undefined,
    command(line) {
      if (!line.startsWith('COMB')) return undefined;
      const [target, ...parts] = line.match(/(?<=^COMB "|" ")[^"]+/g);
      if (works) real.write({ [target]: '' });
      for (const part of works ? parts : []) appendFileSync(real.at(target), readFileSync(real.at(part)));
      return { reply: works ? '250 joined' : '550 no' };
    },
  });
  const project = new Project(scene, {
    sites: { s: remote.site({ comb: true }) },
    rules: manualRules({ r: [{ upload: { from: 'in', to: 's:' } }] }),
  });
  const source = project.folder.sub('in').write({ big: noise(17 * MIB + 1) });
  await project.expect(1, 'run', 'r');
  assert.equal(real.names(), []);
  works = true;
  remote.commands.length = 0;
  await project.ok('run', 'r');
  assert.equal(
    [real.tree(), remote.commands.filter((line) => line.startsWith('STOR')).length],
    [source.tree(), 4],
  );
});

test.lab(
  'FXP sends directly between servers that allow it, and otherwise Towline relays the files',
  async (scene) => {
    const verifiesPeer = { more: ['AllowForeignAddress on', 'TLSOptions NoSessionReuseRequired'] };
    // Under TLS 1.3, two ProFTPDs now and then reset their data connection.
    const open = { more: [...verifiesPeer.more, 'TLSVerifyServer off'], tls: 'TLSv1.2' };
    for (const [from, to, direct] of [
      ['proftpd', 'proftpd', /> PORT/],
      ['proftpd-tls', 'proftpd-tls', /> SSCN ON\n< 200/],
      ['vsftpd-tls', 'proftpd-tls', undefined],
      ['proftpd-tls', 'proftpd-tls', undefined],
    ]) {
      const [a, b] = [
        (await scene.remote(from, direct ? open : from.startsWith('pro') ? verifiesPeer : undefined)).write(
          TREE,
        ),
        await scene.remote(to, open),
      ];
      const project = new Project(scene, {
        sites: { a: a.site({ fxp: true }), b: b.site({ fxp: true }) },
        rules: manualRules({ r: [{ copy: { from: 'a:', to: 'b:' } }] }),
      });
      const { stderr } = await project.ok('run', 'r', '-v');
      assert.equal([b.tree(), stderr.includes('go through Towline instead')], [a.tree(), !direct], stderr);
      if (direct) assert.match(stderr, direct);
    }
  },
);

const CLOCK = { now: Date.UTC(2024, 5, 1) };
const LISTINGS = {
  vms: [
    'Directory DISK1:[ACME]\n\nA.DAT;2  8/9  2-JAN-2024 10:00:07 [G,U] (RWED,,,)\nA.DAT;1  8  1-JAN-2024 10:00 [G,U] (RWED,,,)\nA_VERY_LONG_NAME_INDEED.DIR;1\n      1  3-FEB-2023 09:05 [G,U] (RWE,,,)\n\nTotal of 3 files, 17 blocks.',
    'A.DAT file - 2024-01-02T10:00',
    'A_VERY_LONG_NAME_INDEED directory - 2023-02-03T09:05',
  ],
  ibmi: [
    'ACME        1234 02/23/24 15:09:55 *STMF      two words.csv\nACME        8192 23.02.24 15:09:55 *DIR       in/\nACME                                  *MEM       A.FILE/B.MBR',
    'two words.csv file 1234 2024-02-23T15:09',
    'in directory - 2024-02-23T15:09',
  ],
  zos: [
    'Volume Unit    Referred Ext Used Recfm Lrecl BlkSz Dsorg Dsname\nWRK001 3390   2024/05/21  1  200  FB      80  8000  PS  PAY.DATA\nWRK002 3390   **NONE**    1   15  FB      80  8000  PO  JCL\nMigrated                                                OLD.DATA',
    'PAY.DATA file - -',
    'JCL directory - -',
    'OLD.DATA file - -',
  ],
  'zos ': [
    ' Name     VV.MM   Created       Changed      Size  Init   Mod   Id\nNIGHTLY   01.03 2022/09/12 2023/10/11 09:37    11    11     0 ACME\nBARE',
    'NIGHTLY file - 2023-10-11T09:37',
    'BARE file - -',
  ],
  netware: [
    'd [RWCEAFMS] admin          512 Jan 16 18:53 in\n- [R----F--] acme        214059 Oct 20  2021 a b.exe',
    'in directory 512 2024-01-16T18:53',
    'a b.exe file 214059 2021-10-20T00:00',
  ],
  eplf: ['+i1.2,m1700000000,r,s280,\ta b\n+i1.3,/,\tin', 'a b file 280 2023-11-14T22:13', 'in directory - -'],
  unix: [
    '-rw-r--r-- 1 a b 7 3月  4 05:06 报告\n-rw-r--r-- 1 a b 7 2024-03-04 05:06:07.000000000 +0000 full',
    '报告 file 7 2024-03-04T05:06',
    'full file 7 2024-03-04T05:06',
  ],
};

test('listings of other systems are parsed, whether their style is detected or configured', () => {
  for (const [style, [text, ...expected]] of Object.entries(LISTINGS))
    for (const given of [undefined, style.trim()]) {
      const { entries, gaps } = parseListing(text.replaceAll('\n', '\r\n'), CLOCK, given);
      assert.equal(
        [
          entries.map(
            ({ name, type, size, modified }) =>
              `${name} ${type} ${size ?? '-'} ${modified ? new Date(modified).toISOString().slice(0, 16) : '-'}`,
          ),
          gaps,
        ],
        [expected, []],
        style,
      );
      assert.is(parseListing(text, CLOCK, 'dos').gaps.length, 1);
    }
});

test('a damaged listing row never gives an invalid entry', () => {
  const rows = Object.values(LISTINGS).flatMap(([text]) => text.split('\n'));
  fc.assert(
    fc.property(fc.constantFrom(...rows), fc.nat(80), fc.nat(5), fc.string(), (row, at, cut, junk) => {
      for (const { name, size = 0, modified = 0 } of parseListing(
        row.slice(0, at) + junk + row.slice(at + cut),
        CLOCK,
      ).entries)
        assert.ok(name !== '' && size >= 0 && !Number.isNaN(modified));
    }),
    SEEDED,
  );
});

for (const [style, loginFolder, folder, file, row] of [
  [
    'vms',
    'DISK1:[ACME]',
    'DISK1:[ACME.IN]',
    'DISK1:[ACME.IN]PAY',
    (name, isFolder) => `${name}${isFolder ? '.DIR' : '.'};1  1  2-JAN-2024 10:00 [G,U] (RWED,,,)`,
  ],
  [
    'zos',
    "'ACME.'",
    "'ACME.IN'",
    "'ACME.IN(PAY)'",
    (name, isFolder) =>
      isFolder
        ? `WRK002 3390   2024/05/21  1   15  FB  80  8000  PO  ${name}`
        : `${name}  01.03 2022/09/12 2023/10/11 09:37 11 11 0 ACME`,
  ],
])
  test.lab(`${style}: paths are sent in that system's syntax`, async (scene) => {
    // A real server does the transfers, and sends each listing from a file.
    const real = (await scene.remote('vsftpd')).write({ top: row('IN', true), inner: '' });
    let listing;
    const remote = await ftpProxy(scene, real, {
      command(line) {
        const [verb, path] = [line.slice(0, 4).trim(), line.slice(line.indexOf(' ') + 1)];
        if (verb === 'PWD') return { reply: `257 "${loginFolder}"` };
        if (verb === 'CWD') {
          listing = { [loginFolder]: 'top', [folder]: 'inner' }[path];
          return { reply: listing ? '250 ok' : '550 no' };
        }
        if (verb === 'LIST') return `RETR /${real.name}/${listing}`;
        if (verb === 'STOR') real.write({ inner: row('PAY', false) });
        if (['STOR', 'RETR', 'DELE'].includes(verb))
          return path.replace(';*', '') === file ? `${verb} /${real.name}/data` : { reply: '553 bad name' };
        return undefined;
      },
    });
    const url = remote.url.replace(/\/~.*/, '');
    const project = new Project(scene, {
      sites: { s: remote.site({ url, listing: style, connections: 1 }) },
      rules: manualRules({
        r: [{ upload: { from: 'PAY', to: 's:IN' } }, { move: { from: 's:', to: 'back' } }],
      }),
    });
    project.folder.write({ PAY: 'wages' });
    await project.ok('run', 'r');
    assert.equal([project.folder.sub('back').tree(), real.has('data')], [{ 'IN/PAY': 'wages' }, false]);
  });

const NAMES = { ...TREE, [`${'a long name '.repeat(8)}#1 & 100%?.txt`]: 'long', 'x:y ü/z': 'colon' };

test.lab(
  'HTTP: the index pages of nginx and Apache are read as listings, but other pages are not',
  async (scene) => {
    for (const remote of [
      await scene.remote('nginx', { more: 'autoindex on;' }),
      await scene.remote('apache'),
    ]) {
      const kind = remote.write(NAMES, 1e12).server.kind;
      const project = new Project(scene, {
        sites: { s: remote.site() },
        rules: manualRules({
          r: [{ sync: { from: 's:', to: kind } }],
          mask: [{ download: { from: 's:*.txt', to: `${kind}-txt` } }],
        }),
      });
      await project.ok('run', 'r');
      await project.ok('run', 'mask');
      assert.equal(
        [project.folder.sub(kind).tree(), project.folder.sub(`${kind}-txt`).names().length],
        [remote.tree(), 2],
        kind,
      );
      assert.is((await project.json('run', 'r')).runs[0].file_count, 0);
      remote.write({ 'index.html': '<html><a href="a.txt">one</a></html>' });
      assert.is((await failedRun(project, 'r')).code, 'listing-incomplete');
    }
  },
);

test.lab(
  'WebDAV: file operations work on nginx and Apache, except deleting a folder whose listing may hide files',
  async (scene) => {
    for (const remote of [
      await scene.remote('nginx', {
        more: 'autoindex on; dav_methods PUT DELETE MKCOL MOVE; client_max_body_size 0;',
      }),
      await scene.remote('apache', { more: ['Dav On'] }),
    ]) {
      await roundTrip(scene, remote, {}, { files: { ...NAMES, big: noise(17 * MIB) } });
      const steps = [
        { mkdir: { path: 's:w/new' } },
        { move: { from: 's:w/old/*', to: 's:w/new' } },
        { rename: { from: 's:w/new', folders: true, as: 'live' } },
        { delete: { from: 's:w/gone' } },
      ];
      const project = new Project(scene, {
        sites: { s: remote.site() },
        rules: manualRules({ r: steps, tree: [{ delete: { from: 's:w/old', folders: true } }] }),
      });
      // Old files, because `move` waits 30 seconds for a new one to settle.
      const folder = remote.sub('w').write({ 'old/a ü': 'one', 'gone/b': '' }, 1e12);
      await project.ok('run', 'r');
      assert.equal(folder.tree(), { 'live/a ü': 'one' });
      const hides = remote.server.kind === 'nginx';
      await project.expect(hides ? 1 : 0, 'run', 'tree');
      assert.is(folder.has('old'), hides);
    }
  },
);

test.run();
