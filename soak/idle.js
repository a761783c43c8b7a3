// A large installation with nothing to do.
import { setTimeout as sleep } from 'node:timers/promises';
import { Project } from '../test/support/project.js';
import { until } from '../test/support/suite.js';
import { missedOf, vitalsOf } from './process.js';

const SETTLING_MS = 10_000;
const IDLE_MS = Number(process.env.IDLE_MS ?? 120_000);

/** Ready means that every trigger has read its folder, or planned its next run, and said so. */
async function startUp(project, rules) {
  const started = performance.now();
  const server = await project.serve();
  await until(
    () => server.stderr.split('"The rule ').length > rules,
    () => server.stderr.slice(-2000),
  );
  return Object.assign(server, { seconds: Number(((performance.now() - started) / 1000).toFixed(1)) });
}

async function measure(scene, { rules, watches, files, idleMs }) {
  const project = new Project(scene);
  const name = `${rules}-${watches}`;
  project.folder = project.folder.sub(name);
  for (let n = 0; n < files; n++)
    project.folder.write({ [`in/${n % watches}/${watches === 1 ? n % 500 : '.'}/file-${n}.csv`]: '' });
  const when = (n) =>
    n < watches
      ? { watch: { path: `./in/${n}`, existing: false } }
      : { schedule: { cron: `${n % 60} 3 29 2 *` } };
  project.save({
    rules: Object.fromEntries(
      Array.from({ length: rules }, (_, n) => [
        `rule-${n}`,
        { when: when(n), do: [{ copy: { to: './out', ...(n >= watches && { from: './nightly' }) } }] },
      ]),
    ),
  });
  const first = await startUp(project, rules);
  await first.stop();
  const server = await startUp(project, rules);
  await sleep(SETTLING_MS);
  const before = vitalsOf(server);
  await sleep(idleMs);
  const { cpuSeconds, mebibytes, peak } = vitalsOf(server);
  project.folder.write({ [`in/${watches - 1}/new.csv`]: 'new' });
  await until(() => project.folder.has('out/new.csv'));
  await server.stop();
  const percent = idleMs && Number((((cpuSeconds - before.cpuSeconds) / idleMs) * 100_000).toFixed(2));
  return { firstStart: first.seconds, ready: server.seconds, percent, mebibytes, peak };
}

export async function idle(scene) {
  const tenth = await measure(scene, { rules: 100, watches: 100, files: 10_000, idleMs: 0 });
  const manyFolders = await measure(scene, { rules: 1000, watches: 1000, files: 100_000, idleMs: IDLE_MS });
  const oneTree = await measure(scene, { rules: 1000, watches: 1, files: 100_000, idleMs: IDLE_MS });
  const both = [manyFolders, oneTree];
  const missed = missedOf({
    'ready in 10 s': both.every(({ ready, firstStart }) => Math.max(ready, firstStart) <= 10),
    'idle under 2% of a core': both.every(({ percent }) => percent < 2),
    'idle under 300 MiB': both.every(({ mebibytes }) => mebibytes < 300),
    'no more than ten times the cost for ten times the size':
      manyFolders.ready <= 10 * tenth.ready && manyFolders.peak <= 10 * tenth.peak,
  });
  return { tenth, manyFolders, oneTree, missed };
}
