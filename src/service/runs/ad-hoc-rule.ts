// Ad hoc rules: rules that are built for a single run, by the dashboard's file browser or for an undo. They are stored
// in the run's event, not in the rule file.
import { dirname, resolve } from 'node:path';
import { undo } from '../../actions/sync/undo.js';
import { configError } from '../../rules/config-error.js';
import { SchemaContext, type Registry } from '../../rules/registry.js';
import { RuleReader } from '../../rules/rule-reader.js';
import type { Rule, RuleSet } from '../../rules/rule.js';
import { expandEnvironment } from '../../rules/yaml/environment-variables.js';
import { YamlFile } from '../../rules/yaml/yaml-source.js';
import type { SettingValue } from '../../store/documents/managed-sites.js';
import type { RunEvent, RunSummary } from '../../store/runs/records.js';
import type { Instance } from '../instance.js';
import { PathSandbox } from '../browser/path-sandbox.js';

/**
 * The name shared by all rules that the file browser builds for a single run. A rule file cannot use this name, so
 * it never clashes with a user's rule.
 */
export const BROWSER_RULE = '(browser)';

/** Like `BROWSER_RULE`, for the runs that undo another. */
export const UNDO_RULE = '(undo)';

function parseRule(
  instance: Instance,
  ruleSet: RuleSet,
  name: string,
  registry: Registry,
  value: SettingValue,
): Rule {
  const source = new YamlFile(
    name,
    Buffer.from(JSON.stringify(value)),
    (text) => expandEnvironment(text, {}),
    instance.secrets,
  );
  const schemaContext = new SchemaContext({ sites: ruleSet.sites, folder: dirname(resolve(instance.file)) });
  const rule = new RuleReader(source, registry, schemaContext).read(name, source.value ?? null, []);
  const problem = source.problems.find(({ severity }) => severity === 'error');
  if (problem || !rule)
    throw configError(problem?.message ?? 'There is nothing to do', problem?.suggestion ?? '');
  return rule;
}

/**
 * Parses and validates a rule of the file browser like one in the rule file, and confines it to the paths that may be
 * browsed. Throws the first config error.
 */
export function parseAdHocRule(instance: Instance, ruleSet: RuleSet, value: SettingValue): Rule {
  const rule = parseRule(instance, ruleSet, BROWSER_RULE, ruleSet.registry, value);
  return { ...rule, confine: (engine) => new PathSandbox(instance, ruleSet).wrapClient(engine) };
}

/** Returns the rule and the event of the run that undoes `run`. In a cluster, it runs where that run's rule does. */
export function createUndo(
  instance: Instance,
  ruleSet: RuleSet,
  run: Pick<RunSummary, 'id' | 'rule'>,
  force: boolean | undefined,
): { rule: Rule; event: RunEvent } {
  const label = ruleSet.rules.get(run.rule)?.runsOn;
  const ownRule = {
    do: [{ name: 'undo', [undo.name]: { run: run.id } }],
    ...(label !== undefined && { runs_on: label }),
  };
  const event = {
    trigger: 'undo',
    cause: `undo of ${run.rule}, run ${run.id}`,
    time: Date.now(),
    ownRule,
    force,
  };
  return { rule: parseUndoRule(instance, ruleSet, ownRule), event };
}

const parseUndoRule = (instance: Instance, ruleSet: RuleSet, value: SettingValue): Rule =>
  parseRule(instance, ruleSet, UNDO_RULE, { triggers: [], actions: [undo] }, value);

/**
 * Returns the rule that a run executes: the ad hoc rule in its event, or else the named rule in the rule file.
 * Undefined if the rule is gone or no longer valid.
 */
export function findRuleForRun(
  instance: Instance,
  ruleSet: RuleSet,
  name: string,
  { ownRule }: RunEvent,
): Rule | undefined {
  try {
    if (!ownRule) return ruleSet.rules.get(name);
    return (name === UNDO_RULE ? parseUndoRule : parseAdHocRule)(instance, ruleSet, ownRule);
  } catch {
    return undefined;
  }
}
