import { relative, sep } from 'node:path';

/** What makes the documents and locks of a data folder those of a whole cluster. Each is named by its path in the folder. */
export interface Sharing {
  /** Brings the folder's copies of the documents up to date. */
  pull(): Promise<void>;
  push(name: string, text: string): Promise<void>;
  exclusively<T>(name: string, signal: AbortSignal, work: () => Promise<T>): Promise<T>;
}

const sharedFolders = new Map<string, Sharing>();

/** Returns the way to end it. */
export function shareDataFolder(dataFolder: string, sharing: Sharing): () => void {
  sharedFolders.set(dataFolder, sharing);
  return () => void sharedFolders.delete(dataFolder);
}

export function sharingOf(path: string): { sharing: Sharing; name: string } | undefined {
  for (const [folder, sharing] of sharedFolders) {
    const name = relative(folder, path).replaceAll(sep, '/');
    if (!name.startsWith('..')) return { sharing, name };
  }
  return undefined;
}
