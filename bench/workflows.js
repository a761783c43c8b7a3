import { execFileSync } from 'node:child_process';
import { appendFileSync, rmSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { MIB, noise } from '../test/support/files.js';
import { Project } from '../test/support/project.js';
import { gnupg } from '../test/support/tools.js';
import { peakOf } from './measure.js';

/** A server takes one file of 5 GiB, an eighth of it noise, there and back, and is asked for its health meanwhile. */
const roundTrip = (steps, prepare) => async (scene) => {
  const project = new Project(scene, { rules: { r: { do: steps } } });
  const { folder } = project;
  const block = Buffer.concat([noise(MIB), Buffer.alloc(7 * MIB, 'a line of a log\n')]);
  for (let n = 0; n < 640; n++) appendFileSync(folder.at('big'), block);
  await project.ok('keygen', 'pgp');
  prepare?.(scene, folder);
  const server = await project.serve();
  const started = performance.now();
  const { id } = await server.api.post('rules/r/runs');
  let slowest = 0;
  let run;
  do {
    await sleep(200);
    const asked = performance.now();
    run = (await server.api.runs()).find((each) => each.id === id);
    slowest = Math.max(slowest, performance.now() - asked);
  } while (run.finished === null);
  const seconds = (performance.now() - started) / 1000;
  if (run.status !== 'succeeded') throw new Error(run.error.message);
  execFileSync('cmp', ['big', 'out/big'], { cwd: folder.path });
  rmSync(folder.at('out/big'));
  return {
    ours: { seconds, mebibytes: peakOf(server), note: `slowest answer ${Math.round(slowest)} ms` },
    rivals: {},
  };
};

const KEYS = { private_key: 'towline.key.asc', public_key: 'towline.pub.asc' };

export const WORKFLOW_CASES = [
  ['tar.gz and back', [{ compress: { from: 'big', as: 'a.tar.gz' } }, { extract: { to: 'out' } }]],
  [
    'zip with AES and back',
    [{ compress: { from: 'big', password: 'secret' } }, { extract: { to: 'out', password: 'secret' } }],
  ],
  ['OpenPGP, signed, and back', [{ encrypt: { from: 'big', ...KEYS } }, { decrypt: { to: 'out', ...KEYS } }]],
  [
    'decrypting what GnuPG has compressed',
    [{ decrypt: { from: 'big.gpg', to: 'out', private_key: KEYS.private_key } }],
    (scene, folder) => gnupg(scene, folder)('-z 1 -e -f towline.pub.asc big'),
  ],
].map(([name, ...how]) => ({ name: `5 GiB: ${name}`, memory: 200, run: roundTrip(...how) }));
