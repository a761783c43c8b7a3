// Towline against a current rclone, with MinIO behind the delay line. Both have the same number of connections.
import { rmSync } from 'node:fs';
import { S3_CONNECTIONS } from '#dist/rules/sites/s3-schema.js';
import { condaProgram, howToGet } from '../test/lab/conda.js';
import { S3_KEY } from '../test/lab/minio.js';
import { COMMAND } from '../test/support/project.js';
import { largeFile, smallFiles } from './cases.js';
import { repeated, timed } from './measure.js';

function towline(bucket, ends) {
  const variables = Object.entries(bucket.environment).map(([name, value]) => `${name}=${value}`);
  return `${variables.join(' ')} ${process.execPath} ${COMMAND} copy ${ends(bucket.url)}`;
}

const WIDTHS = ['transfers', 'checkers', 'multi-thread-streams', 's3-upload-concurrency'];
const TUNED = `${WIDTHS.map((flag) => `--${flag} ${S3_CONNECTIONS}`).join(' ')} --multi-thread-cutoff 16M
  --s3-upload-cutoff 16M --s3-chunk-size 16M --multi-thread-chunk-size 16M`;

const rclone = (flags) => (bucket, ends) => {
  const program = condaProgram('rclone');
  if (!program) throw new Error(`The S3 cases need ${howToGet('rclone')}.`);
  return `${program} copy --config /dev/null --s3-no-check-bucket ${flags}
  --s3-provider Minio --s3-endpoint ${bucket.server.endpoint} --s3-access-key-id ${S3_KEY.id} --s3-secret-access-key ${S3_KEY.secret}
  ${ends(`:s3:${bucket.name}/${bucket.prefix}`)}`.replaceAll('\n', ' ');
};

const race = (up, fill) => async (scene, withPeers) => {
  const [bucket, original] = [await scene.remote('minio', { far: true }), scene.folder('original')];
  fill(original);
  const expected = JSON.stringify(original.tree());
  const run = (command) => {
    rmSync(scene.folder('cwd').path, { recursive: true });
    return timed(command, scene.folder('cwd').path);
  };
  const upload = (contender, to) => run(contender(to, (remote) => `${original.path} ${remote}`));
  // What comes down is rclone's own upload, where there is one, so that it has the checksums that it looks for.
  if (!up) await upload(withPeers ? rclone(TUNED) : towline, bucket);
  let round = 0;
  const measure = (contender) =>
    repeated(async () => {
      const copy = up ? bucket.sub(`${++round}`) : scene.folder(`${++round}`);
      const result = await (up
        ? upload(contender, copy)
        : run(contender(bucket, (remote) => `${remote} ${copy.path}`)));
      if (JSON.stringify(await copy.tree()) !== expected) throw new Error('The copy differs from its source');
      if (up) await copy.remove(...original.names());
      else rmSync(copy.path, { recursive: true });
      return result;
    });
  const ours = await measure(towline);
  if (!withPeers) return { ours, rivals: {} };
  // By default rclone checks each upload with a second request. Its time without that check is shown beside ours, and
  // for a download its time with its own, lower number of connections.
  const [label, flags] = up ? ['with --s3-no-head', `${TUNED} --s3-no-head`] : ['with its defaults', ''];
  const { seconds } = await measure(rclone(flags));
  return {
    ours: { ...ours, note: `rclone ${label} ${seconds.toFixed(2)} s` },
    rivals: { rclone: (await measure(rclone(TUNED))).seconds },
  };
};

const small = (folder) => smallFiles(folder, 400, 4096);
const large = (folder) => largeFile(folder, 256);

export const S3_CASES = [
  { name: 'S3, 400 files of 4 KiB up, 50 ms', ratio: 1, run: race(true, small) },
  { name: 'S3, 400 files of 4 KiB down, 50 ms', ratio: 1, run: race(false, small) },
  { name: 'S3, 256 MiB up, 50 ms', ratio: 1, memory: 200, run: race(true, large) },
  { name: 'S3, 256 MiB down, 50 ms', ratio: 1, memory: 200, run: race(false, large) },
];
