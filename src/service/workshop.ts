import type { Rule, RuleSet } from '../rules/rule.js';
import type { RunObserver, Workshop } from '../runs/workshop.js';
import type { Trigger, TriggerMemory } from '../triggers/trigger.js';
import type { Home } from './home.js';
import { VOCABULARY } from './vocabulary.js';

export interface BoundTrigger {
  readonly trigger: Trigger;
  readonly options: unknown;
}

export function triggersOf(rule: Rule): BoundTrigger[] {
  return rule.triggers.flatMap(({ type, options }) =>
    VOCABULARY.triggers.filter(({ name }) => name === type).map((trigger) => ({ trigger, options })),
  );
}

/** Joins runs to the triggers and actions, which know nothing of each other. */
export function workshopFor(
  home: Home,
  ruleSet: () => RuleSet,
  memory: TriggerMemory,
  observer: RunObserver,
): Workshop {
  const { engine, secrets, dataFolder } = home;
  return {
    ...{ engine, secrets, dataFolder, ruleSet, observer },
    actions: VOCABULARY.actions,
    syncBases: home.syncBases,
    triggers: {
      async made(rule, place, job) {
        for (const { trigger, options } of triggersOf(rule))
          await trigger.made?.(options, rule, place, { ...memory, job });
      },
      async conclude(run) {
        for (const { trigger, options } of triggersOf(run.rule)) {
          if (trigger.name === run.event.trigger) await trigger.conclude?.(options, run, memory);
        }
      },
    },
  };
}
