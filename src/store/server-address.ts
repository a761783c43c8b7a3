import { join } from 'node:path';
import { Document } from './document.js';

export interface Listening {
  /** As this machine reaches it, without a slash at the end. */
  readonly url: string;
  /** As its users reach it, if that differs. */
  readonly publicUrl?: string;
  /** The fingerprint of its TLS certificate. */
  readonly cert?: string;
}

/** Where the server of a data folder listened last. */
export class ServerAddress {
  private readonly document: Document<{ readonly version: number; listening?: Listening }>;

  constructor(dataFolder: string) {
    this.document = new Document(join(dataFolder, 'address.json'), { version: 1 }, { isOwn: true });
  }

  read(): Listening | undefined {
    return this.document.read().listening;
  }

  write(listening: Listening): Promise<void> {
    return this.document.update((data) => (data.listening = listening));
  }
}
