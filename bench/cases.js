import { appendFileSync, renameSync, rmSync } from 'node:fs';
import { MIB, noise } from '../test/support/files.js';
import { COMMAND, Project } from '../test/support/project.js';
import { until } from '../test/support/suite.js';
import { inLab } from '../test/lab/sandbox.js';
import { curl, lftp, openssh, rclone, towline } from './contenders.js';
import { demandSame, peakOf, repeated, timed } from './measure.js';

const SETTLE_SECONDS = 1;
const BATCH_SECONDS = 2;

export function smallFiles(folder, amount, size, perFolder = Infinity) {
  for (let index = 0; index < amount; index++) {
    const name = perFolder === Infinity ? `f${index}` : `d${Math.floor(index / perFolder)}/f${index}`;
    folder.write({ [name]: noise(size, name) }, Date.UTC(2026, 0, 1));
  }
}

export function largeFile(folder, mebibytes) {
  folder.write({ large: '' });
  for (let done = 0; done < mebibytes; done += 64)
    appendFileSync(folder.at('large'), noise(64 * MIB, String(done)));
}

function empty(folder) {
  rmSync(folder.path, { recursive: true, force: true });
  folder.sub('.');
}

async function stage(scene, kind, far, up, fill) {
  const [local, remote] = [scene.folder('local'), await scene.remote(kind, { far })];
  const [from, to] = up ? [local, remote] : [remote, local];
  fill(from);
  return { server: remote.server, up, local, remote, names: from.names(), from, to };
}

/** Times a command that fills an empty folder, and checks what it made. */
function copying(scene, job, command) {
  return repeated(async () => {
    empty(job.to);
    empty(scene.folder('cwd'));
    const result = await timed(command, scene.folder('cwd').path);
    demandSame(job.from, job.to);
    return result;
  });
}

function race({ kind, far = true, up = true, fill }) {
  const peers = {
    lftp: lftp(),
    rclone: rclone('copy'),
    ...(kind === 'openssh' ? { OpenSSH: openssh } : { curl }),
  };
  return async (scene, withPeers) => {
    const job = await stage(scene, kind, far, up, fill);
    const result = { ours: await copying(scene, job, towline('copy')(job)), rivals: {} };
    for (const [name, command] of Object.entries(withPeers ? peers : {}))
      result.rivals[name] = (await copying(scene, job, command(job))).seconds;
    return result;
  };
}

const siteOf = (remote) => remote.site({ key: inLab('user_key') });

/** From the drop until the last file has its name, less the settle time, against one `towline copy`. */
const watched = (kind) => async (scene) => {
  const job = await stage(scene, kind, true, true, (folder) => smallFiles(folder, 400, 4096));
  const copy = await copying(scene, job, towline('copy')(job));
  const ours = await repeated(async () => {
    empty(job.to);
    empty(scene.folder('project'));
    const project = new Project(scene, {
      sites: { far: siteOf(job.remote) },
      rules: { send: { when: { watch: { path: './in' } }, do: [{ upload: { to: 'far:' } }] } },
    });
    const [inbox, staged] = [project.folder.sub('in'), project.folder.sub('staged')];
    smallFiles(staged, 400, 4096);
    const server = await project.serve();
    await server.logs(/The rule watches/);
    const started = performance.now();
    for (const name of job.names) renameSync(staged.at(name), inbox.at(name));
    await until(() => server.stderr.split('Succeeded').length > 400);
    const seconds = (performance.now() - started) / 1000 - SETTLE_SECONDS;
    const mebibytes = peakOf(server);
    await server.stop();
    demandSame(job.from, job.to);
    return { seconds, mebibytes };
  });
  return { ours, rivals: { 'towline copy': copy.seconds } };
};

async function manyFiles(scene) {
  const job = await stage(scene, 'openssh', false, true, (folder) => smallFiles(folder, 100_000, 100, 500));
  const project = new Project(scene, {
    sites: { far: siteOf(job.remote) },
    rules: { send: { do: [{ upload: { from: job.local.path, to: 'far:' } }] } },
  });
  const command = `${process.execPath} ${COMMAND} run send -f ${project.folder.at('rules.yaml')} --data data`;
  return { ours: await copying(scene, job, command), rivals: {} };
}

async function inBoth(scene, kind, amount) {
  const job = await stage(scene, kind, true, true, (folder) => smallFiles(folder, amount, 100, 50));
  smallFiles(job.remote, amount, 100, 50);
  return job;
}

/** Times a mirror with nothing to do, after one that is not timed. No file may be touched. */
async function idling(scene, job, command) {
  const stamps = () => job.names.map((name) => job.remote.stat(name)?.ctimeMs).join();
  const [before, cwd] = [stamps(), scene.folder('cwd').path];
  if (command.includes(COMMAND)) await timed(command, cwd);
  const result = await repeated(() => timed(command, cwd));
  if (stamps() !== before) throw new Error(`Unchanged files were sent by ${command.slice(0, 300)}`);
  return result;
}

const mirror = towline('sync --mode mirror');

const unchanged = (kind) => async (scene, withPeers) => {
  const job = await inBoth(scene, kind, 10_000);
  const result = { ours: await idling(scene, job, mirror(job)), rivals: {} };
  const peers = withPeers ? { lftp: lftp('--delete'), rclone: rclone('sync') } : {};
  for (const [name, command] of Object.entries(peers))
    result.rivals[name] = (await idling(scene, job, command(job))).seconds;
  return result;
};

async function tenfold(scene) {
  const few = await inBoth(scene, 'openssh', 10_000);
  const rivals = { '10,000 files': (await idling(scene, few, mirror(few))).seconds };
  const many = await inBoth(scene, 'openssh', 100_000);
  return { ours: await idling(scene, many, mirror(many)), rivals };
}

/** From the closing of the batch until the edit is live, against the second that it may take. */
async function oneEdit(scene) {
  const job = await inBoth(scene, 'openssh', 10_000);
  const sync = { from: job.local.path, to: 'far:', mode: 'mirror' };
  const when = { watch: { path: job.local.path, batch: `${BATCH_SECONDS}s` } };
  const server = await new Project(scene, {
    sites: { far: siteOf(job.remote) },
    rules: { deploy: { when, do: [{ sync }] } },
  }).serve();
  let edits = 0;
  const ours = await repeated(async () => {
    await until(() => server.stderr.split('Succeeded').length > edits + 1);
    const [content, started] = [`edit ${++edits}`, performance.now()];
    job.local.write({ 'd7/f350': content });
    await until(() => job.remote.text('d7/f350') === content);
    return { seconds: (performance.now() - started) / 1000 - BATCH_SECONDS, mebibytes: peakOf(server) };
  });
  return { ours, rivals: { 'the limit': 1 } };
}

const small = (folder) => smallFiles(folder, 400, 4096);
const large = (mebibytes) => (folder) => largeFile(folder, mebibytes);

/** `ratio` is the least that the fastest rival's time over ours may be, and `memory` the most MiB. */
export const CASES = [
  { name: 'SFTP, 400 files of 4 KiB up, 50 ms', ratio: 5, run: race({ kind: 'openssh', fill: small }) },
  {
    name: 'SFTP, 400 files of 4 KiB down, 50 ms',
    ratio: 5,
    run: race({ kind: 'openssh', up: false, fill: small }),
  },
  { name: 'FTP, 400 files of 4 KiB up, 50 ms', ratio: 3, run: race({ kind: 'proftpd', fill: small }) },
  {
    name: 'SFTP, 256 MiB up, 50 ms',
    ratio: 1.7,
    memory: 200,
    run: race({ kind: 'openssh', fill: large(256) }),
  },
  {
    name: 'SFTP, 256 MiB down, 50 ms',
    ratio: 1.2,
    memory: 200,
    run: race({ kind: 'openssh', up: false, fill: large(256) }),
  },
  {
    name: 'SFTP, 1 GiB up, loopback',
    ratio: 0.9,
    memory: 200,
    run: race({ kind: 'openssh', far: false, fill: large(1024) }),
  },
  {
    name: 'FTP, 1 GiB up, loopback',
    ratio: 0.6,
    memory: 200,
    run: race({ kind: 'proftpd', far: false, fill: large(1024) }),
  },
  { name: 'SFTP, 400 watched files, 50 ms', ratio: 1 / 1.5, run: watched('openssh') },
  { name: 'FTP, 400 watched files, 50 ms', ratio: 1 / 1.5, run: watched('proftpd') },
  { name: 'SFTP, 100,000 files up in one run, loopback', memory: 300, run: manyFiles },
  { name: 'SFTP, sync of 10,000 unchanged files in 200 folders, 50 ms', ratio: 4, run: unchanged('openssh') },
  {
    name: 'FTP, sync of 10,000 unchanged files in 200 folders, 50 ms',
    ratio: 1.3,
    run: unchanged('proftpd'),
  },
  { name: 'SFTP, sync of ten times as many, 50 ms', ratio: 1 / 12, memory: 300, run: tenfold },
  { name: 'SFTP, sync of one edit in a watched site of 10,000 files, 50 ms', ratio: 1, run: oneEdit },
];
