import { existsSync } from 'node:fs';
import { join } from 'node:path';
import type { Quirk, Quirks } from '../engine/engine.js';
import { origin, type Site } from '../engine/place.js';
import { Document } from './document.js';

/** A passing fault can look like a quirk, and servers get upgraded, so each is tried again after a day. */
const REMEMBERED_MS = 24 * 3_600_000;

interface QuirkDocument {
  readonly version: number;
  /** When each quirk of each server was seen. */
  readonly servers: Record<string, Partial<Record<Quirk, string>>>;
}

/** What servers turned out not to do. Only a cache: losing it costs one failed try. */
export class ServerQuirks {
  private readonly document: Document<QuirkDocument>;
  private servers: QuirkDocument['servers'] | undefined;
  private saving: Promise<unknown> = Promise.resolve();

  constructor(private readonly dataFolder: string) {
    this.document = new Document(
      join(dataFolder, 'servers.json'),
      { version: 1, servers: {} },
      { isOwn: true },
    );
  }

  of(site: Site): Quirks {
    const server = origin(site);
    const seen = (this.load()[server] ??= {});
    const has = (quirk: Quirk): boolean =>
      seen[quirk] !== undefined && Date.now() - Date.parse(seen[quirk]) < REMEMBERED_MS;
    const add = (quirk: Quirk): void => {
      if (has(quirk)) return;
      seen[quirk] = new Date().toISOString();
      if (!existsSync(this.dataFolder)) return;
      const save = (): Promise<void> =>
        this.document.update(({ servers }) => (servers[server] = { ...servers[server], ...seen }));
      this.saving = this.saving.then(save).catch(() => undefined);
    };
    return { has, add };
  }

  async saved(): Promise<void> {
    await this.saving;
  }

  private load(): QuirkDocument['servers'] {
    try {
      return (this.servers ??= this.document.read().servers);
    } catch {
      return (this.servers = {});
    }
  }
}
