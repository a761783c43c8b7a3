// Which files the steps of a rule are there to deliver, whether or not they came to it in this run.
import type { Aim, Route } from '../actions/action.js';
import { Filter, globMatcher } from '../engine/filter.js';
import { baseName, joinPath, parentPath, pathWithin, placeKey } from '../engine/place.js';
import type { Location } from '../rules/location.js';
import type { Scope } from '../rules/template.js';
import type { FlowFile } from '../rules/variables.js';

/** Places are given by their keys. */
export interface Intake {
  readonly folder: string;
  readonly glob?: string;
  /** Undefined if its files are not chosen there, but brought by a trigger or put there by a step. */
  readonly filter?: Filter;
  /** A destination, which is not read even if it lies inside. */
  readonly avoid?: string;
}

/** The folder or file that a source names. One that differs from file to file has only its fixed start. */
export function reachOf(location: Location, scope: Scope): Pick<Intake, 'folder' | 'glob'> {
  try {
    if (!location.template.uses('file')) {
      const { place, wild } = location.source(scope);
      return { folder: placeKey(wild?.folder ?? place), glob: wild?.glob };
    }
  } catch {
    // Its own step reports that.
  }
  return { folder: placeKey(location.fixedFolder) };
}

export const overlap = (a: string, b: string): boolean =>
  (pathWithin(a, b) ?? pathWithin(b, a)) !== undefined;

/** `brought` are the trigger's files. */
export function intakesOf(routes: readonly Route[], brought: readonly FlowFile[], scope: Scope): Intake[] {
  const roots = brought.map(({ place, relative }) => placeKey(place).slice(0, -relative.length - 1));
  let incoming: Intake[] = [...new Set(roots)].map((folder) => ({ folder }));
  return routes.flatMap(({ from, to, filter, handsOnCopies }) => {
    const avoid = to && reachOf(to, scope).folder;
    const own =
      from
        ?.filter(({ template }) => !template.uses('file'))
        .map((location) => ({ ...reachOf(location, scope), filter, avoid })) ?? incoming;
    incoming = !handsOnCopies ? own : avoid === undefined ? [] : [{ folder: avoid }];
    return own;
  });
}

function reaches({ folder, glob, filter, avoid }: Intake, key: string, aim: Aim): boolean {
  const relative = pathWithin(folder, key);
  if (relative === undefined) return false;
  const aimed = pathWithin(folder, aim.folder);
  if (aimed && avoid !== undefined && pathWithin(avoid, aim.folder) !== undefined) return false;
  if (aimed && aimed !== relative && filter?.entersFolder(aimed) === false) return false;
  return glob === undefined || glob.includes('**') || globMatcher(joinPath(parentPath(glob), '*'))(relative);
}

/** Whether a mask asks for other names than an intake does. `known` are names that came to it. */
function isApart(mask: string, name: string, { glob, filter }: Intake, known: readonly string[]): boolean {
  const fits = globMatcher(mask, true);
  if (!fits(name)) return false;
  if (!filter) return known.length > 0 && !known.some(fits);
  if (filter.masks.exclude.includes(mask)) return true;
  const wanted = [glob === undefined ? [] : [glob], filter.masks.include].map((masks) => masks.map(baseName));
  return wanted.some(
    (masks) =>
      masks.length > 0 &&
      !masks.some(fits) &&
      !new Filter({ include: masks, ignoreCase: true }).takesName(name),
  );
}

/** Whether the file is one that an intake is for. It is not if the deleting step plainly asks for others: by name, or for older ones. */
export function isFor(intake: Intake, { place }: FlowFile, aim: Aim, known: readonly string[]): boolean {
  const { filter } = intake;
  const oldest = filter ? (filter.toJSON().maxAge ?? Infinity) : 0;
  return (
    reaches(intake, placeKey(place), aim) &&
    (aim.minAge ?? 0) <= oldest &&
    !aim.masks.some((mask) => isApart(mask, baseName(place.path), intake, known))
  );
}
