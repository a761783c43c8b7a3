// The routes for managed sites (those stored in the data folder instead of the rule file), and for trusted host keys
// and certificates.
import { parse, stringify } from 'yaml';
import * as z from 'zod';
import { hostAndPort, type CallContext } from '../../engine/place.js';
import { configError } from '../../rules/config-error.js';
import type { RuleSet } from '../../rules/rule.js';
import { isRecord } from '../../rules/yaml/yaml-source.js';
import type { Instance } from '../../service/instance.js';
import { SiteService } from '../../service/sites/site-service.js';
import { buildSiteSettings } from '../../site-import/import-result.js';
import { MAX_SITE_FILE_BYTES } from '../../site-import/read-site-file.js';
import {
  loginKeysOf,
  splitSiteSettings,
  siteVersionOf,
  type ManagedSite,
} from '../../store/documents/managed-sites.js';
import {
  responseSchemas,
  okResponseSchemas,
  failureSchema,
  nextCursorSchema,
  OK,
  paginate,
  pagingFields,
  searchSchema,
  abortSignalFor,
  timestampSchema,
  type Api,
} from './schemas.js';

/** The parts of the daemon that this file uses. `ruleSet` changes with each reload, so it is read anew for each request. */
interface Dependencies {
  reload(): Promise<void>;
  readonly instance: Instance;
  readonly ruleSet: RuleSet;
  createCallContext(siteFields?: Record<string, string>): CallContext;
}

const tags = ['sites'];
const params = z.object({ name: z.string() });

const identity = z.object({
  kind: z.enum(['host-key', 'certificate']),
  host: z.string(),
  port: z.number(),
  fingerprint: z.string(),
  detail: z.string(),
});

export const sitePageSchema = z.object({
  sites: z.array(
    z.object({
      name: z.string(),
      group: z.string(),
      notes: z.string(),
      url: z.string(),
      managed: z.boolean(),
      fault: failureSchema.nullable(),
    }),
  ),
  total: z.number(),
  next: nextCursorSchema,
});

const siteFields = {
  name: z.string(),
  url: z.string().describe('Its path is the remote folder.'),
  group: z.string().max(200).default(''),
  notes: z.string().max(20_000).default(''),
  local: z.string().default(''),
  bookmarks: z
    .array(z.object({ name: z.string(), remote: z.string(), local: z.string().optional() }))
    .default([]),
  settings: z.string().default('').describe('Any other keys of a site, as YAML.'),
};

export const siteSchema = z.object({ ...siteFields, has_password: z.boolean(), version: z.string() });
const siteBody = z.object({
  ...siteFields,
  password: z
    .string()
    .optional()
    .describe('For S3, the `secret_key`. Left out, it stays as it is. Empty, it is removed.'),
  version: z.string().optional().describe('As it was read. A site that has changed since is not replaced.'),
});

export const siteTestSchema = z.object({
  stages: z.array(
    z.object({
      stage: z.string(),
      state: z.enum(['ok', 'warning', 'failed']),
      detail: z.string(),
      duration: z.number(),
      error: failureSchema.nullable(),
      identity: identity.extend({ changed: z.boolean() }).nullable(),
    }),
  ),
});

export const trustListSchema = z.object({
  identities: z.array(identity.extend({ accepted: timestampSchema })),
});

function siteFromBody(
  { url, password, settings, ...rest }: Omit<z.infer<typeof siteBody>, 'version'>,
  before?: ManagedSite,
): ManagedSite {
  let others: unknown;
  try {
    others = settings.trim() === '' ? {} : parse(settings, { schema: 'failsafe' });
  } catch {
    // Discard the YAML parser's error, because it quotes the line, which may contain a password. The check below
    // reports the problem.
  }
  if (!isRecord(others))
    throw configError('The settings are not a YAML map', 'Write one on each line, such as "mode: active".');
  const passwordKey = loginKeysOf(url).password;
  // A server's password is not an S3 key's secret, so it is not kept when a site changes from one to the other.
  const keepsPassword =
    !/:\/\/[^/]*:[^/]*@/.test(url) && loginKeysOf(before?.settings.url).password === passwordKey;
  const existingPassword = before && keepsPassword ? splitSiteSettings(before).password : undefined;
  return {
    ...rest,
    settings: {
      url: url.trim(),
      ...(password === undefined
        ? existingPassword && { [passwordKey]: existingPassword }
        : buildSiteSettings({ [passwordKey]: password })),
      ...others,
    },
  };
}

function addImportExportRoutes(api: Api, daemon: Dependencies, siteService: SiteService): void {
  api.removeAllContentTypeParsers();
  api.addContentTypeParser('*', { parseAs: 'buffer' }, (_request, body, parsed) => parsed(null, body));
  api.post(
    '/sites.import',
    {
      bodyLimit: MAX_SITE_FILE_BYTES,
      schema: {
        summary: "Take in the sites of another program's file, or of a backup, which is the body",
        tags,
        response: responseSchemas(z.object({ added: z.number(), remarks: z.array(z.string()) })),
      },
    },
    async ({ body }) => {
      const bytes = Buffer.isBuffer(body) ? body : Buffer.alloc(0);
      const { added, remarks } = await (bytes.includes('"towline_sites"')
        ? siteService.restore(bytes)
        : siteService.import(bytes));
      await daemon.reload();
      return { added: added.length, remarks };
    },
  );
  api.get(
    '/sites.csv',
    { schema: { summary: 'The managed sites as CSV, without passwords', tags } },
    async (_request, reply) =>
      reply
        .type('text/csv; charset=utf-8')
        .header('content-disposition', 'attachment; filename="sites.csv"')
        .send((await import('../../site-import/csv.js')).writeSitesCsv(siteService.exportSites(false))),
  );
}

function addTrustRoutes(api: Api, { instance }: Dependencies): void {
  api.get(
    '/trusted',
    {
      schema: {
        summary: 'The host keys and certificates that were accepted',
        tags,
        response: responseSchemas(trustListSchema),
      },
    },
    () => ({ identities: instance.trusted.all() }),
  );
  api.post(
    '/trusted',
    {
      schema: {
        summary: 'Accept one that a test has shown',
        tags,
        body: identity,
        response: okResponseSchemas,
      },
    },
    async ({ body }) => {
      await instance.trusted.accept(body);
      return OK;
    },
  );
  api.delete(
    '/trusted',
    {
      schema: {
        summary: 'Forget one',
        tags,
        querystring: z.object({ host: z.string(), port: z.coerce.number() }),
        response: okResponseSchemas,
      },
    },
    async ({ query }) => {
      await instance.trusted.forget((known) => hostAndPort(known) === hostAndPort(query));
      return OK;
    },
  );
}

export function addSiteRoutes(api: Api, daemon: Dependencies): void {
  const siteService = new SiteService(daemon.instance, () => daemon.ruleSet);
  const reloadAfter = async (change: Promise<void>): Promise<typeof OK> => {
    await change;
    await daemon.reload();
    return OK;
  };
  addTrustRoutes(api, daemon);
  void api.register((scope, _options, registered) => {
    addImportExportRoutes(scope.withTypeProvider(), daemon, siteService);
    registered();
  });
  api.get(
    '/sites',
    {
      schema: {
        summary: 'List the sites',
        tags,
        querystring: z.object({ q: searchSchema, ...pagingFields }),
        response: responseSchemas(sitePageSchema),
      },
    },
    ({ query }) => {
      const { items, ...page } = paginate(siteService.listSummaries(query.q), query);
      return { sites: items, ...page };
    },
  );
  api.post(
    '/sites',
    { schema: { summary: 'Add a managed site', tags, body: siteBody, response: okResponseSchemas } },
    ({ body }) => reloadAfter(siteService.save(siteFromBody(body))),
  );
  api.get(
    '/sites/:name',
    { schema: { summary: 'One managed site', tags, params, response: responseSchemas(siteSchema) } },
    (request) => {
      const site = siteService.find(request.params.name);
      const { name, group = '', notes = '', local = '', bookmarks = [] } = site;
      const { url, password, others } = splitSiteSettings(site);
      const settings =
        Object.keys(others).length === 0 ? '' : stringify(others, { schema: 'failsafe', lineWidth: 0 });
      return {
        name,
        group,
        notes,
        local,
        bookmarks: [...bookmarks],
        url,
        settings,
        has_password: password !== undefined,
        version: siteVersionOf(site),
      };
    },
  );
  api.put(
    '/sites/:name',
    {
      schema: { summary: 'Change a managed site', tags, params, body: siteBody, response: okResponseSchemas },
    },
    ({ params: { name }, body }) =>
      reloadAfter(siteService.save(siteFromBody(body, siteService.find(name)), name, body.version)),
  );
  api.delete(
    '/sites/:name',
    {
      schema: {
        summary: 'Remove a managed site that no rule uses',
        tags,
        params,
        response: okResponseSchemas,
      },
    },
    (request) => reloadAfter(siteService.remove(request.params.name)),
  );
  api.post(
    '/sites/:name/copy',
    { schema: { summary: 'Copy a managed site', tags, params, body: params, response: okResponseSchemas } },
    (request) =>
      reloadAfter(siteService.save({ ...siteService.find(request.params.name), name: request.body.name })),
  );
  api.post(
    '/sites/:name/test',
    {
      schema: {
        summary:
          'Try a site stage by stage. With `write`, also try a small file and remember what the server allows',
        tags,
        params,
        querystring: z.object({ write: z.stringbool().optional() }),
        response: responseSchemas(siteTestSchema),
      },
    },
    async (request, reply) => ({
      stages: await siteService.test(
        request.params.name,
        {
          ...daemon.createCallContext({ site: request.params.name }),
          signal: abortSignalFor(reply),
        },
        request.query.write,
      ),
    }),
  );
}
