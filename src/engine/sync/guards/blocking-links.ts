// Finds the symbolic links that prevent files from being copied. A sync never writes through a link, because the link
// may lead outside the synced folder.
import { TowlineError } from '../../../errors/error.js';
import { formatCount } from '../../../text/format.js';
import { foldersAbove } from '../../filter.js';
import { describePlace, placeInside } from '../../place.js';
import type { MatchedSides } from '../match.js';
import { toMatchKey } from '../scan.js';
import { otherSide, SIDES, type CompareOptions, type Side } from '../sides.js';

const MAX_LINKS_IN_MESSAGE = 3;

/**
 * Returns the paths of the symbolic links on `side` that prevent files from being copied there. For example, a link
 * at "a" or at "a/b.txt" blocks the file "a/b.txt". A link is listed once for each file that it blocks.
 */
function findBlockingLinks(
  side: Side,
  { snapshots, time }: MatchedSides,
  comparison: CompareOptions,
): string[] {
  const links = new Map(snapshots[side].ignoredLinks.map((path) => [toMatchKey(comparison, path), path]));
  if (links.size === 0) return [];
  return [...snapshots[otherSide(side)].files].flatMap(([path, entry]) => {
    if (!comparison.filter.acceptsFile(path, entry, time)) return [];
    const key = toMatchKey(comparison, path);
    return [key, ...foldersAbove(key)].flatMap((name) => links.get(name) ?? []);
  });
}

/** Returns an error if symbolic links prevent any file from being copied. */
export function checkBlockingLinks(
  matched: MatchedSides,
  comparison: CompareOptions,
): TowlineError | undefined {
  const writtenSides = comparison.mode === 'two-way' ? SIDES : (['destination'] as const);
  const blockers = writtenSides.flatMap((side) =>
    findBlockingLinks(side, matched, comparison).map((path) =>
      describePlace(placeInside(comparison.roots[side], path)),
    ),
  );
  if (blockers.length === 0) return undefined;
  const links = [...new Set(blockers)];
  const more = links.length > MAX_LINKS_IN_MESSAGE ? ` and ${links.length - MAX_LINKS_IN_MESSAGE} more` : '';
  const cause = `${links.slice(0, MAX_LINKS_IN_MESSAGE).join(', ')}${more} ${links.length > 1 ? 'are links' : 'is a link'}`;
  return new TowlineError('in-the-way', `Could not sync ${formatCount(blockers.length, 'file')}: ${cause}`, {
    cure: 'A sync does not write through a link. Remove the link, or leave its name out with `exclude` and give that folder a sync of its own.',
  });
}
