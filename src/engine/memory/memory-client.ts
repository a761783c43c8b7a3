// An engine client that works on `MemoryFiles`. It lists folders and chooses destinations with the engine's own code,
// and has no way to reach a disk or a server.
import { TowlineError } from '../../errors/error.js';
import type { EngineClient } from '../engine-client.js';
import { describePlace, placeKey, type CallContext, type Site } from '../place.js';
import type { PoolClient } from '../pools/pool-client.js';
import { DEFAULT_CAPABILITIES } from '../protocols/capabilities.js';
import type { Session } from '../protocols/session.js';
import { chooseDestination } from '../transfer/destination.js';
import type { TransferRequest, TransferResult } from '../transfer/request.js';
import { listFolder, walk } from '../walk.js';
import type { MemoryFiles } from './memory-files.js';

/** Returns the part of a `PoolClient` that `walk` and `chooseDestination` use. */
function createPoolClient(files: MemoryFiles, caller: CallContext): PoolClient {
  const sessionOn = (site: Site): Pick<Session, 'list' | 'realPath'> => ({
    list: (path) =>
      files.stat({ site, path })?.type === 'directory'
        ? Promise.resolve({ entries: files.list({ site, path }), gaps: [] })
        : Promise.reject(
            new TowlineError('not-found', `Cannot list ${describePlace({ site, path })}: it does not exist`),
          ),
    realPath: (path) => Promise.resolve(path),
  });
  const client: Pick<PoolClient, 'caller' | 'use' | 'withRetry' | 'stat' | 'capabilities'> = {
    caller,
    use: (site, _load, work) => work(sessionOn(site) as Session),
    withRetry: (_site, attempt) => attempt(),
    stat: (place) => Promise.resolve(files.stat(place)),
    // Without offsets, nothing is read to see whether a transfer can be resumed.
    capabilities: () => Promise.resolve({ ...DEFAULT_CAPABILITIES, readOffset: false }),
  };
  return client as PoolClient;
}

/** Creates a client for dry runs. Its transfers change `files`, so that later steps find what earlier ones sent. */
export function createMemoryClient(files: MemoryFiles, caller: CallContext): EngineClient {
  const poolClient = createPoolClient(files, caller);
  const reserved = new Set<string>();

  async function transfer(request: TransferRequest): Promise<TransferResult> {
    const { source, entry, move } = request;
    // The files in memory all have the same size and time, but they stand for files with different content.
    const { place, verdict, reason } = await chooseDestination(
      poolClient,
      { ...request, changed: true },
      entry,
      (numbered) => reserved.size < reserved.add(placeKey(numbered)).size,
    );
    const result = { reason, target: place, entry, bytes: 0 };
    if (verdict === 'same' || verdict === 'skip')
      return { ...result, outcome: verdict === 'same' ? 'unchanged' : 'kept' };
    if (move) files.remove(source);
    files.add(place, entry);
    return { ...result, outcome: move ? 'moved' : 'copied' };
  }

  const supported: Partial<EngineClient> = {
    caller,
    stat: (place) => poolClient.stat(place),
    list: (folder) => listFolder(poolClient, folder),
    walk: (folder, options) => walk(poolClient, folder, options),
    transfer: async (request, record) => {
      const result = await transfer(request);
      await record?.(result);
      return result;
    },
    withPlannedFiles: (_entries, work) => work(),
    realPlace: (folder) => Promise.resolve(folder),
    capabilities: (site) => poolClient.capabilities(site),
    hasSavedCopy: () => false,
    findHalfWrittenFiles: () => Promise.resolve(new Set()),
    warmUp: () => undefined,
    logIn: () => Promise.resolve(),
  };
  // Every other operation is refused, including those that the engine gains later.
  const refuse = (operation: string) => (): Promise<never> =>
    Promise.reject(
      new TowlineError('unsupported', `This cannot be tried without real files and servers (${operation})`, {
        cure: 'Use `towline run --dry-run`.',
      }),
    );
  return new Proxy(supported, {
    get: (target, key): unknown =>
      Reflect.get(target, key) ?? (typeof key === 'string' && key !== 'then' ? refuse(key) : undefined),
  }) as EngineClient;
}
