import { clusterWith } from '../test/support/cluster.js';
import { until } from '../test/support/suite.js';
import { peakOf, repeated } from './measure.js';

const RUNS = 400;

/** From the moment that a paused rule's runs are let go, until the last has ended. */
async function drain(scene, workers) {
  const remote = await scene.remote('openssh', { far: true });
  const rule = {
    runs_on: 'any',
    when: { webhook: { secret: 'a long enough secret', per_minute: 10_000 } },
    overlap: 'parallel',
    do: { upload: { from: 'rules.yaml', to: 's:', as: '{{ run.id }}' } },
  };
  const cluster = await clusterWith(scene, {
    sites: { s: remote.site({ connections: 16 }) },
    rules: { r: rule },
  });
  const { api, url } = await cluster.server(`s${workers}`);
  const members = await Promise.all(
    Array.from({ length: workers }, (_, n) => cluster.worker(`w${workers}-${n}`, '--concurrency', '2')),
  );
  await api.post('rules/r/pause');
  for (let n = 0; n < RUNS; n++)
    await fetch(`${url}/hooks/r`, {
      method: 'POST',
      headers: { authorization: 'Bearer a long enough secret' },
    });
  const started = performance.now();
  await api.post('rules/r/resume');
  await until(() => remote.names().length === RUNS && !remote.names().some((name) => name.startsWith('.')));
  await until(async () => (await cluster.count("status = 'succeeded'")) === RUNS);
  const result = {
    seconds: (performance.now() - started) / 1000,
    mebibytes: Math.max(...members.map(peakOf)),
  };
  await scene.clear();
  return result;
}

export const CLUSTER_CASES = [
  {
    name: `Cluster: ${RUNS} runs of one upload, 50 ms, on four workers of two runs each`,
    ratio: 3,
    run: async (scene) => ({
      ours: await repeated(() => drain(scene, 4)),
      rivals: { 'one worker': (await drain(scene, 1)).seconds },
    }),
  },
];
