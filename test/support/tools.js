// Other people's programs, which must agree with ours.
import { execFileSync } from 'node:child_process';
import { chmodSync } from 'node:fs';
import { NO_CLOUD } from '../lab/sandbox.js';
import { needsTools } from '../lab/needs.js';

export function shell(folder, script, env = {}) {
  return execFileSync('bash', ['-euc', script], {
    cwd: folder.path,
    env: { PATH: process.env.PATH, LC_ALL: 'C.UTF-8', TZ: 'UTC', ...NO_CLOUD, ...env },
    encoding: 'utf8',
    stdio: ['ignore', 'pipe', 'pipe'],
  });
}

/** Runs gpg in a folder, with a home of its own. */
export function gnupg(scene, folder) {
  needsTools('gpg');
  const home = scene.folder('gnupg').path;
  chmodSync(home, 0o700);
  scene.after(() => shell(folder, 'gpgconf --kill all', { GNUPGHOME: home }));
  return (words) =>
    shell(folder, `gpg --batch --yes --trust-model always --pinentry-mode loopback ${words} 2>&1`, {
      GNUPGHOME: home,
    });
}

/** Rules with these steps and no trigger. */
export const manualRules = (steps) =>
  Object.fromEntries(Object.entries(steps).map(([name, list]) => [name, { do: list }]));

/** Runs a rule that must fail, and resolves with its error. */
export async function failedRun(project, rule) {
  return JSON.parse((await project.expect(1, 'run', rule, '--json')).stdout).error;
}
