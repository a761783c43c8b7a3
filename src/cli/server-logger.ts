import { pino, type Logger } from 'pino';
import { printable } from '../text/format.js';

interface Line {
  readonly level: string;
  readonly time: string;
  readonly msg: string;
  readonly rule?: string;
  readonly cure?: string;
  readonly problems?: string[];
}

function readable(json: string): string {
  const { level, time, msg, rule, cure, problems = [] } = JSON.parse(json) as Line;
  const clock = new Date(time).toTimeString().slice(0, 8);
  const head = `${clock} ${level === 'warn' ? 'warning: ' : level === 'error' ? 'error: ' : ''}${rule ? `[${rule}] ` : ''}${msg}`;
  const below = [...(cure ? [cure] : []), ...problems.flatMap((problem) => problem.split('\n'))];
  return [head, ...below.map((line) => `         ${line}`)].map((line) => `${printable(line)}\n`).join('');
}

/** Readable on a terminal, and JSON lines otherwise. */
export function serverLogger(verbose: boolean): Logger {
  const { stderr } = process;
  return pino(
    {
      level: verbose ? 'trace' : 'info',
      base: null,
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (level) => ({ level }) },
    },
    { write: (line) => stderr.write(stderr.isTTY ? readable(line) : line) },
  );
}
