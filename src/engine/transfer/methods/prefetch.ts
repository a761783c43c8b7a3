// A connection to an object store carries one request at a time, so for a small file it would spend much of its time
// waiting for the local disk. Such a file passes through memory instead, and the connection is only taken for its request.
import { isLocal, type Place } from '../../place.js';
import type { PoolClient } from '../../pools/pool-client.js';
import type { LoadKind, ReadableSession } from '../../protocols/session.js';
import { loadFor } from '../sizes.js';
import type { CopyContext } from './copy-context.js';

export function shouldPrefetch({ request, entry, throttles }: CopyContext): boolean {
  const { source, target, verify } = request;
  const isWithStore = isLocal(source) ? target.site.s3 : isLocal(target) && source.site.s3;
  return (
    Boolean(isWithStore) &&
    loadFor(entry.size ?? Infinity) === 'small' &&
    verify !== 'hash' &&
    throttles.every(({ limit }) => limit === Infinity)
  );
}

/** A request whose content is in memory waits for nothing else, so it counts as a query. */
export const loadOfPrefetch = (end: Place): LoadKind => (isLocal(end) ? 'small' : 'query');

/** Reads the source into memory, and returns what stands in for it. Returns undefined if it has grown. */
export function prefetch(
  poolClient: PoolClient,
  { request: { source }, entry, can }: CopyContext,
): Promise<ReadableSession | undefined> {
  const { caller } = poolClient;
  return poolClient.use(source.site, loadOfPrefetch(source), async (from) => {
    let content = Buffer.alloc(0);
    for await (const chunk of from.read(source.path, { start: 0, expected: entry }, caller)) {
      content = Buffer.concat([content, chunk]);
      if (content.length > (entry.size ?? 0)) return undefined;
    }
    const after = can.from.versionedReads ? entry : await from.stat(source.path, caller);
    return {
      stat: () => Promise.resolve(after),
      async *read(_path, { start, end }) {
        yield await Promise.resolve(content.subarray(start, end));
      },
    };
  });
}
