import picomatch from 'picomatch';
import type { NamePattern } from './name-pattern.js';
import { baseName, parentPath, type Entry } from './place.js';
import { isInternalName } from './protocols/internal-names.js';

export * from './protocols/internal-names.js';

/** The masks and limits of a `Filter`. Sizes are in bytes, and ages in milliseconds. */
export interface FilterOptions {
  readonly include?: readonly string[];
  readonly exclude?: readonly string[];
  readonly ignoreCase?: boolean;
  readonly pattern?: NamePattern;
  readonly minSize?: number;
  readonly maxSize?: number;
  readonly minAge?: number;
  readonly maxAge?: number;
}

export const hasWildcards = (text: string): boolean => /[*?[{]/.test(text.replace(/\\./g, ''));
export const escapeWildcards = (text: string): string => text.replace(/[*?[\]{},\\]/g, '\\$&');

/**
 * Returns a function that tests paths against a glob. Only `*`, `**`, `?`, `[]` and `{}` are special, so "report
 * (1).pdf" matches literally.
 */
export function globMatcher(glob: string, ignoreCase = false): (path: string) => boolean {
  const escaped = glob.normalize().replace(/\\.|\[!|[()|+@!"]/g, (text) => {
    if (text === '[!') return '[^';
    return text.length === 2 ? text : `\\${text}`;
  });
  const pattern = picomatch.makeRe(escaped, {
    dot: true,
    nocase: ignoreCase,
    noextglob: true,
    nonegate: true,
    fastpaths: false,
  });
  // The regular expression's "." does not match line breaks, so they are replaced with spaces. A name with a line
  // break has to match, so that it is reported as invalid instead of silently skipped.
  return (path) => pattern.test(path.normalize().replace(/[\r\n\u2028\u2029]/g, ' '));
}

interface Mask {
  readonly foldersOnly: boolean;
  readonly matches: (relative: string) => boolean;
}

const splitMasks = (lists: readonly string[] = []): string[] =>
  lists
    .flatMap((list) => list.split(/(?<!\\);/))
    .map((mask) => mask.trim())
    .filter((mask) => mask !== '');

/**
 * Compiles masks into matchers. A mask that contains a slash matches the whole relative path, and one without
 * matches a name at any depth. A trailing slash restricts the mask to folders.
 */
function compileMasks(masks?: readonly string[], ignoreCase = false): Mask[] {
  return splitMasks(masks).map((mask) => {
    const glob = mask.replace(/\/+$/, '');
    const matches = globMatcher(glob.replace(/^\.?\//, '') || '**', ignoreCase);
    const byName = (relative: string): boolean => matches(baseName(relative));
    return { foldersOnly: glob !== mask, matches: glob.includes('/') ? matches : byName };
  });
}

/** Yields the parent folders of a relative path, nearest first. */
export function* foldersAbove(relative: string): Iterable<string> {
  for (let folder = parentPath(relative); folder !== '' && folder !== '/'; folder = parentPath(folder))
    yield folder;
}

/** Selects files by name, size and age. All paths are relative to the folder being listed. */
export class Filter {
  private readonly include: Mask[];
  private readonly exclude: Mask[];

  constructor(private readonly options: FilterOptions = {}) {
    this.include = compileMasks(options.include, options.ignoreCase);
    this.exclude = compileMasks(options.exclude, options.ignoreCase);
  }

  /**
   * True if the filter has `include` masks, a pattern, or size or age limits. A sync with such a filter does not create folders
   * that have no matching files.
   */
  get isSelective(): boolean {
    const { pattern, minSize, maxSize, minAge, maxAge } = this.options;
    return this.include.length > 0 || (pattern ?? minSize ?? maxSize ?? minAge ?? maxAge) !== undefined;
  }

  entersFolder(relative: string): boolean {
    return !isInternalName(baseName(relative)) && !this.exclude.some((mask) => mask.matches(relative));
  }

  /** True if the masks and the pattern select this file, regardless of its size and age. */
  acceptsName(relative: string): boolean {
    if (isInternalName(baseName(relative))) return false;
    if (this.exclude.some((mask) => !mask.foldersOnly && mask.matches(relative))) return false;
    const folders = [...foldersAbove(relative)];
    if (!folders.every((folder) => this.entersFolder(folder))) return false;
    const included = (mask: Mask): boolean =>
      mask.foldersOnly ? folders.some(mask.matches) : mask.matches(relative);
    return (
      (this.include.length === 0 || this.include.some(included)) && this.pattern?.test(relative) !== false
    );
  }

  /**
   * True if the file passes the masks and the size and age limits. If its size or time is unknown, it fails any
   * limit on that value.
   */
  acceptsFile(
    relative: string,
    { size = NaN, modified = NaN }: Pick<Entry, 'size' | 'modified'>,
    now: number,
  ): boolean {
    const { minSize, maxSize, minAge, maxAge } = this.options;
    const within = (value: number, min?: number, max?: number): boolean =>
      (min === undefined || value >= min) && (max === undefined || value <= max);
    return (
      within(size, minSize, maxSize) && within(now - modified, minAge, maxAge) && this.acceptsName(relative)
    );
  }

  /**
   * For a file that is rejected only because it is younger than `minAge`, returns the time at which it will be
   * accepted.
   */
  willAcceptAt(relative: string, entry: Pick<Entry, 'size' | 'modified'>, now: number): number | undefined {
    const time = (entry.modified ?? NaN) + (this.options.minAge ?? NaN);
    return time > now && this.acceptsFile(relative, entry, time) ? time : undefined;
  }

  /** A filter with the same masks, but without the size and age limits. */
  get withoutLimits(): Filter {
    const { include, exclude, ignoreCase, pattern } = this.options;
    return new Filter({ include, exclude, ignoreCase, pattern });
  }

  get pattern(): NamePattern | undefined {
    return this.options.pattern;
  }

  get masks(): { include: string[]; exclude: string[] } {
    return { include: splitMasks(this.options.include), exclude: splitMasks(this.options.exclude) };
  }

  toJSON(): FilterOptions {
    return this.options;
  }

  get ignoresCase(): boolean {
    return this.options.ignoreCase === true;
  }

  get hasAgeLimit(): boolean {
    return (this.options.minAge ?? this.options.maxAge) !== undefined;
  }
}
