import { parentPath } from '../protocols/paths.js';
import type { CallContext, Entry, Session } from '../protocols/session.js';

/** The lookups in one folder that are waiting for a connection. */
interface Batch {
  readonly paths: string[];
  answers?: Promise<Map<string, Entry | undefined> | undefined>;
}

/**
 * Answers the lookups that wait for a connection together, where a session can (`Session.statMany`). A batch takes
 * no more paths once its request has been sent, so an answer is never older than its question.
 */
export class StatBatches {
  private readonly open = new Map<string, Batch>();

  /** `withSession` waits for a connection. The first lookup of a batch to get one asks for all of them. */
  async stat(
    path: string,
    withSession: (work: (session: Session) => Promise<Entry | undefined>) => Promise<Entry | undefined>,
    caller: CallContext,
  ): Promise<Entry | undefined> {
    const folder = parentPath(path);
    const batch = this.open.get(folder) ?? { paths: [] };
    this.open.set(folder, batch);
    batch.paths.push(path);
    const close = (): void => {
      if (this.open.get(folder) === batch) this.open.delete(folder);
    };
    try {
      return await withSession(async (session) => {
        close();
        // If the shared request fails or is canceled, each lookup makes its own, and gets its own error.
        const answers = await (batch.answers ??= session
          .statMany?.(batch.paths, caller)
          .catch(() => undefined));
        return answers?.has(path) ? answers.get(path) : session.stat(path, caller);
      });
    } finally {
      close();
    }
  }
}
