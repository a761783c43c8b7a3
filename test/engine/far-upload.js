// The part of far.test.js that needs a network of its own.
import { makeFarSide } from '../lab/sandbox.js';
import { noise } from '../support/files.js';
import { rigWith } from '../support/rig.js';
import { Scene } from '../support/scene.js';

await makeFarSide(50);
const scene = new Scene();
try {
  const { rig, local, remote, here, there } = await rigWith(
    scene,
    await scene.remote('vsftpd-tls', { far: true }),
    { retry: 0 },
  );
  local.write(
    Object.fromEntries(
      [0, 1, 16_384, 100_000, 100_001, 900_000, 3_000_000].map((size) => [size, noise(size)]),
    ),
  );
  await rig.sendAll(here, there);
  console.log(
    JSON.stringify({ sent: local.tree(), arrived: remote.tree(), troubles: rig.traced(/^(!|< 4)/) }),
  );
} finally {
  await scene.clear();
}
