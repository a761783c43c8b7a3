import type { Job } from '../../engine/engine.js';
import type { Escape, Scope } from '../../rules/template.js';
import { jsonHash } from '../../text/json-hash.js';

export interface Notice {
  readonly subject: string;
  readonly message: string;
}

/** Somewhere that notices go. */
export interface Channel {
  /** The same in every rule that names this address. It gives no secret away. */
  readonly id: string;
  readonly shown: string;
  /** For what templates put in the message. */
  readonly escape?: Escape;
  /** Fills in all templates, and returns the way to send the result. */
  prepare(notice: Notice, scope: Scope): (job: Job) => Promise<void>;
}

export const channelId = (...facts: unknown[]): string => jsonHash(facts);
