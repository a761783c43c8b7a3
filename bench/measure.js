import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { inLab, NO_CLOUD } from '../test/lab/sandbox.js';

const SLOW_SECONDS = 15;

/** The wall time and peak memory of a shell command, from its start to its exit. */
export async function timed(command, cwd) {
  execFileSync('sync');
  const started = performance.now();
  const child = spawn('time', ['-f', '%M', '-o', inLab('peak'), 'timeout', '600', 'sh', '-c', command], {
    cwd,
    env: { PATH: process.env.PATH, HOME: cwd, ...NO_CLOUD },
    stdio: ['ignore', 'ignore', 'pipe'],
  });
  let complaints = '';
  child.stderr.on('data', (text) => (complaints += text));
  const [status] = await once(child, 'close');
  if (status !== 0) throw new Error(`Exit status ${status} from ${command.slice(0, 400)}\n${complaints}`);
  return {
    seconds: (performance.now() - started) / 1000,
    mebibytes: Number(readFileSync(inLab('peak'), 'utf8')) / 1024,
  };
}

/** The median time of three, or the time of one if that is long, with the highest peak. */
export async function repeated(attempt) {
  const results = [await attempt()];
  while (results.length < 3 && results[0].seconds < SLOW_SECONDS) results.push(await attempt());
  const times = results.map(({ seconds }) => seconds).sort((a, b) => a - b);
  return {
    seconds: times[Math.floor(times.length / 2)],
    mebibytes: Math.max(...results.map(({ mebibytes }) => mebibytes)),
  };
}

export function demandSame(a, b) {
  execFileSync('diff', ['-rq', a.path, b.path], { stdio: ['ignore', 'inherit', 'inherit'] });
}

/** The peak memory of a process that is still running. */
export function peakOf({ pid }) {
  return Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) / 1024;
}
