import type { Site } from '../engine/place.js';
import type { Rule, RuleSet } from '../rules/rule.js';
import type { RunObserver, Workshop } from '../runs/workshop.js';
import type { RunEvent } from '../store/records.js';
import type { RuleTriggerOptions } from '../triggers/rule.js';
import type { Holdings, Trigger, TriggerMemory } from '../triggers/trigger.js';
import { ruleOf } from './browser/own-rule.js';
import { objectionTo } from './cluster/fitness.js';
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
export function eventSite(rule: Rule, event: RunEvent, holdings: Holdings): Site | undefined {
  const [own] = startersOf(rule, event);
  return own?.trigger.siteOf?.(own.options, event, holdings);
}

interface Follower {
  readonly rule: Rule;
  readonly after: ReadonlySet<string>;
}

const followers = new WeakMap<RuleSet, Map<string, Follower[]>>();

/** By the rule that they follow. It is asked for every run, so it is worked out once. */
function followersIn(ruleSet: RuleSet): Map<string, Follower[]> {
  const known = followers.get(ruleSet);
  if (known) return known;
  const all = new Map<string, Follower[]>();
  for (const rule of ruleSet.rules.values()) {
    const links = rule.triggers.flatMap(({ type, options }) =>
      rule.enabled && type === 'rule' ? (options as RuleTriggerOptions) : [],
    );
    for (const name of new Set(links.map((link) => link.name))) {
      const after = new Set(links.flatMap((link) => (link.name === name ? link.status : [])));
      all.set(name, [...(all.get(name) ?? []), { rule, after }]);
    }
  }
  followers.set(ruleSet, all);
  return all;
}

/** Joins runs to the triggers and actions, which know nothing of each other. */
export function workshopFor(
  home: Home,
  ruleSet: () => RuleSet,
  memory: TriggerMemory,
  observer: RunObserver,
): Workshop {
  const { engine, secrets, dataFolder, cluster } = home;
  return {
    ...{ engine, secrets, dataFolder, ruleSet, observer },
    ruleOf: (name, event) => ruleOf(home, ruleSet(), name, event),
    objectionTo: cluster && ((run, rule) => objectionTo(run, rule, cluster.owners, ruleSet())),
    actions: VOCABULARY.actions,
    syncBases: home.syncBases,
    state: memory.triggerState,
    triggers: {
      followers: (name, status) =>
        (followersIn(ruleSet()).get(name) ?? []).flatMap(({ rule, after }) =>
          status === undefined || after.has(status) ? rule : [],
        ),
      siteOf: ({ rule, event }) => eventSite(rule, event, home),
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

export const looksAtDisk = (rule: Rule): boolean =>
  triggersOf(rule).some(({ trigger, options }) => trigger.isLocal?.(options));
