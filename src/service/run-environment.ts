import { undo } from '../actions/sync/undo.js';
import type { Site } from '../engine/place.js';
import type { Rule, RuleSet } from '../rules/rule.js';
import type { RunObserver, RunEnvironment } from '../runs/run-environment.js';
import type { RunEvent } from '../store/runs/records.js';
import type { InstanceData, TriggerStorage } from '../triggers/trigger.js';
import { findRuleForRun } from './runs/ad-hoc-rule.js';
import { checkEligibility } from './cluster/eligibility.js';
import type { Instance } from './instance.js';
import { registryOf } from './registry.js';
import { followersOf, neighboursOf, otherInboxes, triggersForEvent, triggersOf } from './rules/rule-links.js';

/**
 * Returns the site that holds an event's files. Applies only to triggers that define their own site instead of
 * using a site from the rule file.
 */
export function findEventSite(rule: Rule, event: RunEvent, instanceData: InstanceData): Site | undefined {
  const [eventTrigger] = triggersForEvent(rule, event);
  return eventTrigger?.trigger.siteOf?.(eventTrigger.options, event, instanceData);
}

/**
 * Builds the environment in which runs execute. It connects the runner to the triggers and actions, which do not
 * depend on each other.
 */
export function createRunEnvironment(
  instance: Instance,
  ruleSet: () => RuleSet,
  memory: TriggerStorage,
  observer: RunObserver,
): RunEnvironment {
  const { engine, secrets, dataFolder, cluster } = instance;
  return {
    ...{ engine, secrets, dataFolder, ruleSet, observer },
    ruleOf: (name, event) => findRuleForRun(instance, ruleSet(), name, event),
    objectionTo: cluster && ((run, rule) => checkEligibility(run, rule, cluster.owners, ruleSet())),
    actions: [...registryOf(ruleSet()).actions, undo],
    syncBaselines: instance.syncBaselines,
    state: memory.triggerState,
    trackedFiles: memory.tracked,
    activity: { rules: () => ruleSet().rules.values(), store: () => instance.existingStore() },
    documents: instance.documents,
    node: cluster?.owners.node,
    triggers: {
      followers: (name, status) => followersOf(ruleSet(), name, status),
      relationsOf: (run) => neighboursOf(ruleSet(), run, memory.seen),
      siteOf: ({ rule, event }) => findEventSite(rule, event, instance),
      async onFileWritten(file, getEngine) {
        for (const { trigger, options } of triggersOf(file.rule))
          await trigger.onFileMade?.(options, file, { ...memory, engine: getEngine() });
      },
      async conclude(run) {
        for (const { trigger, options } of triggersForEvent(run.rule, run.event))
          await trigger.onRunEnd?.(options, run, { ...memory, others: otherInboxes(ruleSet(), run.rule) });
      },
    },
  };
}

/** True if any of the rule's triggers reads this machine's file system. */
export const hasLocalTrigger = (rule: Rule): boolean =>
  triggersOf(rule).some(({ trigger, options }) => trigger.isLocal?.(options));
