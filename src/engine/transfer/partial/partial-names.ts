// The temporary names under which files are written until they are complete.
import { posix } from 'node:path';
import { ASIDE_SUFFIX } from '../../filter.js';
import { baseName, joinPath, parentPath, splitExtension, truncateName, type Place } from '../../place.js';
import { PARTIAL_SUFFIX } from '../../protocols/paths.js';

/**
 * How a partial file is named. `hidden` is ".NAME.ID.towline-part", `filepart` is "NAME.filepart", and `template`
 * uses the site's `partial_name`. With `final`, the file is written directly under its final name.
 */
export type PartialNaming = 'hidden' | 'filepart' | 'template' | 'final';

/** Names are shortened to this many bytes, so that they stay within 255 bytes after the id and suffix are added. */
const MAX_STEM_BYTES = 160;

/** Returns a partial path that is hidden, and has an extension that other programs do not pick up. */
export function hiddenPath(target: string, id: string): string {
  return joinPath(
    parentPath(target),
    `.${truncateName(baseName(target), MAX_STEM_BYTES)}.${id}${PARTIAL_SUFFIX}`,
  );
}

/** Returns the final name of the file that `hiddenPath` gave this name, or undefined if it is no such name. */
export const targetOfHiddenName = (name: string): string | undefined =>
  /^\.(.+)\.[\da-f]{12}\.towline-part$/s.exec(name)?.[1];

/** Inserts an id before the extension: "a.csv" becomes "a.ID.csv". */
export function insertIdInName(name: string, id: string): string {
  const { stem, ext } = splitExtension(name);
  return [truncateName(stem, MAX_STEM_BYTES), id, truncateName(ext, 40)].filter(Boolean).join('.');
}

/**
 * Returns the path of the partial file for a destination. With `unique`, the name always includes `id`, as in
 * "a.ID.csv.filepart". Use that when another file already has the plain name, "a.csv.filepart".
 */
export function partialPath(
  { site, path }: Place,
  naming: PartialNaming,
  id: string,
  unique = false,
): string {
  if (naming === 'final') return path;
  if (naming === 'hidden') return hiddenPath(path, id);
  const finalName = baseName(path);
  const name =
    unique || Buffer.byteLength(finalName) > MAX_STEM_BYTES ? insertIdInName(finalName, id) : finalName;
  if (naming === 'filepart' || !site.partialName) return joinPath(parentPath(path), `${name}.filepart`);
  const rendered = site.partialName.pathFor(name, id);
  return posix.normalize(rendered.startsWith('/') ? rendered : joinPath(parentPath(path), rendered));
}

/**
 * Returns the temporary path to which the old file is moved while it is replaced, on a server that refuses to
 * rename onto an existing file.
 */
export function asidePath({ id, path, target }: { id: string; path: string; target: string }): string {
  if (path === hiddenPath(target, id)) return path.slice(0, -PARTIAL_SUFFIX.length) + ASIDE_SUFFIX;
  // Base the old file's temporary name on the name of the partial file. The server has already accepted that style of
  // name, and may refuse other styles.
  return joinPath(parentPath(path), insertIdInName(baseName(path), `${id}-old`));
}
