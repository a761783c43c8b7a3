import type { TowlineError } from '../../errors/error.js';
import type { EngineClient } from '../engine.js';
import { Baseline, destinationIndexOf, pairId, readOnly, type BaselineStore } from './baseline.js';
import { missingSourceError } from './guards/delete-guards.js';
import { checkMatchComplete, matchSides, type MatchedSides } from './match.js';
import { scanAll } from './scan.js';
import type { CompareOptions } from './sides.js';

/**
 * Scans and compares both sides without changing anything. If `error` is set, the result is incomplete, and the
 * error says why.
 */
export async function compare(
  comparison: CompareOptions,
  engine: EngineClient,
  baselines: BaselineStore,
): Promise<{ found: MatchedSides; error?: TowlineError }> {
  const baseline = new Baseline(
    destinationIndexOf(comparison.roots),
    readOnly(baselines.openReadOnly(pairId(comparison.roots))),
  );
  const time = Date.now();
  const snapshots = await scanAll(engine, comparison);
  if (snapshots.source.missing) throw missingSourceError(comparison);
  const matched = await matchSides(engine, comparison, { snapshots, time }, baseline, await baseline.load());
  return { found: matched, error: checkMatchComplete(matched, comparison) };
}
