// Runs every *.test.js, each in a process of its own. Arguments narrow it to the files whose paths contain them.
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync } from 'node:fs';
import { availableParallelism, cpus } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { withSourcePositions } from '../scripts/source-positions.js';
import { findTool } from './lab/install.js';
import { enterLab, furnishLab, LAB, labObstacle, makeSmallLab } from './lab/sandbox.js';
import { removeTree } from './support/files.js';

const FILE_TIMEOUT_MS = 8 * 60_000;
/** These take over a minute. They start first, so that the run does not end with one of them alone. */
const SLOW =
  /model|failover|sharing|conformance|difficult|resume|two-way|cli.sites|runs.runs|watch|feed|alert-delivery|publish|install|soak|fixtures|misfortune|server.runs|poll|web/;
const here = fileURLToPath(new URL('.', import.meta.url));
const wanted = process.argv.slice(2);
const isPackageTest = (name) => name.endsWith('install.test.js');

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
// The test of the package packs dist/ as it is.
if (!LAB && files.some(isPackageTest)) {
  const { status } = spawnSync(process.execPath, [join(here, '../scripts/setup.js'), '--declarations'], {
    stdio: 'inherit',
  });
  if (status !== 0) process.exit(1);
}

const obstacle = LAB ? undefined : labObstacle();
if (!LAB && !obstacle) process.exit(enterLab(process.argv.slice(1)));
if (LAB) furnishLab();

const missingTools = obstacle ? ['openssl', 'ssh-keygen'].filter((tool) => !findTool(tool)) : [];
if (obstacle && missingTools.length === 0) {
  Object.assign(process.env, makeSmallLab());
  process.on('exit', () => removeTree(process.env.TOWLINE_LAB));
  process.on('SIGINT', () => process.exit(130));
}

const totals = { passed: 0, failed: 0, skipped: 0, onSubstitutes: 0 };
/** For each skipped test, what it needs. */
const needs = [];

async function runFile(name) {
  const started = performance.now();
  // Extra certificates triple the time that Node takes to start. Only npm may need them, to reach its registry.
  const env = { ...process.env, ...(!isPackageTest(name) && { NODE_EXTRA_CA_CERTS: undefined }) };
  const child = spawn(process.execPath, [join(here, name)], {
    env,
    stdio: ['ignore', 'pipe', 'pipe'],
    timeout: FILE_TIMEOUT_MS,
    killSignal: 'SIGKILL',
  });
  let output = '';
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (chunk) => (output += chunk));
  const [status] = await once(child, 'close');
  const figure = (label) => Number(new RegExp(`${label}: +(\\S\\[\\d+m)?(\\d+)`).exec(output)?.[2] ?? 0);
  const skipLines = [...output.matchAll(/^Skipped, needs (.*?): .*/gm)];
  const [passed, skipped] = [figure('Passed') - skipLines.length, figure('Skipped') + skipLines.length];
  needs.push(
    ...skipLines.map(([, need]) => need),
    ...Array(figure('Skipped')).fill(missingTools.join(' and ')),
  );
  totals.onSubstitutes += output.match(/^Passed on a substitute server/gm)?.length ?? 0;
  // A file that crashes, hangs or holds no test counts as one failure.
  const failed = figure('Total') - figure('Passed') || Number(status !== 0 || passed + skipped === 0);
  totals.passed += passed;
  totals.failed += failed;
  totals.skipped += skipped;
  const seconds = ((performance.now() - started) / 1000).toFixed(1);
  console.log(`${failed ? 'FAIL' : 'ok  '} ${name} (${passed} of ${passed + failed + skipped}, ${seconds}s)`);
  // Positions are mapped here and not in each process, because libraries read stack traces even when all is well, and
  // the bundle's map takes longer to load than a command takes to run.
  if (failed)
    console.log(
      withSourcePositions(output.replace(/\n(Passed on a substitute server|Skipped, needs).*\n/g, '')),
    );
  else if (wanted.length > 0) for (const [line] of skipLines) console.log(`     ${line}`);
}

/** Resolves with how many cores were idle, on average, during the next half second. */
async function idleCores() {
  const idleMs = () => cpus().reduce((sum, { times }) => sum + times.idle, 0);
  const [idleBefore, started] = [idleMs(), performance.now()];
  await sleep(500, undefined, { ref: false });
  return (idleMs() - idleBefore) / (performance.now() - started);
}

// Many tests wait for timers, so more files run at once than there are cores, and still more while a core is idle.
const usualFiles = Math.min(availableParallelism() + 2, 8);
const running = new Set();
function startNextFile() {
  const run = runFile(files.shift()).then(() => void running.delete(run));
  running.add(run);
}
while (files.length > 0) {
  const hasRoom =
    running.size < usualFiles ||
    ((await Promise.race([idleCores(), ...running])) > 0.3 && running.size < 2 * usualFiles);
  if (hasRoom) startNextFile();
}
await Promise.all(running);

if (totals.onSubstitutes > 0)
  console.log(
    `\n${totals.onSubstitutes} tests passed on substitutes for the real servers, because ${obstacle}.`,
  );
if (totals.skipped > 0) {
  console.log('\nSkipped tests, by what they need:');
  const counts = [...new Set(needs)].map((need) => [needs.filter((each) => each === need).length, need]);
  for (const [count, need] of counts.sort(([a], [b]) => b - a))
    console.log(`${String(count).padStart(5)}  ${need}`);
  console.log(
    'To run them all, run `npm test` as root on Debian 12, in a virtual machine or a privileged container.',
  );
  if (process.env.CI === 'true') [totals.failed, totals.skipped] = [totals.failed + totals.skipped, 0];
}
console.log(
  `\n${totals.passed} passed, ${totals.failed} failed${totals.skipped ? `, ${totals.skipped} skipped` : ''}`,
);
process.exitCode = totals.failed > 0 ? 1 : 0;
