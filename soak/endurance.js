// One server, never restarted, through very many runs. What it holds must not grow with them.
import { readdirSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import * as assert from 'uvu/assert';
import { Project } from '../test/support/project.js';
import { tcpProxy } from '../test/support/proxies.js';
import { until } from '../test/support/suite.js';
import { missedOf, vitalsOf } from './process.js';

const WAVE = 1000;

export async function endurance(scene, runs) {
  const remote = await tcpProxy(scene, await scene.remote('openssh', {}));
  const watch = { path: './outbox', settle: '50ms', after: 'delete' };
  const project = new Project(scene, {
    sites: { far: remote.site() },
    rules: { send: { when: { watch }, do: [{ upload: { to: 'far:' } }] } },
  });
  const outbox = project.folder.sub('outbox');
  const server = await project.serve('--log-dir', 'logs');
  const [started, tenths] = [performance.now(), []];
  for (let sent = WAVE; sent <= runs; sent += WAVE) {
    outbox.write(
      Object.fromEntries(Array.from({ length: WAVE }, (_, n) => [`order-${sent - n}.csv`, `${sent - n}`])),
    );
    await until(() => sleep(100).then(() => readdirSync(outbox.path).length === 0));
    if (sent % (runs / 10) === 0) {
      await until(async () => (await server.api.runs('status=running')).length === 0);
      const { mebibytes, handles, sockets } = vitalsOf(server);
      tenths.push({
        runs: sent,
        seconds: Math.round((performance.now() - started) / 1000),
        mebibytes,
        handles,
        sockets,
      });
    }
    // Connections are made anew again and again, so that a leak of them would show.
    else if (sent % (5 * WAVE) === 0) remote.proxy.cut();
  }
  assert.is(readdirSync(remote.path).length, runs);
  const most = (samples, what) => Math.max(...samples.map((sample) => sample[what]));
  const growth = (what) => most(tenths.slice(-3), what) / most(tenths.slice(0, 3), what);
  const missed = missedOf({
    'flat memory': growth('mebibytes') < 1.15,
    'flat handles and sockets': growth('handles') < 1.15 && growth('sockets') < 1.15,
    'time in step with the work': tenths[9].seconds <= 11 * tenths[0].seconds,
  });
  return { tenths: tenths.map((sample) => JSON.stringify(sample)), missed };
}
