// MinIO, the lab's S3 store. It keeps its objects in a form of its own, so tests reach them through a `Bucket`.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { copyFileSync, mkdirSync, mkdtempSync, openSync, readFileSync, rmSync } from 'node:fs';
import { get as getHttp } from 'node:http';
import { get as getHttps } from 'node:https';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { condaProgram, howToGet } from './conda.js';
import { findTool } from './install.js';
import { skip } from './needs.js';
import { FAR_HOST, inLab } from './sandbox.js';
import { freePort } from './servers.js';

export const S3_KEY = { id: 'lab-access-key', secret: 'lab-secret/key+0123456789' };

const QUIET = {
  MINIO_UPDATE: 'off',
  MINIO_BROWSER: 'off',
  MINIO_CALLHOME_ENABLE: 'off',
  MINIO_SCANNER_SPEED: 'slowest',
};

function isReady(endpoint, ca) {
  return new Promise((resolve) => {
    const get = ca ? getHttps : getHttp;
    get(`${endpoint}/minio/health/cluster`, { ca, agent: false }, (response) =>
      resolve(response.resume().statusCode === 200),
    ).on('error', () => resolve(false));
  });
}

/** `far` puts it behind the delay line. With `region`, it refuses requests that are signed for another. */
export async function startMinio({ far = false, tls = false, region } = {}) {
  const program = condaProgram('minio') ?? findTool('minio') ?? skip(howToGet('minio'));
  const [host, port, folder] = [far ? FAR_HOST : '127.0.0.1', await freePort(), mkdtempSync(inLab('minio-'))];
  mkdirSync(join(folder, 'certs'));
  if (tls) copyFileSync(inLab('tls.crt'), join(folder, 'certs/public.crt'));
  if (tls) copyFileSync(inLab('tls.key'), join(folder, 'certs/private.key'));
  const log = openSync(join(folder, 'log'), 'a');
  const [command, ...args] = [
    ...(far ? ['ip', 'netns', 'exec', 'far'] : []),
    ...[program, 'server', join(folder, 'data'), '--quiet'],
    ...['--address', `${host}:${port}`, '--certs-dir', join(folder, 'certs')],
  ];
  const env = {
    ...{ PATH: process.env.PATH, HOME: folder, ...QUIET },
    ...{ MINIO_ROOT_USER: S3_KEY.id, MINIO_ROOT_PASSWORD: S3_KEY.secret, MINIO_SITE_REGION: region },
  };
  const child = spawn(command, args, { env, stdio: ['ignore', log, log] });
  const ended = once(child, 'exit');
  const readLog = () => readFileSync(join(folder, 'log'), 'utf8');
  const endpoint = `${tls ? 'https' : 'http'}://${host}:${port}`;
  const ca = tls ? readFileSync(inLab('tls.crt')) : undefined;
  for (let tries = 0; !(await isReady(endpoint, ca)); tries++) {
    if (child.exitCode !== null || tries > 1200) throw new Error(`MinIO did not start: ${readLog()}`);
    await sleep(50);
  }
  const stop = async () => {
    child.kill('SIGKILL');
    await ended;
    rmSync(folder, { recursive: true, force: true });
  };
  return { kind: 'minio', scheme: 's3', host, port, endpoint, ca, region, stop, readLog };
}
