import type { Home, HomeOptions } from '../service/home.js';
import type { Terminal } from './terminal.js';

export const EXIT = { ok: 0, failed: 1, usage: 2 } as const;

export interface CommonFlags extends HomeOptions {
  readonly json?: boolean;
  readonly verbose?: boolean;
}

export interface CommandContext<Flags = unknown> {
  readonly flags: CommonFlags & Flags;
  readonly home: Home;
  readonly terminal: Terminal;
  /** Fire at the first and the second SIGINT or SIGTERM. */
  readonly stop: AbortSignal;
  readonly hurry: AbortSignal;
}
