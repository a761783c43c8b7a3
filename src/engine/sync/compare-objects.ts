// An object in a store has the time of its upload, and not its original's. A sync that has no record of it compares
// it by its ETag, or by the time that was stored with it.
import type { EngineClient } from '../engine.js';
import { compareCopyTimes } from '../file-version.js';
import { isLocal, placeInside, type Place } from '../place.js';
import { hashContent } from '../transfer/content-hashes.js';
import { otherSide, perSide, perSideAsync, SIDES, type PerSide, type SideEntry } from './sides.js';
import { isFresh } from './times.js';

/** `equal` is certain, `same-time` is as good as equal times elsewhere, and for `unsure` only hashes can tell. */
export type ObjectComparison = 'equal' | 'same-time' | 'different' | 'unsure';

/** Compares two files of one size, of which at least one is an object. */
export async function compareObjects(
  engine: EngineClient,
  roots: PerSide<Place>,
  files: PerSide<SideEntry>,
  now: number,
): Promise<ObjectComparison> {
  const places = perSide((side) => placeInside(roots[side], files[side].path));
  const entries = perSide((side) => files[side].entry);
  if (
    SIDES.every((side) => entries[side].isVersionExact) &&
    entries.source.version === entries.destination.version
  )
    return 'equal';
  // An ETag of this form is the content's MD5, unless the store encrypts with a key of its own.
  const local = SIDES.find(
    (side) => isLocal(places[side]) && /^[\da-f]{32}$/.test(entries[otherSide(side)].version ?? ''),
  );
  if (local) {
    const { md5 } = await engine.read(places[local], entries[local], (chunks) =>
      hashContent(chunks, ['md5']),
    );
    if (md5 === entries[otherSide(local)].version) return 'equal';
  }
  const originals = await perSideAsync(async (side) => {
    const modified = entries[side].isVersionExact ? await engine.originalTime(places[side]) : undefined;
    return modified === undefined ? entries[side] : { modified, precision: 1 };
  });
  const haveOneTime = [originals.source, entries.source].some(
    (source) => compareCopyTimes(source, originals.destination) === 'same',
  );
  if (!haveOneTime) return 'different';
  return local || isFresh(originals.source, now) ? 'unsure' : 'same-time';
}
