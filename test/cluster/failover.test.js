import * as assert from 'uvu/assert';
import { clusterWith, killMembers } from '../support/cluster.js';
import { MIB, noise } from '../support/files.js';
import { suite, until } from '../support/suite.js';

const test = suite('failover in a cluster');

test.lab(
  'each polled file has one successful run, while members are killed and the database restarts',
  (scene) => killMembers(scene, { files: 200, kills: 4, random: () => 0.5 }),
);

test.lab("another worker resumes a frozen one's run, which cannot finish it again", async (scene) => {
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
  a.write({ small: 'x', big: noise(6 * MIB) });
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

test.run();
