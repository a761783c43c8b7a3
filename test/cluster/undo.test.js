import * as assert from 'uvu/assert';
import { clusterWith } from '../support/cluster.js';
import { suite } from '../support/suite.js';

const test = suite('undo in a cluster');

test.lab("one worker undoes another's sync between two prefixes of a bucket", async (scene) => {
  const bucket = await scene.remote('minio');
  const sync = { from: 's:build', to: 's:www', mode: 'mirror', staged: true, trash: 's:trash' };
  const { server, worker } = await clusterWith(scene, {
    sites: { s: bucket.site() },
    rules: { deploy: { do: [{ sync }] } },
  });
  await bucket.write({ 'build/index.html': 'the new page', 'www/index.html': 'old', 'www/gone': 'g' });
  const [{ api }, first] = await Promise.all([server('s1'), worker('w1')]);
  const { id } = await api.ended(await api.post('rules/deploy/runs'));
  assert.equal(await bucket.sub('www').tree(), { 'index.html': 'the new page' });
  await first.stop();

  await worker('w2');
  await api.ended(await api.post(`runs/${id}/undo`));
  assert.equal(await bucket.sub('www').tree(), { 'index.html': 'old', gone: 'g' });
});

test.run();
