import type { PartialFile, PartialJournal } from '../engine/engine.js';

/**
 * How long a transfer must run before a data folder is created to record its partial file. Shorter transfers are
 * not worth resuming.
 */
const CREATE_DELAY_MS = 1500;

type JournalOpener = () => Promise<PartialJournal | undefined>;

/**
 * Records partially transferred files so that transfers can resume, but avoids creating a data folder just for that
 * purpose. If the store (the database in the data folder) exists, the records go there. Otherwise the store is
 * created only when a resumable transfer runs for `CREATE_DELAY_MS` or is left unfinished.
 */
export class LazyJournal implements PartialJournal {
  private readonly unsaved = new Map<string, PartialFile>();
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly openExisting: JournalOpener,
    private readonly create: JournalOpener,
  ) {}

  async take(...request: Parameters<PartialJournal['take']>): Promise<PartialFile | undefined> {
    return (await this.openExisting())?.take(...request);
  }

  async save(partial: PartialFile, shouldRelease?: boolean): Promise<void> {
    const journal = await this.openExisting();
    if (journal) return journal.save(partial, shouldRelease);
    if (!partial.resumable) return;
    this.unsaved.set(partial.id, partial);
    // The parts in an object store are invisible, but are paid for until someone removes them.
    if (partial.uploadId !== undefined) return this.flush();
    this.timer ??= setTimeout(() => void this.flush(), CREATE_DELAY_MS).unref();
  }

  async forget(partial: PartialFile): Promise<void> {
    this.unsaved.delete(partial.id);
    await (await this.openExisting())?.forget(partial);
  }

  async listUnowned(): ReturnType<PartialJournal['listUnowned']> {
    return (await this.openExisting())?.listUnowned() ?? [];
  }

  /**
   * Creates the store if needed and saves the buffered entries. Failures are ignored, so that a copy started in a
   * read-only folder works without a journal.
   */
  async flush(): Promise<void> {
    clearTimeout(this.timer);
    this.timer = undefined;
    if (this.unsaved.size === 0) return;
    const journal = await this.create();
    const saves = [...this.unsaved.values()].map(async (partial) => journal?.save(partial));
    this.unsaved.clear();
    await Promise.allSettled(saves);
  }
}
