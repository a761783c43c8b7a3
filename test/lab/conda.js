// Fetches the programs that Debian 12 lacks, or has only in an old version, from conda-forge.
import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';

const ROOT = '/var/cache/towline-lab/conda';
/** Each program's package. */
const PACKAGES = { minio: 'minio-server', rclone: 'rclone>=1.73' };

const stampOf = (program) => join(ROOT, program, 'installed');

/** The path of a program that `installFromConda` has installed, or undefined. */
export const condaProgram = (program) =>
  existsSync(stampOf(program)) ? join(ROOT, program, 'bin', program) : undefined;

/** Completes "It needs …". */
export const howToGet = (program) =>
  `\`${program}\` on the PATH, or micromamba there for the full lab to install conda-forge's ${PACKAGES[program]}`;

/** Does nothing without micromamba. The tests that need the program are then skipped, and say so. */
export function installFromConda(program) {
  if (condaProgram(program) || spawnSync('micromamba', ['--version']).error) return;
  console.error(`Installing ${PACKAGES[program]} from conda-forge into ${ROOT}…`);
  mkdirSync(ROOT, { recursive: true });
  const create = [
    'create',
    '-y',
    '-q',
    '-p',
    join(ROOT, program),
    '--override-channels',
    '-c',
    'conda-forge',
  ];
  // Another checkout may be installing it too.
  const unlessDone = ['sh', '-c', 'test -e "$0" || { micromamba "$@" && touch "$0"; }', stampOf(program)];
  execFileSync('flock', [join(ROOT, 'lock'), ...unlessDone, ...create, PACKAGES[program]], {
    stdio: ['ignore', 'ignore', 'inherit'],
  });
}
