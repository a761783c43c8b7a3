// Makes a write depend on what the destination holds, so that no other program's object is overwritten.
import { hasCode, TowlineError, unlessRefused } from '../../../errors/error.js';
import type { CallContext, FileAttributes } from '../session.js';
import type { S3Api } from './api.js';
import { answerOf } from './errors.js';
import { quoteEtag, unquoteEtag } from './keys.js';
import { headObject } from './lookup.js';

/** The conditional headers of a write, as parameters of the SDK's commands. */
export interface WriteCondition {
  readonly IfNoneMatch?: string;
  readonly IfMatch?: string;
}

const changedError = (path: string): TowlineError =>
  new TowlineError('fallback', `${path} changed during the transfer; deciding again`);

/** Throws a `fallback` error unless the destination is still as `replaces` says. */
export async function assertUnchanged(
  api: S3Api,
  path: string,
  { replaces }: FileAttributes,
  caller: CallContext,
): Promise<void> {
  const current = replaces === undefined ? undefined : await unlessRefused(headObject(api, path, caller));
  if (current && unquoteEtag(current.ETag) !== replaces) throw changedError(path);
}

/**
 * Calls `write` with the headers that have the store check `replaces` as it writes. If the store has no such
 * headers, the destination is looked at just before.
 */
export async function writeIfUnchanged<T>(
  api: S3Api,
  path: string,
  attributes: FileAttributes,
  write: (condition: WriteCondition) => Promise<T>,
  caller: CallContext,
): Promise<T> {
  const { replaces } = attributes;
  const isUnconditional =
    api.quirks.has('no-conditional-writes') || (replaces !== null && api.quirks.has('no-if-match'));
  if (replaces === undefined || isUnconditional) {
    await assertUnchanged(api, path, attributes, caller);
    return write({});
  }
  try {
    return await write(replaces === null ? { IfNoneMatch: '*' } : { IfMatch: quoteEtag(replaces) });
  } catch (error) {
    const answer = answerOf(error);
    if (answer?.status === 412 || answer?.name === 'NoSuchKey') throw changedError(path);
    // On AWS, If-Match also needs the right to read the object.
    const mayLackRight = replaces !== null && hasCode(error, 'permission-denied');
    if (!mayLackRight && !hasCode(error, 'unsupported')) throw error;
    api.quirks.add(mayLackRight ? 'no-if-match' : 'no-conditional-writes');
    throw new TowlineError('fallback', 'The store refuses conditional writes. Trying without');
  }
}
