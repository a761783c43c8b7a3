// The full lab is a set of private namespaces: its account exists only inside, and all its servers end with it.
// Without root there is a small lab instead: only a folder with keys, for the substitute servers.
import { execFileSync, spawn, spawnSync } from 'node:child_process';
import {
  chmodSync,
  chownSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  realpathSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { CACHE, installServers } from './install.js';

// No test may reach AWS or a cloud's metadata address, or use the credentials of whoever runs it. Every test, the
// benchmark and the soak load this module, and the commands that they start inherit these.
for (const name of Object.keys(process.env)) if (name.startsWith('AWS_')) delete process.env[name];
export const NO_CLOUD = {
  AWS_EC2_METADATA_DISABLED: 'true',
  AWS_ENDPOINT_URL: 'http://127.0.0.1:1',
  AWS_CONFIG_FILE: '/dev/null',
  AWS_SHARED_CREDENTIALS_FILE: '/dev/null',
};
Object.assign(process.env, NO_CLOUD);

export const USER = { name: 'lab', id: 4243, password: 'lab-pass/w@rd' };
/** Who owns the files that the servers serve. Only root can give files away, so for anyone else it is undefined. */
export const OWNER = process.getuid?.() === 0 ? USER.id : undefined;
export const FAR_HOST = '10.78.0.2';
const NEAR_HOST = '10.78.0.1';
const NAMESPACES = ['--mount', '--pid', '--fork', '--kill-child', '--mount-proc'];

/** The lab's folder. Undefined outside the lab. */
export const LAB = process.env.TOWLINE_LAB;
export const IS_FULL_LAB = LAB !== undefined && !process.env.TOWLINE_SMALL_LAB;
export const inLab = (name) => join(LAB, name);

/** Why this machine cannot have the full lab, if it cannot. */
export function labObstacle() {
  if (!existsSync('/etc/debian_version')) return 'this is not Debian';
  if (process.getuid() !== 0) return 'this is not root';
  if (spawnSync('unshare', [...NAMESPACES, 'true']).status !== 0) return 'namespaces are not allowed here';
  return undefined;
}

/** Runs a script in a new lab, and gives its exit status. With `ownNetwork`, nothing outside is reachable. */
export function enterLab(args, { ownNetwork = false } = {}) {
  installServers();
  const folder = mkdtempSync(join(tmpdir(), 'towline-lab-'));
  chmodSync(folder, 0o755);
  // Ctrl-C reaches the lab too; this process stays to clear up.
  process.on('SIGINT', () => undefined);
  try {
    // The shell is process 1, and reaps what the servers orphan.
    const command = [
      ...NAMESPACES,
      ...(ownNetwork ? ['--net'] : []),
      'sh',
      '-c',
      '"$@"; exit $?',
      'lab',
      process.execPath,
      ...args,
    ];
    return (
      spawnSync('unshare', command, { stdio: 'inherit', env: { ...process.env, TOWLINE_LAB: folder } })
        .status ?? 1
    );
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}

const run = (command, ...args) => execFileSync(command, args, { encoding: 'utf8', stdio: 'pipe' }).trim();

/** Makes the account, keys and certificate. Once for each lab, from inside. */
export function furnishLab() {
  const additions = {
    passwd: [
      `${USER.name}:x:${USER.id}:${USER.id}::${inLab('root')}:/bin/sh`,
      'sshd:x:4244:65534::/run/sshd:/bin/false',
    ],
    shadow: [`${USER.name}:${run('openssl', 'passwd', '-1', USER.password)}:20000:0:99999:7:::`],
    group: [`${USER.name}:x:${USER.id}:`],
  };
  for (const [name, lines] of Object.entries(additions)) {
    // Of the real shadow file nothing is needed, so none of it is copied.
    const existing = name === 'shadow' ? '' : readFileSync(`/etc/${name}`, 'utf8');
    writeFileSync(inLab(name), `${lines.join('\n')}\n${existing}`);
    run('mount', '--bind', inLab(name), `/etc/${name}`);
  }
  // Mounting over /run would hide a resolv.conf that is linked into it.
  for (const path of ['/run/sshd', inLab('empty')]) mkdirSync(path, { recursive: true });
  makeRootAndKeys(LAB);
}

/** Makes a small lab, and returns the environment of the processes that are to use it. */
export function makeSmallLab() {
  const folder = realpathSync(mkdtempSync(join(tmpdir(), 'towline-lab-')));
  if (OWNER !== undefined) chmodSync(folder, 0o755);
  makeRootAndKeys(folder);
  return { TOWLINE_LAB: folder, TOWLINE_SMALL_LAB: '1' };
}

function makeRootAndKeys(folder) {
  const at = (name) => join(folder, name);
  mkdirSync(at('root'), { recursive: true });
  if (OWNER !== undefined) chownSync(at('root'), OWNER, OWNER);
  const names = `subjectAltName=IP:127.0.0.1,IP:${FAR_HOST}`;
  run(
    'openssl',
    ...'req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=lab -addext'.split(' '),
    names,
    '-keyout',
    at('tls.key'),
    '-out',
    at('tls.crt'),
  );
  writeFileSync(at('tls.pem'), readFileSync(at('tls.key')) + readFileSync(at('tls.crt')));
  const keys = { host_key: '', other_host_key: '', user_key: '', locked_key: 'open sesame' };
  for (const [name, passphrase] of Object.entries(keys))
    run('ssh-keygen', '-q', '-t', 'ed25519', '-N', passphrase, '-f', at(name));
  writeFileSync(at('authorized_keys'), readFileSync(at('user_key.pub')) + readFileSync(at('locked_key.pub')));
  writeFileSync(at('known_hosts'), `* ${readFileSync(at('host_key.pub'))}`);
}

/** Puts a namespace "far" behind a delay line. Only for a process with a network and mounts of its own. */
export async function makeFarSide(roundTripMs) {
  run('mount', '-t', 'tmpfs', 'tmpfs', '/run');
  mkdirSync('/run/sshd');
  const ip = (words) => run('ip', ...words.split(' '));
  ip('link set lo up');
  ip('netns add far');
  const line = spawn(join(CACHE, 'delay'), ['near0', 'far0', String(roundTripMs * 500)], {
    stdio: 'inherit',
  });
  line.unref();
  process.on('exit', () => line.kill());
  while (spawnSync('ip', ['link', 'show', 'far0']).status !== 0) {
    if (line.exitCode !== null) throw new Error('The delay line did not start');
    await sleep(10);
  }
  ip('link set far0 netns far');
  ip(`addr add ${NEAR_HOST} peer ${FAR_HOST} dev near0`);
  ip('link set near0 mtu 9000 txqueuelen 10000 up');
  ip(`-n far addr add ${FAR_HOST} peer ${NEAR_HOST} dev far0`);
  ip('-n far link set far0 mtu 9000 txqueuelen 10000 up');
  ip('-n far link set lo up');
}
