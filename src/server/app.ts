import cookies from '@fastify/cookie';
import helmet from '@fastify/helmet';
import rateLimit from '@fastify/rate-limit';
import { fastify, type FastifyInstance, type FastifyServerOptions } from 'fastify';
import { serializerCompiler, validatorCompiler, type ZodTypeProvider } from 'fastify-type-provider-zod';
import { TowlineError } from '../errors/error.js';
import { fromSystemError, systemErrorCode } from '../errors/system.js';
import type { Daemon } from '../service/daemon.js';
import type { ApiTokens } from '../store/documents/tokens.js';
import { addApiRoutes, registerOpenApi } from './api/api.js';
import { Credentials } from './credentials.js';
import { serveDashboard } from './dashboard-pages.js';
import { addErrorHandlers } from './error-responses.js';
import { hostPodcasts } from './hosted-podcasts.js';
import { serveMetrics } from './metrics.js';
import { OriginPolicy, type HostOptions } from './origin-policy.js';
import { addSignInRoutes } from './sign-in.js';
import { addWebhookRoutes, WEBHOOK_ROUTE } from './webhook-routes.js';

/** The HTTP server's configuration: its host names, API tokens and TLS certificate. */
export interface ServerSettings extends HostOptions {
  readonly tokens: ApiTokens;
  readonly tls?: { readonly cert: Buffer; readonly key: Buffer };
}

function unusedCompiler(): never {
  throw new Error('A route has a schema that Zod does not compile');
}

/** Builds the HTTP server with the API, dashboard, webhooks and hosted podcasts. It does not start listening. */
export async function buildApp(
  daemon: Daemon,
  { tokens, tls, ...hostOptions }: ServerSettings,
): Promise<FastifyInstance> {
  const originPolicy = new OriginPolicy(hostOptions, daemon);
  const options: FastifyServerOptions = {
    forceCloseConnections: true,
    routerOptions: { maxParamLength: 1000 },
    rewriteUrl: ({ url = '/' }) => originPolicy.stripPathPrefix(url),
    // Behind a local proxy, rate-limit by the forwarded client address. Otherwise one client's failed sign-ins would
    // lock out everyone who uses the proxy.
    trustProxy: hostOptions.publicUrl !== undefined && 'loopback',
    ...(tls && { https: tls }),
    // Zod compiles every schema. Without these, Fastify would still load its own compilers, which slows the start.
    schemaController: {
      compilersFactory: { buildValidator: unusedCompiler, buildSerializer: unusedCompiler },
    },
  };
  const app = fastify(options).withTypeProvider<ZodTypeProvider>();
  app.setValidatorCompiler(validatorCompiler).setSerializerCompiler(serializerCompiler);
  addErrorHandlers(app, daemon);
  await app.register(helmet, {
    contentSecurityPolicy: {
      useDefaults: false,
      directives: { defaultSrc: ["'none'"], frameAncestors: ["'none'"] },
    },
    // The Strict-Transport-Security and Origin-Agent-Cluster headers would also affect other applications on the same
    // host name, so the administrator decides whether to add them.
    strictTransportSecurity: false,
    originAgentCluster: false,
  });
  await app.register(cookies);
  await app.register(rateLimit, { global: false });
  await registerOpenApi(app);
  app.addHook('onRequest', (request, _reply, done) => {
    if (request.routeOptions.url !== WEBHOOK_ROUTE) originPolicy.assertAllowedHost(request);
    done();
  });

  // The health check needs no token, so it returns only counts and no names. It returns 200 even when the status is
  // "degraded", because restarting the server would not fix that.
  app.get(
    '/healthz',
    { schema: { summary: 'Whether all is well', tags: ['server'], security: [] } },
    () => daemon.health,
  );
  if (hostOptions.publicUrl)
    app.get('/add-slash', { schema: { hide: true } }, (_request, reply) =>
      reply.redirect(`${hostOptions.publicUrl}/`),
    );
  hostPodcasts(app, daemon, (request) => originPolicy.addressOf(request));
  serveDashboard(app);
  await addWebhookRoutes(app, daemon);
  const authenticate = addSignInRoutes(
    app,
    new Credentials(tokens),
    originPolicy,
    daemon.instance.dataFolder,
  );
  await app.register(async (authenticatedScope) => {
    authenticatedScope.addHook('onRequest', async (request, reply) => {
      void reply.header('cache-control', 'no-store');
      await authenticate(request);
    });
    serveMetrics(authenticatedScope, daemon);
    await authenticatedScope.register(
      (api, _options, done) => {
        addApiRoutes(api.withTypeProvider(), daemon, originPolicy, tokens.key);
        done();
      },
      { prefix: '/api/v1' },
    );
  });
  return app;
}

/** Starts listening, and resolves with the server's URL. */
export async function listen(app: FastifyInstance, host: string, port: number): Promise<string> {
  try {
    return await app.listen({ host, port });
  } catch (error) {
    const operation = `listen on ${host}:${port}`;
    const message =
      systemErrorCode(error) === 'EADDRINUSE'
        ? `Cannot ${operation}: another program has that port`
        : fromSystemError(error, operation).message;
    throw new TowlineError('io-error', message, { cure: 'Choose another with --host and --port.' });
  }
}
