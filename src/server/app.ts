import { fastify, type FastifyInstance } from 'fastify';
import { TowlineError } from '../errors/error.js';
import { fromSystem, systemCode } from '../errors/system.js';
import type { Service } from '../service/service.js';
import { hostPodcasts } from './hosted-podcasts.js';

export function buildApp(service: Service): FastifyInstance {
  const app = fastify({ forceCloseConnections: true });
  // Open to anyone, so it gives counts and no names. It is 200 while degraded: a restart would mend nothing.
  app.get('/healthz', () => service.health);
  hostPodcasts(
    app,
    service,
    ({ protocol, host }) => `${protocol}://${/^[\w.:[\]-]+$/.test(host) ? host : 'localhost'}`,
  );
  return app;
}

/** Resolves with the address. */
export async function listen(app: FastifyInstance, host: string, port: number): Promise<string> {
  try {
    return await app.listen({ host, port });
  } catch (error) {
    const doing = `listen on ${host}:${port}`;
    const message =
      systemCode(error) === 'EADDRINUSE'
        ? `Cannot ${doing}: another program has that port`
        : fromSystem(error, doing).message;
    throw new TowlineError('io-error', message, { cure: 'Choose another with --host and --port.' });
  }
}
