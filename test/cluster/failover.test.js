import * as assert from 'uvu/assert';
import { clusterWith, killMembers } from '../support/cluster.js';
import { MIB, noise } from '../support/files.js';
import { suite, until } from '../support/suite.js';

const test = suite('failover in a cluster');

test.lab(
  'each polled file has one successful run, while members are killed and the database restarts',
  (scene) => killMembers(scene, { files: 200, kills: 4, random: () => 0.5 }),
);

test.lab('a frozen worker cannot finish a run that another worker has taken over', async (scene) => {
  const [a, b] = [await scene.remote('openssh'), await scene.remote('openssh')];
  const steps = [
    { compress: { from: 'a:small', as: 'x.zip' } },
    { copy: { from: 'a:big', to: 'b:' } },
    { exec: { command: ['sh', '-c', 'echo >> finished'] } },
  ];
  const { project, worker, server } = await clusterWith(scene, {
    sites: { a: a.site(), b: b.site({ bandwidth: '2MB/s' }) },
    rules: { r: { do: steps } },
  });
  a.write({ small: 'x', big: noise(7 * MIB) });
  const [{ api }, first] = await Promise.all([server('s'), worker('w1')]);
  const run = await api.post('rules/r/runs');
  await until(async () =>
    (await api.get('workers')).members.some(({ transfers }) => transfers[0]?.bytes > 2 * MIB),
  );
  process.kill(first.pid, 'SIGSTOP');
  await worker('w2');
  await until(async () => (await api.get(`runs/${run.id}`)).attempt === 2);
  await until(
    async () =>
      (await api.get('workers')).members.some(({ transfers }) => transfers[0]?.bytes > 0) || b.has('big'),
  );
  process.kill(first.pid, 'SIGCONT');
  const { attempt, log } = await api.ended(run);
  await first.stop();
  assert.equal([attempt, project.folder.text('finished'), b.tree()], [2, '\n', { big: a.tree().big }]);
  assert.match(log.map(({ message }) => message).join(), 'Resuming');
});

test.lab('a run whose BullMQ lock expired is reassigned only once its worker is dead', async (scene) => {
  const [a, b] = [await scene.remote('openssh'), await scene.remote('openssh')];
  const steps = [
    { exec: { command: ['sh', '-c', 'echo >> started; until [ -e go ]; do sleep 0.1; done'] } },
    { copy: { from: 'a:big', to: 'b:' } },
  ];
  const { database, project, worker, server } = await clusterWith(scene, {
    sites: { a: a.site(), b: b.site({ bandwidth: '1MB/s' }) },
    rules: { r: { do: steps } },
  });
  a.write({ big: noise(6 * MIB) });
  const [{ api }, first] = await Promise.all([server('s'), worker('w1', '--concurrency', '1')]);
  const run = await api.post('rules/r/runs');
  await until(() => project.folder.has('started'));
  await worker('w2');

  // Simulates a database outage that lasts longer than the BullMQ lock.
  const expireLocks = () =>
    database.query(
      "UPDATE bullmq.job SET lock_token = 'lapsed', locked_until_ms = 0 WHERE queue = 'runs' AND state = 'active'",
    );
  await expireLocks();
  const redeliveredJobs = "SELECT 1 FROM bullmq.job WHERE queue = 'runs' AND attempts_started > 1";
  await until(async () => (await database.query(redeliveredJobs)).length > 0);
  project.folder.write({ go: '' });
  await until(async () =>
    (await api.get('workers')).members.some(({ transfers }) => transfers[0]?.bytes > 2 * MIB),
  );
  assert.equal([(await api.get(`runs/${run.id}`)).attempt, project.folder.text('started')], [1, '\n']);

  // After a database restart, dead members count as alive for a grace period.
  await first.stop('SIGKILL');
  await expireLocks();
  await database.stop().then(database.start);
  const { status, attempt, log } = await api.ended(run);
  assert.equal([status, attempt, b.tree()], ['succeeded', 2, a.tree()]);
  assert.match(log.map(({ message }) => message).join(), 'Resuming');
});

test.lab(
  "a run that waits for a dead member's work files does not block later runs of its rule",
  async (scene) => {
    const [a, b] = [await scene.remote('openssh'), await scene.remote('openssh')];
    const gate = { exec: { command: ['sh', '-c', 'touch started; until [ -e go ]; do sleep 0.1; done'] } };
    const { project, worker, server } = await clusterWith(scene, {
      sites: { a: a.site(), b: b.site() },
      rules: {
        pack: { do: [{ compress: { from: 'a:', as: '{{ run.id }}.zip' } }, { exec: { command: ['true'] } }] },
        ship: { when: { rule: { name: 'pack' } }, do: [gate, { copy: { to: 'b:' } }] },
      },
    });
    a.write({ report: 'x' }, '2026-01-01');
    const [{ api }, first] = await Promise.all([server('s'), worker('w1')]);
    const stranded = await api.post('rules/pack/runs');
    await until(() => project.folder.has('started'));
    process.kill(first.pid, 'SIGKILL');
    project.folder.write({ go: '' });
    await worker('w2');
    const later = await api.post('rules/pack/runs');
    await until(() => b.has(`${later.id}.zip`));
    await worker('w1');
    await until(() => b.has(`${stranded.id}.zip`));
  },
);

test.run();
