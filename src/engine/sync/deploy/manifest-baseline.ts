import {
  Baseline,
  FOLDER_KEY_SUFFIX,
  withUnknownTime,
  type BaselineFile,
  type BaselineRecords,
} from '../baseline.js';
import type { Manifest } from './manifest.js';

/**
 * A baseline whose files are those of a manifest. The data folder's records are kept up to date too, but another
 * machine may have synced since they were written. They stand in only for a manifest that is missing.
 */
export class ManifestBaseline extends Baseline {
  constructor(
    destinationIndex: 0 | 1,
    records: BaselineRecords,
    private readonly manifest: Manifest,
    /** A local source is always hashed, because a checkout or a build can give any content any time. */
    private readonly isSourceLocal: boolean,
  ) {
    super(destinationIndex, records);
  }

  /** Reads the manifest, and returns all records. */
  override async load(): Promise<Map<string, string>> {
    const { manifest } = this;
    const [stored] = await Promise.all([super.load(), manifest.read()]);
    const records = new Map<string, string>();
    for (const [key, record] of stored) {
      if (key.endsWith(FOLDER_KEY_SUFFIX)) records.set(key, record);
      else if (!manifest.wasFound) {
        const { destination, digest } = this.parseRecord(record);
        manifest.set(key, { ...destination, hash: digest, doubtUntil: 0 });
      }
    }
    for (const [key, { hash, next, precision = 1000, ...version }] of manifest.entries) {
      if (version.size === undefined && hash === undefined) continue;
      const record = this.isSourceLocal ? undefined : stored.get(key);
      const local = record === undefined ? undefined : this.parseRecord(record);
      const source =
        local && hash !== undefined && local.digest === hash ? local.source : withUnknownTime(version);
      const destination = { ...version, precision, doubtUntil: next === undefined ? version.doubtUntil : 0 };
      records.set(key, this.formatRecord({ source, destination, digest: hash }));
    }
    return records;
  }

  override saveFiles(files: readonly (readonly [key: string, known: BaselineFile])[]): Promise<void> {
    for (const [key, { destination, digest }] of files)
      this.manifest.set(key, { ...destination, hash: digest });
    return super.saveFiles(files);
  }

  override forget(keys: readonly string[]): Promise<void> {
    for (const key of keys) this.manifest.entries.delete(key);
    return super.forget(keys);
  }
}
