// Fetches the real servers. They are unpacked, not installed: Debian's FTP servers conflict, and would start as services.
import { execFileSync, spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { installFromConda } from './conda.js';

export const CACHE = '/var/cache/towline-lab';
const STAMPS = join(CACHE, 'stamps');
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
  'php8.2-fpm',
  'php8.2-common',
  'php8.2-mbstring',
  'php8.2-xml',
  'php-sabre-dav',
  'php-sabre-vobject',
  'rclone',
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
  '/usr/share/zoneinfo/UTC': 'tzdata',
  '/usr/lib/python3/dist-packages/aiosmtpd': 'python3-aiosmtpd',
  '/usr/lib/python3/dist-packages/podcastparser.py': 'python3-podcastparser',
};
const DELAY_SOURCE = fileURLToPath(new URL('delay.c', import.meta.url));

/** The path of a command, or of a file that is given by its full path. Undefined if it is not there. */
export function findTool(tool) {
  if (tool.startsWith('/')) return existsSync(tool) ? tool : undefined;
  return spawnSync('sh', ['-c', `command -v ${tool}`], { encoding: 'utf8' }).stdout.trim() || undefined;
}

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
    findTool(tool) ? [] : packages.split(' '),
  );
  if (missing.length === 0) return;
  console.error(`Installing ${missing.join(', ')}…`);
  apt(['update']);
  apt(['install', ...missing]);
}

const isStamped = (name) => existsSync(join(STAMPS, name));
const stamp = (name) => writeFileSync(join(STAMPS, name), '');

/** An older checkout keeps its archives in the cache, and writes one stamp, named by a hash, when all are unpacked. */
function stampOlderInstall() {
  const names = readdirSync(CACHE);
  if (!names.some((name) => /^[\da-f]{64}$/.test(name))) return;
  for (const name of names) if (name.endsWith('.deb')) stamp(name.split('_')[0]);
}

/** Unpacks packages into the cache, and installs the shared libraries that they depend on. */
function unpack(packages, downloads) {
  console.error(`Unpacking ${packages.join(', ')} into ${CACHE}…`);
  apt(['update']);
  apt(['download', ...packages], downloads);
  const libraries = readdirSync(downloads).flatMap((deb) => {
    execFileSync('dpkg-deb', ['-x', deb, CACHE], { cwd: downloads });
    const needs = execFileSync('dpkg-deb', ['-f', deb, 'Depends'], { cwd: downloads, encoding: 'utf8' });
    return needs
      .split(',')
      .map((need) => need.trim())
      .filter((need) => /^(lib|zlib)/.test(need));
  });
  if (libraries.length > 0) apt(['satisfy', ...new Set(libraries)]);
  packages.forEach(stamp);
}

function inScratchFolder(work) {
  const folder = mkdtempSync(join(CACHE, 'scratch-'));
  try {
    work(folder);
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}

/** Adds what is missing and removes nothing, because other checkouts may be running servers from the cache. */
export function installServers() {
  installTools(TOOLS);
  mkdirSync(STAMPS, { recursive: true });
  stampOlderInstall();
  const missing = SERVERS.filter((name) => !isStamped(name));
  if (missing.length > 0) inScratchFolder((folder) => unpack(missing, folder));

  installFromConda('minio');

  const delayStamp = `delay-${createHash('sha256').update(readFileSync(DELAY_SOURCE)).digest('hex')}`;
  if (isStamped(delayStamp)) return;
  inScratchFolder((folder) => {
    execFileSync('gcc', ['-O2', '-o', join(folder, 'delay'), DELAY_SOURCE]);
    renameSync(join(folder, 'delay'), join(CACHE, 'delay'));
  });
  stamp(delayStamp);
}
