// The routes for listing, running, dry-running and pausing rules.
import { dirname } from 'node:path';
import * as z from 'zod';
import { localPath } from '../../engine/place.js';
import type { Rule } from '../../rules/rule.js';
import type { RuleSet } from '../../rules/rule.js';
import { describeExpectation } from '../../rules/schema/expectation.js';
import type { RunningTriggers } from '../../service/background/running-triggers.js';
import type { Instance } from '../../service/instance.js';
import { triggersOf } from '../../service/rules/rule-links.js';
import { hashDeletions } from '../../service/runs/manual-run.js';
import type { DryRunResult, RunService } from '../../service/runs/run-service.js';
import { isoOrNull } from '../../store/runs/run-summary.js';
import type { Store } from '../../store/store.js';
import {
  responseSchemas,
  okResponseSchemas,
  failureSchema,
  matchesSearch,
  nextCursorSchema,
  OK,
  paginate,
  pagingFields,
  runDetailSchema,
  runSummarySchema,
  searchSchema,
  abortSignalFor,
  timestampSchema,
  type Api,
} from './schemas.js';

/** The parts of the daemon that this file uses. `ruleSet` changes with each reload, so it is read anew for each request. */
export interface RulesRouteDependencies {
  readonly triggers: RunningTriggers;
  readonly paused: ReadonlySet<string>;
  readonly instance: Pick<Instance, 'secrets' | 'file'>;
  readonly store: Pick<Store, 'search'>;
  readonly ruleSet: RuleSet;
  setPaused(rule: string, paused: boolean): Promise<void>;
}

const RECENT_RUNS = 20;
/** The maximum number of runs, and of files per run, in a dry-run response. */
const DRY_RUN_LIMITS = { runs: 100, files: 1000 };
const tags = ['rules'];
const params = z.object({ name: z.string() });

const ruleView = z.object({
  name: z.string(),
  group: z.string().nullable().describe('If `for_each` made the rule, its name as it is written.'),
  description: z.string().nullable(),
  enabled: z.boolean(),
  paused: z.boolean(),
  triggers: z.array(
    z.object({
      type: z.string(),
      words: z.string(),
      state: z.enum(['ok', 'degraded', 'fault', 'off']),
      message: z.string(),
      next: timestampSchema.nullable(),
    }),
  ),
  next_run: timestampSchema.nullable().describe('When it next runs, or looks for work.'),
  expect: z.string().nullable().describe('When it must have succeeded, in words.'),
  steps: z.array(z.string()),
  recent: z
    .array(runSummarySchema.pick({ id: true, status: true, cause: true, created: true }))
    .describe('Newest first.'),
});
export const rulePageSchema = z.object({
  rules: z.array(ruleView),
  total: z.number(),
  next: nextCursorSchema,
});
export const dryRunSchema = z.object({
  runs: z.array(runDetailSchema),
  total: z
    .object({ runs: z.number(), files: z.number(), bytes: z.number(), deleted: z.number() })
    .describe('What would be transferred or deleted, also by the runs that are not listed.'),
  plan: z.string().describe('Names the deletions.'),
  notes: z.array(z.string()),
  error: failureSchema.nullable(),
});

async function toRuleView(
  rule: Rule,
  { triggers: runningTriggers, paused, instance, store }: RulesRouteDependencies,
): Promise<z.infer<typeof ruleView>> {
  const { name, description = null, enabled } = rule;
  const statuses = runningTriggers.statuses(name);
  const triggers = triggersOf(rule).map(({ trigger, options }, index) => {
    const status = statuses[index];
    return {
      type: trigger.name,
      words: instance.secrets
        .mask(trigger.describe(options))
        .replace(` ${localPath(dirname(instance.file))}/`, ' ./'),
      state: status ? (status.health?.state ?? 'ok') : ('off' as const),
      message: instance.secrets.mask(status?.health?.message ?? ''),
      next: isoOrNull(status?.next),
    };
  });
  return {
    name,
    group: rule.group ?? null,
    description: description && instance.secrets.mask(description),
    enabled,
    paused: paused.has(name),
    triggers,
    next_run: triggers.flatMap((trigger) => trigger.next ?? []).sort()[0] ?? null,
    expect: rule.expect ? describeExpectation(rule.expect) : null,
    steps: rule.steps.map((step) => step.name ?? step.action),
    recent: (await store.search.page({ rule: name, limit: RECENT_RUNS })).runs,
  };
}

/** Converts dry-run results to an API response. Long lists are truncated, but the totals cover everything. */
export function toDryRunView(
  { runs, notes, error }: DryRunResult,
  daemon: { readonly instance: Pick<Instance, 'secrets'> },
): z.infer<typeof dryRunSchema> {
  const sum = (key: 'file_count' | 'bytes'): number => runs.reduce((total, run) => total + run[key], 0);
  // When a file list is truncated, failures and deletions sort first so that they are still shown.
  const weight = ({ outcome }: { outcome: string }): number =>
    ['unchanged', 'copied', 'moved', 'deleted', 'held', 'failed'].indexOf(outcome);
  const shown = runs
    .toSorted((a, b) => Number(b.error !== null) - Number(a.error !== null))
    .slice(0, DRY_RUN_LIMITS.runs)
    .map((run) => ({
      ...run,
      files:
        run.files.length > DRY_RUN_LIMITS.files
          ? run.files.toSorted((a, b) => weight(b) - weight(a)).slice(0, DRY_RUN_LIMITS.files)
          : run.files,
      log: run.log.filter(({ level }) => level !== 'trace'),
    }));
  return {
    runs: shown,
    total: {
      runs: runs.length,
      files: sum('file_count'),
      bytes: sum('bytes'),
      deleted: runs.flatMap(({ files }) => files).filter(({ outcome }) => outcome === 'deleted').length,
    },
    plan: hashDeletions(runs),
    notes,
    error: error ? daemon.instance.secrets.maskFailure(error) : null,
  };
}

export function addRuleRoutes(api: Api, daemon: RulesRouteDependencies, runService: RunService): void {
  api.get(
    '/rules',
    {
      schema: {
        summary: 'List the rules',
        tags,
        querystring: z.object({
          q: searchSchema,
          ...pagingFields,
          limit: pagingFields.limit.unwrap().default(1000),
        }),
        response: responseSchemas(rulePageSchema),
      },
    },
    async ({ query }) => {
      const { items, ...page } = paginate(
        [...daemon.ruleSet.rules.values()].filter(({ name }) => matchesSearch(name, query.q)),
        query,
      );
      return { rules: await Promise.all(items.map((rule) => toRuleView(rule, daemon))), ...page };
    },
  );

  api.get(
    '/rules/:name',
    { schema: { summary: 'One rule', tags, params, response: responseSchemas(ruleView) } },
    (request) => toRuleView(runService.requireRule(request.params.name), daemon),
  );

  api.post(
    '/rules/:name/runs',
    {
      schema: {
        summary:
          'Run a rule now. One that watches takes what is pending, and if nothing is, its run is skipped',
        tags,
        params,
        // Reject unknown query parameters. Otherwise a request with a made-up parameter such as `?dry_run=true` would
        // start a real run.
        querystring: z.strictObject({}),
        body: z
          .strictObject({ force: z.boolean().default(false).describe('Pass the delete guard.') })
          .nullish(),
        response: { 202: z.object({ id: z.string(), ids: z.array(z.string()) }) },
      },
    },
    async (request, reply) => {
      const ids = await runService.runNow(request.params.name, request.body?.force === true);
      return reply.code(202).send({ id: ids[0], ids });
    },
  );

  api.post(
    '/rules/:name/dry-run',
    {
      schema: {
        summary: 'Show what a rule would do, and change nothing',
        tags,
        params,
        response: responseSchemas(dryRunSchema),
      },
    },
    async (request, reply) =>
      toDryRunView(await runService.dryRun(request.params.name, abortSignalFor(reply)), daemon),
  );

  for (const [verb, summary] of [
    ['pause', "Stop a rule's triggers, and hold its runs that are not under way"],
    ['resume', 'Let a paused rule go on'],
  ])
    api.post(
      `/rules/:name/${verb}`,
      { schema: { summary, tags, params, response: okResponseSchemas } },
      async (request) => {
        await daemon.setPaused(runService.requireRule(request.params.name).name, verb === 'pause');
        return OK;
      },
    );
}
