// The built command, run as a user runs it.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import * as assert from 'uvu/assert';
import { stringify } from 'yaml';
import { NO_CLOUD } from '../lab/sandbox.js';
import { ApiClient } from './api-client.js';
import { until } from './suite.js';

export const REPOSITORY = fileURLToPath(new URL('../..', import.meta.url));
export const COMMAND = `${REPOSITORY}dist/cli/main.js`;

/** A folder with a rule file in it. */
export class Project {
  command = COMMAND;

  constructor(scene, rules) {
    this.scene = scene;
    this.folder = scene.folder('project');
    this.env = { PATH: process.env.PATH, HOME: scene.folder('home').path, TZ: 'UTC', ...NO_CLOUD };
    if (rules) this.save(rules);
  }

  save(rules) {
    this.folder.write({
      'rules.yaml': typeof rules === 'string' || Buffer.isBuffer(rules) ? rules : stringify(rules),
    });
  }

  start(...args) {
    const child = spawn(process.execPath, [this.command, ...args], {
      cwd: this.folder.path,
      env: this.env,
      stdio: ['ignore', 'pipe', 'pipe'],
    });
    const running = { stdout: '', stderr: '', pid: child.pid };
    for (const name of ['stdout', 'stderr'])
      child[name].setEncoding('utf8').on('data', (text) => (running[name] += text));
    running.ended = once(child, 'close').then(([status]) => Object.assign(running, { status }));
    running.stop = (signal = 'SIGTERM') => (child.kill(signal), running.ended);
    running.logs = (pattern) =>
      until(
        () => pattern.test(running.stderr),
        () => `${pattern} in\n${running.stderr}`,
      );
    this.scene.after(async () => {
      // A killed process writes no coverage. The command that is built for coverage exits at once on this signal.
      if (process.env.NODE_V8_COVERAGE)
        await Promise.race([running.stop('SIGUSR2'), sleep(10_000, undefined, { ref: false })]);
      await running.stop('SIGKILL');
    });
    return running;
  }

  /** Runs a command, which must end with this status. */
  async expect(status, ...args) {
    const result = await this.start(...args).ended;
    assert.is(
      result.status,
      status,
      `towline ${args.join(' ')} ended with ${result.status}:\n${result.stdout}${result.stderr}`,
    );
    return result;
  }

  ok(...args) {
    return this.expect(0, ...args);
  }

  async json(...args) {
    return JSON.parse((await this.ok(...args, '--json')).stdout);
  }

  async runs() {
    return (await this.json('runs')).runs;
  }

  /** Resolves with the runs once this many have the status. */
  runsReach(amount, status = 'succeeded') {
    let runs;
    const reached = async () => {
      // A running server is cheaper to ask than a new process.
      runs = (await this.api?.runs('limit=1000').catch(() => undefined)) ?? (await this.runs());
      return runs.filter((run) => run.status === status).length >= amount ? runs : sleep(100);
    };
    return until(reached, () => `${amount} ${status} in ${JSON.stringify(runs, null, 1)}`);
  }

  async serve(...args) {
    const server = this.start('serve', '--port', '0', ...args);
    [, server.url, server.link] = await until(
      () => {
        assert.is(server.status, undefined, `The server did not start:\n${server.stderr.slice(-3000)}`);
        return /(http\S+)\/healthz\nDashboard: (\S+)\n/.exec(server.stdout);
      },
      () => server.stderr,
    );
    server.healthUrl = `${server.url}/healthz`;
    server.api = this.api = new ApiClient(
      server.url,
      this.env.TOWLINE_TOKEN ?? new URL(server.link).searchParams.get('token'),
    );
    server.health = async () => (await fetch(server.healthUrl)).json();
    return server;
  }
}
