import type { Failure } from '../../../errors/error.js';
import { configError } from '../../../rules/config-error.js';
import type { Rule, RuleSet } from '../../../rules/rule.js';
import { BUILT_INS } from '../../../service/registry.js';
import { dryRunManually, runManually, type ManualRunResult } from '../../../service/runs/manual-run.js';
import type { RunEvent, RunSummary } from '../../../store/runs/records.js';
import { formatCount } from '../../../text/format.js';
import { suggest } from '../../../text/suggest.js';
import { EXIT, type CommandContext } from '../../command.js';
import { loadValidRules } from '../../rule-file.js';
import { createPrintingObserver } from '../../run-printer.js';
import { RunSummaryLine } from '../../run-summary.js';

interface RunFlags {
  readonly dryRun?: boolean;
  readonly force?: boolean;
  readonly body?: string;
}

/** What `towline run --json` prints for one rule. */
interface RuleOutcome {
  readonly rule: string;
  readonly status: 'failed' | 'skipped' | 'succeeded';
  readonly dry_run: boolean;
  readonly error: Failure | null;
  readonly runs: readonly RunSummary[];
}

/** Runs a rule in this process, and prints what it does. Given `event`, it makes one run for that event. */
export async function runRule(
  context: CommandContext<RunFlags>,
  ruleSet: RuleSet,
  rule: Rule,
  event?: RunEvent,
): Promise<RuleOutcome> {
  const { instance, terminal, flags, stop } = context;
  const { name } = rule;
  const started = performance.now();
  const summary = new RunSummaryLine(flags.dryRun === true);
  const request = {
    instance,
    ruleSet,
    rule,
    event,
    force: flags.force,
    body: flags.body,
    observer: createPrintingObserver(context, flags.dryRun, summary),
    caller: terminal.createCallContext(stop),
  };
  const { runs, error }: ManualRunResult<RunSummary> = await (flags.dryRun
    ? dryRunManually(request)
    : terminal.withProgress(instance.engine.queue, () => runManually(request)));
  if (error) terminal.printError(error);
  if (!error || runs.length > 0)
    terminal.print(`${name}: ${summary.format(runs, performance.now() - started)}`);

  const failed =
    error !== undefined || runs.some(({ status }) => status === 'failed' || status === 'canceled');
  const status = failed
    ? 'failed'
    : runs.length > 0 && runs.every((each) => each.status === 'skipped')
      ? 'skipped'
      : 'succeeded';
  const failure = error
    ? instance.secrets.maskFailure(error)
    : (runs.find((each) => each.error)?.error ?? null);
  return { rule: name, status, dry_run: flags.dryRun === true, error: failure, runs };
}

/** Runs the enabled rules that one `for_each` has made, one after another. A failure does not stop the rest. */
async function runGroup(
  context: CommandContext<RunFlags>,
  ruleSet: RuleSet,
  name: string,
  members: readonly Rule[],
): Promise<RuleOutcome & { readonly rules: readonly Omit<RuleOutcome, 'runs' | 'dry_run'>[] }> {
  const outcomes: RuleOutcome[] = [];
  for (const rule of members.filter(({ enabled }) => enabled)) {
    context.stop.throwIfAborted();
    outcomes.push(await runRule(context, ruleSet, rule));
  }
  const failed = outcomes.filter(({ status }) => status === 'failed');
  const failures =
    failed.length > 0 ? `, of which these failed: ${failed.map(({ rule }) => rule).join(', ')}` : '';
  context.terminal.print(`${name}: ${formatCount(outcomes.length, 'rule')}${failures}.`);
  const isSkipped = outcomes.every(({ status }) => status === 'skipped');
  return {
    rule: name,
    status: failed.length > 0 ? 'failed' : isSkipped ? 'skipped' : 'succeeded',
    dry_run: context.flags.dryRun === true,
    error: failed[0]?.error ?? null,
    runs: outcomes.flatMap(({ runs }) => runs),
    rules: outcomes.map(({ rule, status, error }) => ({ rule, status, error })),
  };
}

/** Handles `towline run`: runs one rule, or all that one `for_each` made, in this process. */
export async function run(context: CommandContext<RunFlags>, name: string): Promise<number> {
  const ruleSet = await loadValidRules(context, BUILT_INS);
  const rule = ruleSet.rules.get(name);
  const members = [...ruleSet.rules.values()].filter(({ group }) => group === name);
  if (!rule && members.length === 0)
    throw configError(
      `There is no rule "${name}" in ${context.instance.file}`,
      suggest(name, [...ruleSet.rules.keys()], 'rules'),
    );
  const outcome = await (rule ? runRule(context, ruleSet, rule) : runGroup(context, ruleSet, name, members));
  context.terminal.printJson(outcome);
  return outcome.status === 'failed' ? EXIT.failed : EXIT.ok;
}
