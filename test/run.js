// Runs every *.test.js, each in a process of its own. Arguments narrow it to the files whose paths contain them.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { enterLab, furnishLab, LAB, labObstacle } from './lab/sandbox.js';

const FILE_TIMEOUT_MS = 8 * 60_000;
/** These start first, so that the run does not end with one of them alone. */
const SLOW = /install|two-way|failover|watch|resume|runs.runs|difficult|cli.sites|web/;
const here = fileURLToPath(new URL('.', import.meta.url));
const wanted = process.argv.slice(2);

const obstacle = LAB ? undefined : labObstacle();
if (!LAB && !obstacle) process.exit(enterLab(process.argv.slice(1)));
if (LAB) furnishLab();

const totals = { passed: 0, failed: 0, skipped: 0 };

async function runFile(name) {
  const started = performance.now();
  const child = spawn(process.execPath, [join(here, name)], {
    stdio: ['ignore', 'pipe', 'pipe'],
    timeout: FILE_TIMEOUT_MS,
    killSignal: 'SIGKILL',
  });
  let output = '';
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (chunk) => (output += chunk));
  const [status] = await once(child, 'close');
  const figure = (label) => Number(new RegExp(`${label}: +(\\S\\[\\d+m)?(\\d+)`).exec(output)?.[2] ?? 0);
  const [passed, skipped] = [figure('Passed'), figure('Skipped')];
  // A file that crashes, hangs or holds no test counts as one failure.
  const failed = figure('Total') - passed || Number(status !== 0 || passed + skipped === 0);
  totals.passed += passed;
  totals.failed += failed;
  totals.skipped += skipped;
  const seconds = ((performance.now() - started) / 1000).toFixed(1);
  console.log(`${failed ? 'FAIL' : 'ok  '} ${name} (${passed} of ${passed + failed + skipped}, ${seconds}s)`);
  if (failed) console.log(output);
}

const files = readdirSync(here, { recursive: true })
  .filter(
    (name) =>
      name.endsWith('.test.js') && (wanted.length === 0 || wanted.some((part) => name.includes(part))),
  )
  .sort((a, b) => Number(SLOW.test(b)) - Number(SLOW.test(a)) || a.localeCompare(b));
if (files.length === 0) {
  console.error(`No test file matches ${wanted.join(', ')}.`);
  process.exit(2);
}
// Many tests wait for timers, so there are more workers than cores.
await Promise.all(
  Array.from({ length: Math.min(availableParallelism() + 2, 8) }, async () => {
    for (let name; (name = files.shift());) await runFile(name);
  }),
);

if (totals.skipped > 0) {
  console.log(
    `\nSkipped the ${totals.skipped} tests that need vsftpd, ProFTPD, Pure-FTPd, OpenSSH, nginx or mounts: ${obstacle}.`,
  );
  console.log(
    'To get them, run `npm test` as root on Debian 12, in a virtual machine or a privileged container.',
  );
  if (process.env.CI === 'true') [totals.failed, totals.skipped] = [totals.failed + totals.skipped, 0];
}
console.log(
  `\n${totals.passed} passed, ${totals.failed} failed${totals.skipped ? `, ${totals.skipped} skipped` : ''}`,
);
process.exitCode = totals.failed > 0 ? 1 : 0;
