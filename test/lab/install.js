// Fetches the real servers. They are unpacked, not installed: Debian's FTP servers conflict, and would start as services.
import { execFileSync, spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const CACHE = '/var/cache/towline-lab';
const SERVERS = [
  'vsftpd',
  'proftpd-core',
  'proftpd-mod-crypto',
  'pure-ftpd',
  'openssh-server',
  'openssh-sftp-server',
  'nginx',
  'apache2-bin',
  'microsocks',
  'tinyproxy-bin',
  'ftp-proxy',
  'postgresql-15',
];
const TOOLS = {
  openssl: 'openssl',
  'ssh-keygen': 'openssh-client',
  ip: 'iproute2',
  gcc: 'gcc libc6-dev',
  git: 'git',
  script: 'bsdutils',
  chromium: 'chromium',
  '7z': 'p7zip-full',
  zip: 'zip',
  unzip: 'unzip',
  cabextract: 'cabextract',
  gcab: 'gcab',
  gpg: 'gnupg',
  faketime: 'faketime',
  'systemd-analyze': 'systemd',
  puttygen: 'putty-tools',
  '/usr/lib/python3/dist-packages/aiosmtpd': 'python3-aiosmtpd',
  '/usr/lib/python3/dist-packages/podcastparser.py': 'python3-podcastparser',
};
const DELAY_SOURCE = fileURLToPath(new URL('delay.c', import.meta.url));

const isOnPath = (tool) =>
  tool.startsWith('/') ? existsSync(tool) : spawnSync('sh', ['-c', `command -v ${tool}`]).status === 0;

function apt(args, cwd) {
  const env = { ...process.env, DEBIAN_FRONTEND: 'noninteractive' };
  execFileSync(
    'apt-get',
    ['-qq', '-y', '--no-install-recommends', '-o', 'APT::Sandbox::User=root', ...args],
    { cwd, env, stdio: ['ignore', 'ignore', 'inherit'] },
  );
}

/** Installs the packages of the commands that are missing, given as { command: 'package …' }. */
export function installTools(tools) {
  const missing = Object.entries(tools).flatMap(([tool, packages]) =>
    isOnPath(tool) ? [] : packages.split(' '),
  );
  if (missing.length === 0) return;
  console.error(`Installing ${missing.join(', ')}…`);
  apt(['update']);
  apt(['install', ...missing]);
}

export function installServers() {
  installTools(TOOLS);
  const stamp = join(
    CACHE,
    createHash('sha256')
      .update(SERVERS.join() + readFileSync(DELAY_SOURCE))
      .digest('hex'),
  );
  if (existsSync(stamp)) return;
  console.error(`Unpacking ${SERVERS.join(', ')} into ${CACHE}…`);
  rmSync(CACHE, { recursive: true, force: true });
  mkdirSync(CACHE, { recursive: true });
  apt(['update']);
  apt(['download', ...SERVERS], CACHE);
  const libraries = readdirSync(CACHE).flatMap((deb) => {
    execFileSync('dpkg-deb', ['-x', deb, '.'], { cwd: CACHE });
    const needs = execFileSync('dpkg-deb', ['-f', deb, 'Depends'], { cwd: CACHE, encoding: 'utf8' });
    return needs
      .split(',')
      .map((need) => need.trim())
      .filter((need) => /^(lib|zlib)/.test(need));
  });
  apt(['satisfy', ...new Set(libraries)]);
  execFileSync('gcc', ['-O2', '-o', join(CACHE, 'delay'), DELAY_SOURCE]);
  writeFileSync(stamp, '');
}
