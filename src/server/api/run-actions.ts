// The routes that act on one run: retry, resend, undo, cancel, approve, reject and dismiss.
import * as z from 'zod';
import type { Instance } from '../../service/instance.js';
import type { RunService } from '../../service/runs/run-service.js';
import type { Store } from '../../store/store.js';
import { dryRunSchema, toDryRunView } from './rules.js';
import { runIdParamsSchema as params } from './runs.js';
import { abortSignalFor, responseSchemas, okResponseSchemas, OK, type Api } from './schemas.js';

/** The parts of the daemon that this file uses. */
interface Dependencies {
  readonly store: Pick<Store, 'indexer' | 'stats'>;
  readonly instance: Pick<Instance, 'secrets'>;
}

const tags = ['runs'];

export function addRunActionRoutes(api: Api, daemon: Dependencies, runService: RunService): void {
  const { store } = daemon;
  const response = responseSchemas(params);

  api.post(
    '/runs/:id/retry',
    {
      schema: {
        summary: 'Do what a failed or canceled run left undone, or end the wait of a waiting one',
        tags,
        params,
        response,
      },
    },
    async (request) => ({ id: await runService.retry(request.params.id) }),
  );

  api.post(
    '/runs/:id/resend',
    {
      schema: {
        summary: "Send the trigger's files again, or one file of one step",
        tags,
        params,
        body: z
          .strictObject({ file: z.object({ step: z.string(), source: z.string() }).optional() })
          .nullish(),
        response,
      },
    },
    async (request) => ({ id: await runService.resend(request.params.id, request.body?.file) }),
  );

  const undoBody = z
    .strictObject({
      force: z
        .boolean()
        .default(false)
        .describe('Also if the trash lacks some files, or the copies may be the only ones.'),
    })
    .nullish();

  api.post(
    '/runs/:id/undo',
    {
      schema: {
        summary:
          "Put back what the run's syncs replaced or deleted, and remove what they added. Gives the new run",
        tags,
        params,
        body: undoBody,
        response,
      },
    },
    async (request) => ({ id: await runService.undo(request.params.id, request.body?.force === true) }),
  );

  api.post(
    '/runs/:id/undo/dry-run',
    {
      schema: {
        summary: 'Show what an undo would do',
        tags,
        params,
        body: undoBody,
        response: responseSchemas(dryRunSchema),
      },
    },
    async ({ params: { id }, body }, reply) =>
      toDryRunView(await runService.dryRunUndo(id, body?.force === true, abortSignalFor(reply)), daemon),
  );

  api.post(
    '/runs/:id/cancel',
    {
      schema: {
        summary: 'Cancel a run. Its files are not offered again until they change',
        tags,
        params,
        response: okResponseSchemas,
      },
    },
    async (request) => {
      await runService.cancel(request.params.id);
      return OK;
    },
  );

  api.post(
    '/runs/:id/approve',
    {
      schema: {
        summary: 'Let a held run go on with its deletions, and overwrite the edits that it found',
        tags,
        params,
        body: z
          .strictObject({
            plan: z
              .string()
              .optional()
              .describe("The run's `plan`. If it has another by now, nothing is approved."),
          })
          .nullish(),
        response: okResponseSchemas,
      },
    },
    async (request) => {
      await runService.approveOrReject(request.params.id, true, request.body?.plan);
      return OK;
    },
  );

  api.post(
    '/runs/:id/reject',
    { schema: { summary: 'Cancel a held run', tags, params, response: okResponseSchemas } },
    async (request) => {
      await runService.approveOrReject(request.params.id, false);
      return OK;
    },
  );

  api.post(
    '/runs/:id/dismiss',
    {
      schema: {
        summary: 'Take a failure off the overview',
        tags,
        params,
        body: z
          .strictObject({
            alike: z
              .boolean()
              .default(false)
              .describe("Also the rule's earlier failures with the same code."),
          })
          .nullish(),
        response: okResponseSchemas,
      },
    },
    async ({ params: { id }, body }) => {
      await runService.requireRun(id);
      await store.indexer.catchUp();
      await store.stats.dismiss(id, body?.alike === true);
      return OK;
    },
  );
}
