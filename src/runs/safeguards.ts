// What keeps a step from deleting on the strength of work that was not done.
import type { Action, Route, Safeguards } from '../actions/action.js';
import { baseName, placeKey } from '../engine/place.js';
import { isSameVersion } from '../engine/transfer/request.js';
import type { Rule, Step } from '../rules/rule.js';
import type { Scope } from '../rules/template.js';
import type { FlowFile } from '../rules/variables.js';
import { pick } from '../text/pick.js';
import { intakesOf, isFor, overlap, reachOf } from './intakes.js';
import type { Position } from './position.js';

export interface Situation {
  readonly rule: Rule;
  readonly position: Position;
  /** The trigger's files. */
  readonly brought: readonly FlowFile[];
  /** A work file was passed over, and will go with the run. */
  readonly hasStranded: boolean;
  readonly scope: Scope;
  readonly actionOf: (step: Step) => Action;
}

export function safeguardsFor(step: Step, situation: Situation): Safeguards {
  const { rule, position, brought, hasStranded, scope, actionOf } = situation;
  const afterFailure = position.failure ? 'fatal' : position.tolerated ? 'tolerated' : undefined;
  const fellShort =
    afterFailure !== undefined ||
    hasStranded ||
    position.delivery === 'short' ||
    position.delivery === 'pending';
  const all = [...rule.steps, ...rule.onFailure];
  const [before, after] = [all.slice(0, all.indexOf(step)), all.slice(all.indexOf(step) + 1)];
  const routeOf = (each: Step): Route | undefined => actionOf(each).route?.(each.options);
  const routesOf = (steps: Step[]): Route[] => steps.flatMap((each) => routeOf(each) ?? []);
  const doomed = after
    .flatMap((later) => actionOf(later).deletesFrom?.(later.options) ?? [])
    .map((location) => reachOf(location, scope).folder);
  const guards = actionOf(step).deletesFrom !== undefined;
  const intakes = guards ? intakesOf(routesOf(before), brought, scope) : [];
  const known = guards
    ? [...brought.map(({ place }) => place.path), ...Object.keys(position.taken ?? {})].map(baseName)
    : [];

  return {
    afterFailure,
    fellShort,

    sourcesGo:
      doomed.length > 0 &&
      intakesOf(routesOf([...before, step]), brought, scope).some(({ folder }) =>
        doomed.some((other) => overlap(folder, other)),
      ),

    noteTaken:
      doomed.length > 0 && routeOf(step)
        ? (files) => {
            const taken = (position.taken ??= {});
            for (const { place, entry } of files)
              taken[placeKey(place)] = pick(entry, 'size', 'modified', 'precision');
          }
        : undefined,

    objectionTo(file, aim) {
      const then = position.taken?.[placeKey(file.place)];
      if (!then && !intakes.some((intake) => isFor(intake, file, aim, known))) return undefined;
      if (fellShort) return 'undelivered';
      if (!then) return 'not-taken';
      return isSameVersion({ ...file.entry, ...then }, file.entry) ? undefined : 'changed';
    },

    gotNothing(location) {
      const { folder } = reachOf(location, scope);
      const senders = before.filter((each) => actionOf(each).role !== undefined);
      const own = senders.filter((each) => {
        const to = routeOf(each)?.to;
        return to && overlap(reachOf(to, scope).folder, folder);
      });
      const counted = own.length > 0 ? own : senders;
      return counted.length > 0 && !counted.some(({ id }) => position.fruitful?.includes(id));
    },
  };
}
