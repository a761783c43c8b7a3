// npm run bench [-- [--alone] WORDS…]: the cases whose names hold any of the words; --alone leaves out the peers.
import { installFromConda } from '../test/lab/conda.js';
import { installTools } from '../test/lab/install.js';
import { enterLab, furnishLab, LAB, labObstacle, makeFarSide } from '../test/lab/sandbox.js';
import { Scene } from '../test/support/scene.js';
import { CASES } from './cases.js';
import { CLUSTER_CASES } from './cluster.js';
import { DEPLOY_CASES } from './deploys.js';
import { FEED_CASES } from './feeds.js';
import { HISTORY_CASES } from './history.js';
import { PARTNER_CASES } from './partners.js';
import { S3_CASES } from './s3.js';
import { START_CASES } from './start.js';
import { WORKFLOW_CASES } from './workflows.js';

const words = process.argv.slice(2).filter((word) => word !== '--alone');
const cases = [
  ...CASES,
  ...DEPLOY_CASES,
  ...S3_CASES,
  ...FEED_CASES,
  ...HISTORY_CASES,
  ...WORKFLOW_CASES,
  ...CLUSTER_CASES,
  ...PARTNER_CASES,
  ...START_CASES,
].filter(
  ({ name }) => words.length === 0 || words.some((word) => name.toLowerCase().includes(word.toLowerCase())),
);
if (cases.length === 0) {
  console.error(`No case matches ${words.join(', ')}.`);
  process.exit(2);
}

if (!LAB) {
  const obstacle = labObstacle();
  if (obstacle) {
    console.error(`The benchmark needs root on Debian 12, with namespaces, but ${obstacle}.`);
    process.exit(2);
  }
  installTools({ rclone: 'rclone', lftp: 'lftp', curl: 'curl', '/usr/bin/time': 'time' });
  if (cases.some((each) => S3_CASES.includes(each))) installFromConda('rclone');
  process.exit(enterLab(process.argv.slice(1), { ownNetwork: true }));
}

furnishLab();
await makeFarSide(50);
const inSeconds = (seconds) => `${seconds.toFixed(2)} s`;

console.log(
  '| Work | Towline | Others | Ratio | Target | Peak memory | Holds |\n|---|---|---|---|---|---|---|',
);
for (const { name, ratio: target, memory, seconds: most, run } of cases) {
  const scene = new Scene();
  try {
    const { ours, rivals } = await run(scene, !process.argv.includes('--alone'));
    const others = Object.entries(rivals).sort((a, b) => a[1] - b[1]);
    const ratio = others[0] && others[0][1] / ours.seconds;
    const holds = !(ratio < target) && !(ours.mebibytes > memory) && !(ours.seconds > most);
    if (!holds) process.exitCode = 1;
    const cells = [
      name,
      inSeconds(ours.seconds) + (ours.note ? ` (${ours.note})` : ''),
      others.map(([rival, seconds]) => `${rival} ${inSeconds(seconds)}`).join(', '),
      ratio ? `${ratio.toFixed(2)}x` : '',
      [target && `${Number(target.toPrecision(2))}x`, most && `${most} s`, memory && `${memory} MiB`]
        .filter(Boolean)
        .join(', '),
      `${Math.round(ours.mebibytes)} MiB`,
      !holds ? 'no' : target && !ratio ? 'not compared' : 'yes',
    ];
    console.log(`| ${cells.join(' | ')} |`);
  } finally {
    await scene.clear();
  }
}
