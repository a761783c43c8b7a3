// Runs one build of Towline on one project: through its library where that will do, as that is much faster.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readlinkSync, rmSync, watch } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { pathToFileURL } from 'node:url';
import { NO_CLOUD } from '../lab/sandbox.js';
import { until } from '../support/suite.js';

/** Only bounds a run that hangs. */
const LONGEST_RUN_MS = 90_000;

/** True if any other process has this working folder. Without /proc, that cannot be seen. */
function isInUse(folder) {
  const worksThere = (id) => {
    try {
      return readlinkSync(`/proc/${id}/cwd`) === folder;
    } catch {
      return false;
    }
  };
  return process.platform === 'linux' && readdirSync('/proc').some(worksThere);
}

export class Driver {
  #rules;

  /** `build` is the root of a built copy of the repository. `onLine` gets each line of Towline's output. */
  constructor(build, project, onLine) {
    Object.assign(this, { build, project, onLine });
  }

  async save(ruleFile) {
    await this.close();
    this.project.write({ 'rules.yaml': ruleFile });
  }

  /** As `towline run`. Resolves with the runs, those of followers included. */
  async run(name) {
    const { openRules } = await import(pathToFileURL(join(this.build, 'dist/library/index.js')));
    const log = { info: this.onLine, warn: this.onLine };
    this.#rules ??= await openRules({ file: this.project.at('rules.yaml'), log });
    const signal = AbortSignal.timeout(LONGEST_RUN_MS);
    const overdue = once(signal, 'abort').then(() => undefined);
    const runs = await Promise.race([this.#rules.run(name, { signal }), overdue]);
    if (!runs) throw Object.assign(new Error('The run did not end'), { kind: 'hang' });
    return runs;
  }

  /**
   * Runs the command, and kills it after so many changes in the folders, or with `inProgram` at its first
   * `exec` step if that comes sooner. Resolves with false if the run ended first.
   */
  async runAndKill(name, folders, { changes, inProgram }) {
    const { child, ended } = this.#start('run', name);
    if (inProgram) this.project.write({ 'kill.pid': String(child.pid) });
    let seen = 0;
    const watchers = folders.map((folder) =>
      watch(folder, () => ++seen === changes && child.kill('SIGKILL')),
    );
    await once(child, 'exit');
    rmSync(this.project.at('kill.pid'), { force: true });
    for (const watcher of watchers) watcher.close();
    await ended;
    return seen >= changes || child.signalCode === 'SIGKILL';
  }

  /** Runs `towline serve` until `meanwhile` resolves, and then sends it the signal. */
  async serve(signal, meanwhile) {
    await this.close();
    const { child, ended, output } = this.#start('serve', '--port', '0');
    const hasEnded = () => child.exitCode !== null || child.signalCode !== null;
    try {
      while (!output.stdout.includes('Dashboard:') && !hasEnded()) await sleep(10);
      await meanwhile();
      if (hasEnded()) throw new Error('The server ended by itself');
    } finally {
      child.kill(signal);
      await ended;
    }
  }

  async pending() {
    const { ended, output } = this.#start('pending', '--json');
    await ended;
    return JSON.parse(output.stdout).pending;
  }

  async close() {
    await this.#rules?.close();
    this.#rules = undefined;
  }

  #start(...args) {
    const { PATH, TOWLINE_DATABASE_URL } = process.env;
    const child = spawn(process.execPath, [join(this.build, 'dist/cli/main.js'), ...args], {
      cwd: this.project.path,
      env: { PATH, TOWLINE_DATABASE_URL, HOME: this.project.path, ...NO_CLOUD },
      stdio: ['ignore', 'pipe', 'pipe'],
      timeout: LONGEST_RUN_MS,
      killSignal: 'SIGKILL',
    });
    const output = { stdout: '', stderr: '' };
    for (const name of Object.keys(output))
      child[name].setEncoding('utf8').on('data', (text) => (output[name] += text));
    const ended = once(child, 'close').then(async () => {
      for (const line of `${output.stdout}${output.stderr}`.split('\n')) if (line) this.onLine(line);
      // The program of an `exec` step outlives a kill, and would change files during the next event.
      await until(() => !isInUse(this.project.path), 'the programs have ended');
    });
    return { child, ended, output };
  }
}
