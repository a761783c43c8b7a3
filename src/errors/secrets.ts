import { createHash, timingSafeEqual } from 'node:crypto';
import type { Failure } from './error.js';

export const MASK = '***';

/** Masking "no" or "1" wherever it occurs would garble every message, and so give the secret away. */
const SHORTEST_MASKED = 4;

export function maskUrls(text: string): string {
  return text
    .replace(/(\b[a-z][a-z\d]{1,9}:\/\/[^\s:/]*:)(?!\$\{(?:secret:)?[\w.-]+\}@)\S*@/gi, `$1${MASK}@`)
    .replace(/(\bhttps?:\/\/[^\s?"']*\?)[^\s"']+/gi, `$1${MASK}`);
}

/** An FTP command whose argument, the second group, is a secret. */
export const SECRET_COMMAND = /^((?:PASS|ACCT|SITE \S*(?:PSWD|PWD|PASS|LOG[IO]N|AUTH|TOKEN)\S*) )(.+)$/is;

/** Unless that only says where the secret comes from, as %p and a variable do. */
export function secretIn(command: string): string | undefined {
  const argument = SECRET_COMMAND.exec(command)?.[2];
  return argument === undefined || /(^| )%[pwa]$|\$\{/.test(argument) ? undefined : argument;
}

/** Towline writes no secret on purpose. This catches those that a server or a library echoes. */
export class Secrets {
  private values: string[] = [];

  add(secret: string | undefined): void {
    if (secret === undefined || secret.length < SHORTEST_MASKED || this.values.includes(secret)) return;
    // As JSON would quote it, and line by line as a program's output is logged.
    const lines = secret.split(/\r?\n/).filter((line) => line.length >= 2 * SHORTEST_MASKED);
    this.values = [...new Set([...this.values, secret, JSON.stringify(secret).slice(1, -1), ...lines])].sort(
      (a, b) => b.length - a.length,
    );
  }

  get known(): readonly string[] {
    return this.values;
  }

  mask(text: string): string {
    const masked = this.values.reduce((result, secret) => result.replaceAll(secret, MASK), text);
    return masked.includes('://') ? maskUrls(masked) : masked;
  }

  maskFailure({ code, message, cure }: Failure): Failure {
    return { code, message: this.mask(message), cure: this.mask(cure) };
  }
}

const digest = (text: string): Buffer => createHash('sha256').update(text).digest();

/** Takes the same time wherever they differ. */
export const isSameSecret = (a: string, b: string): boolean => timingSafeEqual(digest(a), digest(b));
