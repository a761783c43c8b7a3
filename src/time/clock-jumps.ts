import { DAY } from './zone.js';

const SMALLEST_JUMP = 30_000;

/** Compares the wall clock with the steady one. */
export class ClockJumps {
  private offset = Date.now() - performance.now();
  private jumps: { at: number; by: number }[] = [];

  /** How far the wall clock has jumped since the last call, or 0. Waking from sleep may look the same. */
  take(): number {
    const [before, at] = [this.offset, performance.now()];
    this.offset = Date.now() - at;
    const by = Math.abs(this.offset - before) < SMALLEST_JUMP ? 0 : Math.round(this.offset - before);
    if (by !== 0) this.jumps.push({ at, by });
    return by;
  }

  /** The time by which to forget things: a jump ahead counts only once it has lasted a day. */
  cautiousNow(): number {
    const now = performance.now();
    this.jumps = this.jumps.filter(({ at }) => now - at < DAY);
    return Math.min(
      Date.now(),
      this.jumps.reduce((time, { by }) => time - by, this.offset + now),
    );
  }
}
