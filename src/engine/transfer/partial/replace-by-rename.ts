// Puts a complete file that is already on the server in the place of another, by renames alone.
import { describePlace, type Place } from '../../place.js';
import type { PoolClient } from '../../pools/pool-client.js';
import type { CallContext, Session } from '../../protocols/session.js';
import { TowlineError } from '../../../errors/error.js';
import { catchRefusal } from './probes.js';

/** Says which file gets which name. All paths are on the site of `file`. */
export interface Replacement {
  readonly file: Place;
  readonly size: number | undefined;
  /** The path that `file` gets. */
  readonly to: string;
  /** An unused path for the file that is now at `to`, in case the server does not rename onto an existing file. */
  readonly aside: string;
  /** If set, the file that is now at `to` is first renamed to this unused path, and stays there. */
  readonly keepOldAt?: string;
}

async function renameOver(session: Session, replacement: Replacement, caller: CallContext): Promise<void> {
  const { file, size, to, aside } = replacement;
  const refusal = await catchRefusal(session.rename(file.path, to, caller, size));
  if (!refusal) return;
  const [existing, incoming] = [await session.stat(to, caller), await session.stat(file.path, caller)];
  // Windows servers and plain SFTP refuse to rename onto an existing file, so move the old file aside first.
  if (!incoming || existing?.type !== 'file') throw refusal;
  if (await catchRefusal(session.rename(to, aside, caller, existing.size))) throw refusal;
  await renameOrRestore(session, replacement, aside, caller);
  if (await catchRefusal(session.remove(aside, caller)))
    caller.warn(`The replaced file could not be deleted, and remains as ${aside}.`);
}

/** Renames the new file to the name that has just been freed. If that is refused, the old file gets its name back. */
async function renameOrRestore(
  session: Session,
  { file, size, to }: Replacement,
  oldPath: string,
  caller: CallContext,
): Promise<void> {
  const refusal = await catchRefusal(session.rename(file.path, to, caller, size));
  if (!refusal) return;
  await session.rename(oldPath, to, caller);
  throw refusal;
}

/**
 * Renames a file to its final name, and retries if the connection breaks. Resolves with false, having changed
 * nothing, if the server refuses to rename the old file to `keepOldAt`.
 */
export function replaceByRename(poolClient: PoolClient, replacement: Replacement): Promise<boolean> {
  const { file, to, keepOldAt } = replacement;
  const { caller } = poolClient;
  let tries = 0;
  const attempt = async (session: Session): Promise<boolean> => {
    // The reply to an earlier try may have been lost, so ask how far that try got.
    const isRetry = tries++ > 0;
    const isNameFree = isRetry && !(await session.stat(to, caller));
    if (isRetry && !(await session.stat(file.path, caller))) {
      if (!isNameFree) return true;
      throw new TowlineError('not-found', `Cannot rename ${describePlace(file)}: it does not exist`);
    }
    if (keepOldAt === undefined || isNameFree) await renameOver(session, replacement, caller);
    else if (await catchRefusal(session.rename(to, keepOldAt, caller))) return false;
    else await renameOrRestore(session, replacement, keepOldAt, caller);
    return true;
  };
  // The name is missing between two renames. With `relay`, FTP sends no other file's commands in that time.
  const load = keepOldAt === undefined ? 'small' : 'relay';
  return poolClient.withRetry(file.site, () => poolClient.use(file.site, load, attempt));
}

/** Gives a file a second name. Resolves with false if the site has no hard links, or refuses this one. */
export function tryHardLink(poolClient: PoolClient, file: Place, path: string): Promise<boolean> {
  const { caller } = poolClient;
  return poolClient.withRetry(file.site, () =>
    poolClient.use(file.site, 'query', async (session) => {
      const linking = session.hardLink?.(file.path, path, caller);
      return linking !== undefined && !(await catchRefusal(linking));
    }),
  );
}
