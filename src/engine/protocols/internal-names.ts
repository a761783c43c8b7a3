// The names of Towline's own files and folders on a site.
import { PARTIAL_SUFFIX } from './paths.js';

export const ASIDE_SUFFIX = '.towline-old';

export const TRASH_NAME = '.towline-trash';

export const MANIFEST_NAME = '.towline-manifest.json';

const INTERNAL_NAMES = new Set(['.towline', TRASH_NAME, MANIFEST_NAME]);

/**
 * True for the names of Towline's own temporary files, manifest, trash folder and data folder. Filters never select
 * these.
 */
export function isInternalName(name: string): boolean {
  return name.endsWith(PARTIAL_SUFFIX) || name.endsWith(ASIDE_SUFFIX) || INTERNAL_NAMES.has(name);
}
