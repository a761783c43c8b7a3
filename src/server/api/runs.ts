// The routes for reading the run history.
import { Readable } from 'node:stream';
import { setImmediate } from 'node:timers/promises';
import * as z from 'zod';
import { describePlace } from '../../engine/place.js';
import type { RuleSet } from '../../rules/rule.js';
import { canResendOneFile } from '../../runs/retry-or-resend.js';
import { findRuleForRun } from '../../service/runs/ad-hoc-rule.js';
import type { Instance } from '../../service/instance.js';
import { registryOf } from '../../service/registry.js';
import type { RunService } from '../../service/runs/run-service.js';
import { undoStateOf } from '../../service/runs/undo-run.js';
import { FILE_OUTCOMES, RUN_STATUSES } from '../../store/runs/records.js';
import type { RunFilter, RunSearch } from '../../store/runs/run-search.js';
import type { Store } from '../../store/store.js';
import { csvLine } from '../../text/csv.js';
import {
  responseSchemas,
  formatCursor,
  fileRecordSchema,
  timeFilterSchema,
  nextCursorSchema,
  pagingFields,
  runDetailSchema,
  runSummarySchema,
  searchSchema,
  type Api,
} from './schemas.js';

/** The parts of the daemon that this file uses. `ruleSet` changes with each reload, so it is read anew for each request. */
interface Dependencies {
  readonly store: Pick<Store, 'history' | 'search' | 'indexer' | 'syncBaselines'>;
  readonly ruleSet: RuleSet;
  readonly instance: Instance;
}

const FIRST_PAGE_FILES = 100;
const tags = ['runs'];
export const runIdParamsSchema = z.object({ id: z.string() });

const runFilter = z.object({
  rule: z.string().optional(),
  status: z.enum(RUN_STATUSES).optional(),
  since: timeFilterSchema.describe('Created at this time or later.'),
  until: timeFilterSchema.describe('Created before this time.'),
  q: searchSchema.describe("A part of a file's name, in any letter case."),
});

export const runPageSchema = z.object({
  runs: z.array(
    runSummarySchema.extend({ match: fileRecordSchema.pick({ name: true, outcome: true }).optional() }),
  ),
  next: nextCursorSchema,
});
export const filePageSchema = z.object({ files: z.array(fileRecordSchema), next: nextCursorSchema });
export const runSchema = runDetailSchema.extend({
  files_next: nextCursorSchema,
  outcomes: z
    .partialRecord(z.enum(FILE_OUTCOMES), z.number())
    .describe('How many of its files ended in each way.'),
  brought: z
    .object({ count: z.number(), files: z.array(z.string()) })
    .describe("The trigger's files, and the first of them."),
  plan: z.string().nullable().describe('Names the deletions and overwritten edits that wait for approval.'),
  open: z.boolean().describe('Whether it is a failure that nothing has made good.'),
  rule_state: z.enum(['same', 'changed', 'gone']),
  resendable_steps: z.array(z.string()).describe('The steps that can send one of their files again.'),
  undoable: z.boolean().describe('Whether it has changed files that its trash can put back.'),
  undone_by: z.string().nullable().describe('The latest run that has undone it.'),
  repeated_by: z.array(z.object({ id: z.string(), retry: z.boolean() })),
});

async function* streamRunsCsv(runs: RunSearch, filter: Omit<RunFilter, 'limit'>): AsyncIterable<string> {
  // Excel reads a CSV file as UTF-8 only if it starts with a byte-order mark.
  yield `\ufeff${csvLine(['id', 'rule', 'status', 'trigger', 'cause', 'created', 'started', 'finished', 'attempts', 'files', 'bytes', 'error_code', 'error', 'note'])}`;
  for (let cursor: number | null | undefined; cursor !== null; await setImmediate()) {
    const page = await runs.page({ ...filter, cursor, limit: 500 });
    yield page.runs
      .map((run) =>
        csvLine([
          run.id,
          run.rule,
          run.status,
          run.trigger,
          run.cause,
          run.created,
          run.started,
          run.finished,
          run.attempt,
          run.file_count,
          run.bytes,
          run.error?.code,
          run.error?.message,
          run.note,
        ]),
      )
      .join('');
    cursor = page.next;
  }
}

export function addRunRoutes(api: Api, daemon: Dependencies, runService: RunService): void {
  const { history, search: runs, indexer } = daemon.store;

  api.get(
    '/runs',
    {
      schema: {
        summary: 'List runs, newest first',
        tags,
        querystring: runFilter.extend(pagingFields),
        response: responseSchemas(runPageSchema),
      },
    },
    async ({ query }) => {
      const page = await runs.page({ ...query, search: query.q });
      return { runs: page.runs, next: formatCursor(page.next) };
    },
  );

  api.get(
    '/runs.csv',
    { schema: { summary: 'All runs that fit a filter, for a spreadsheet', tags, querystring: runFilter } },
    ({ query }, reply) =>
      reply
        .type('text/csv; charset=utf-8')
        .header('content-disposition', 'attachment; filename="towline-runs.csv"')
        .send(Readable.from(streamRunsCsv(runs, { ...query, search: query.q }))),
  );

  api.get(
    '/runs/:id',
    {
      schema: {
        summary: `One run, with its first ${FIRST_PAGE_FILES} files`,
        tags,
        params: runIdParamsSchema,
        querystring: z.object({
          transcript: z
            .stringbool()
            .default(true)
            .describe('False leaves the protocol transcript out of the log.'),
        }),
        response: responseSchemas(runSchema),
      },
    },
    async ({ params: { id }, query }) => {
      if ((await history.summary(id))?.status === 'failed') await indexer.catchUp();
      const { run, facts } = await runService.requireRun(id);
      const {
        event: { files: triggerFiles = [] },
        definition,
        plan,
        isOpen,
        version,
        repeatedBy,
      } = facts;
      const { files, next: nextCursor } = await history.files(id, { limit: FIRST_PAGE_FILES });
      const { sites } = daemon.ruleSet;
      const rule = findRuleForRun(daemon.instance, daemon.ruleSet, run.rule, facts.event);
      const shown = triggerFiles.slice(0, 5).map(({ site: siteId, path, relative }) => {
        const site = sites.byId(siteId);
        return site ? describePlace({ site, path }) : relative;
      });
      return {
        ...run,
        steps: await history.steps(id),
        files,
        log: (await history.log(id)).filter(({ level }) => query.transcript || level !== 'trace'),
        definition,
        files_next: formatCursor(nextCursor),
        outcomes: await history.countOutcomes(id),
        brought: { count: triggerFiles.length, files: shown },
        plan,
        open: isOpen,
        rule_state: !rule
          ? ('gone' as const)
          : rule.version === version
            ? ('same' as const)
            : ('changed' as const),
        resendable_steps:
          rule?.version === version
            ? rule.steps
                .filter((step) => canResendOneFile(step, registryOf(rule).actions))
                .map((step) => step.id)
            : [],
        ...(await undoStateOf(daemon.store, run)),
        repeated_by: repeatedBy.map((other) => ({ id: other.id, retry: other.isRetry })),
      };
    },
  );

  api.get(
    '/runs/:id/files',
    {
      schema: {
        summary: 'The files of a run',
        tags,
        params: runIdParamsSchema,
        querystring: z.object({
          q: searchSchema,
          outcome: z.enum(FILE_OUTCOMES).optional(),
          ...pagingFields,
        }),
        response: responseSchemas(filePageSchema),
      },
    },
    async ({ params: { id }, query }) => {
      if (!(await history.summary(id))) await runService.requireRun(id);
      const page = await history.files(id, { ...query, search: query.q });
      return { files: page.files, next: formatCursor(page.next) };
    },
  );
}
