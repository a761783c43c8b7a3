import { setImmediate as nextTurn } from 'node:timers/promises';
import type { CallContext, Session, SessionOptions } from '../session.js';
import type { Site } from '../site.js';
import { S3Connection } from './connection.js';

/** Finds the site's credentials. S3 has no login, so a wrong key shows only at the first request. */
export async function connectS3(site: Site, options: SessionOptions, caller: CallContext): Promise<Session> {
  const connection = new S3Connection(site, options);
  try {
    // Loading the SDK takes longer than most round trips, so the connection is begun first.
    connection.connectEarly();
    await nextTurn();
    const [{ S3Api }, { S3Session }] = await Promise.all([import('./api.js'), import('./session.js')]);
    const api = new S3Api(site, options, connection);
    await api.loadCredentials(caller);
    return new S3Session(api);
  } catch (error) {
    connection.destroy();
    throw error;
  }
}
