import { exists } from '../actions/selection.js';
import type { Job } from '../engine/engine.js';
import { describePlace } from '../engine/place.js';
import type { Gate } from '../rules/rule.js';
import type { Scope } from '../rules/template.js';
import { withFile, type FlowFile } from '../rules/variables.js';
import { inParallel } from '../time/turns.js';

export const hasGate = ({ condition, ifExists, unlessExists }: Gate): boolean =>
  (condition ?? ifExists ?? unlessExists) !== undefined;

export function describeGate({ condition, ifExists, unlessExists }: Gate): string {
  const spelt = (location: Gate['ifExists'], words: string): string | undefined =>
    location && `${describePlace(location.asWritten)} ${words}`;
  return [condition?.text, spelt(ifExists, 'exists'), spelt(unlessExists, 'does not exist')]
    .filter(Boolean)
    .join(', and ');
}

/** The files for which all of a gate holds. Undefined if a part of it that is not about files does not. */
export async function passing(
  { condition, ifExists, unlessExists }: Gate,
  files: readonly FlowFile[],
  scope: Scope,
  job: () => Job,
): Promise<readonly FlowFile[] | undefined> {
  const tests = [
    condition && {
      template: condition.template,
      holds: (within: Scope) => Promise.resolve(condition.holds(within)),
    },
    ifExists && { template: ifExists.template, holds: (within: Scope) => exists(job(), ifExists, within) },
    unlessExists && {
      template: unlessExists.template,
      holds: async (within: Scope) => !(await exists(job(), unlessExists, within)),
    },
  ].filter((test) => test !== undefined);
  let passed = files;
  for (const { template, holds } of tests) {
    if (template.uses('file')) {
      const admitted = new Set<FlowFile>();
      await inParallel(passed, 64, async (file) => {
        if (await holds(withFile(scope, file))) admitted.add(file);
      });
      passed = passed.filter((file) => admitted.has(file));
    } else if (!(await holds(scope))) return undefined;
  }
  return passed;
}

export const isAboutFiles = ({ condition, ifExists, unlessExists }: Gate): boolean =>
  [condition, ifExists, unlessExists].some((part) => part?.template.uses('file'));
