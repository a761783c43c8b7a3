import { sleep } from '../../async/abort.js';
import { hasCode, TowlineError } from '../../errors/error.js';
import { formatDuration } from '../../text/format.js';
import type { CallContext } from './session.js';

const FIRST_WAIT_MS = 100;
const LONGEST_WAIT_MS = 10_000;
const TOTAL_WAIT_MS = 120_000;

/**
 * Calls `work` again for as long as the server answers that it gets too many requests. Such answers are a normal
 * part of working with an object store, so they do not count against the site's `retry`. After two minutes of
 * waiting, the error becomes an ordinary `server-busy`.
 */
export async function waitOutThrottling<T>(work: () => Promise<T>, caller: CallContext): Promise<T> {
  for (let refusals = 0, waited = 0; ; refusals++) {
    try {
      return await work();
    } catch (thrown) {
      if (!hasCode(thrown, 'throttled')) throw thrown;
      const { message, cure, retryAfter } = thrown as TowlineError;
      // The random part keeps transfers that were refused together from coming back together.
      const backoff = Math.min(FIRST_WAIT_MS * 2 ** refusals, LONGEST_WAIT_MS) * (0.5 + Math.random());
      const wait = Math.max(backoff, retryAfter ?? 0);
      if ((waited += wait) > TOTAL_WAIT_MS)
        throw new TowlineError('server-busy', message, { cure, retryAfter });
      (wait < 1000 ? caller.trace : caller.inform)(
        `${message}. Waiting ${formatDuration(Math.round(wait))}.`,
      );
      await sleep(wait, caller.signal);
    }
  }
}
