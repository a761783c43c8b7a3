import type { Site } from '../engine/place.js';
import type { Rule, RuleSet } from '../rules/rule.js';
import type { RunObserver, Workshop } from '../runs/workshop.js';
import type { RunEvent } from '../store/records.js';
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

function startersOf(rule: Rule, event: RunEvent): BoundTrigger[] {
  return triggersOf(rule).filter(
    ({ trigger, options }) => trigger.name === event.trigger && (trigger.started?.(options, event) ?? true),
  );
}

/** The server of an event's files, if the rule file does not have it. */
export function eventSite(rule: Rule, event: RunEvent, dataFolder: string): Site | undefined {
  const [own] = startersOf(rule, event);
  return own?.trigger.siteOf?.(own.options, event, dataFolder);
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
      siteOf: ({ rule, event }) => eventSite(rule, event, dataFolder),
      async made(file, job) {
        for (const { trigger, options } of triggersOf(file.rule))
          await trigger.made?.(options, file, { ...memory, job });
      },
      async conclude(run) {
        for (const { trigger, options } of startersOf(run.rule, run.event))
          await trigger.conclude?.(options, run, memory);
      },
    },
  };
}
