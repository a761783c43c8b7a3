// The manifest lists the content hash of each file at the destination, so that a sync needs no data folder.
import { TowlineError, unlessRefused } from '../../../errors/error.js';
import type { EngineClient } from '../../engine.js';
import { ASIDE_SUFFIX, MANIFEST_NAME } from '../../filter.js';
import {
  baseName,
  describePlace,
  foldCase,
  joinPath,
  parentPath,
  placeInside,
  type Entry,
  type Place,
} from '../../place.js';
import { targetOfHiddenName } from '../../transfer/partial/partial-names.js';
import type { BaselineVersion } from '../baseline.js';
import { displacedBy, stepsOf, type SyncPlan } from '../plan.js';
import { formatNameTimestamp } from '../trash/trash-folder.js';
import {
  folderNameIn,
  hasOptionalFields,
  isRecord,
  readDocument,
  writeDocument,
} from './server-documents.js';

const FORMAT = 1;

/**
 * What the manifest says of one file. `hash` is trusted only while the server lists the file with this size, time
 * and ETag. An entry with `next` alone is for a file that did not exist yet.
 */
export interface ManifestEntry extends Partial<BaselineVersion> {
  readonly hash?: string;
  /**
   * Set while a sync is replacing the file: the hash of the new content, or '' if that is not known. After a kill,
   * the file may have either content.
   */
  readonly next?: string;
}

const ENTRY_FIELDS = {
  size: 'number',
  modified: 'number',
  precision: 'number',
  version: 'string',
  doubtUntil: 'number',
  hash: 'string',
  next: 'string',
} as const;

/** Returns the entry for a file. Its fields are always in one order, so that equal entries have equal text. */
function toEntry({
  size,
  modified,
  precision,
  version,
  doubtUntil,
  hash,
  next,
}: ManifestEntry): ManifestEntry {
  return {
    size,
    modified,
    precision: precision === 1000 ? undefined : precision,
    version,
    doubtUntil,
    hash,
    next,
  };
}

/** The manifest of one destination, as it was read and as the sync changes it. */
export class Manifest {
  readonly entries = new Map<string, ManifestEntry>();
  /** True if a manifest of this folder was found. */
  wasFound = false;
  /** True once the manifest on the server says that a sync is under way. */
  isAnnounced = false;
  /** The keys of the files that an interrupted sync was replacing. */
  private readonly interrupted = new Set<string>();
  /** The file on the server, as it was last seen. */
  private stored: Entry | null = null;
  private storedText: string | undefined;
  private isForeignFile = false;
  private readonly folder: string;

  constructor(
    private readonly engine: EngineClient,
    readonly place: Place,
    destination: Place,
  ) {
    this.folder = folderNameIn(place, destination);
  }

  /** Reads the manifest. If it is missing, damaged or another folder's, it has no entries afterwards. */
  async read(): Promise<void> {
    const { engine, place } = this;
    this.stored = (await engine.stat(place)) ?? null;
    if (!this.stored) return;
    if (this.stored.type === 'directory')
      throw new TowlineError(
        'in-the-way',
        `The manifest cannot be ${describePlace(place)}: that is a folder`,
        {
          cure: 'Name a file, such as manifest.json in that folder.',
        },
      );
    const value = await readDocument(engine, place, this.stored);
    const isManifest = isRecord(value) && value.towline_manifest === FORMAT;
    const files = isManifest && isRecord(value.files) ? Object.entries(value.files) : undefined;
    const isIntact = files?.every(([, entry]) => hasOptionalFields(entry, ENTRY_FIELDS)) === true;
    this.isForeignFile = !isManifest && baseName(place.path) !== MANIFEST_NAME;
    if (!isManifest || !isIntact || value.folder !== this.folder) {
      const problem = isIntact ? 'describes another folder' : 'is damaged, or is not a manifest';
      return engine.caller.warn(`${describePlace(place)} ${problem}, so the files are compared by content.`);
    }
    for (const [key, entry] of files as [string, ManifestEntry][]) {
      this.entries.set(key, toEntry(entry));
      if (entry.next !== undefined) this.interrupted.add(key);
    }
    this.wasFound = true;
    this.storedText = this.format();
  }

  /** True if the last sync that changed anything did not finish. */
  get wasInterrupted(): boolean {
    return this.interrupted.size > 0;
  }

  set(key: string, entry: ManifestEntry): void {
    this.entries.set(key, toEntry(entry));
  }

  /**
   * Writes which files a plan is about to change. Without this, a kill could leave a new file under an entry that
   * still fits its size and time, or one that `on_edit` would take for somebody's edit.
   */
  async announce(plan: SyncPlan): Promise<void> {
    const steps = stepsOf(plan).filter((step) => step.kind === 'copy' || step.kind === 'delete');
    for (const step of steps) {
      const hash = 'previous' in step ? step.previous?.digest : undefined;
      const next = step.kind === 'copy' ? (step.digest ?? '') : '';
      this.set(step.key, { ...displacedBy(step)?.entry, hash, next });
    }
    if (steps.length === 0) return;
    if (!(await this.write()))
      throw new TowlineError(
        'destination-changed',
        `${describePlace(this.place)} has just changed, so another sync is probably writing to this folder`,
      );
    this.isAnnounced = true;
    this.stored = (await this.engine.stat(this.place)) ?? null;
  }

  /** Writes the manifest if it has changed. */
  async save(): Promise<void> {
    if (await this.write()) return;
    // Another sync has written to the folder meanwhile, so no entry can be trusted without reading its file.
    for (const [key, entry] of this.entries) this.set(key, { ...entry, doubtUntil: 0 });
    await writeDocument(this.engine, this.place, this.format());
    this.engine.caller.warn(
      `Another sync changed ${describePlace(this.place)} at the same time, so the folder may have files of both. Sync again.`,
    );
  }

  /**
   * Removes the partial files that an interrupted sync has left, which no journal knows if that sync ran on another
   * machine. `paths` are the files in `root` that the scan left out. Call this once the sync has succeeded.
   */
  async removePartialFiles(root: Place, paths: readonly string[]): Promise<void> {
    const interrupted = new Set([...this.interrupted].map(foldCase));
    for (const path of paths) {
      const name = targetOfHiddenName(baseName(path));
      if (name === undefined) continue;
      const target = joinPath(parentPath(path), name);
      if (interrupted.has(foldCase(target)) || placeInside(root, target).path === this.place.path)
        await unlessRefused(this.engine.remove(placeInside(root, path)));
    }
  }

  /** Resolves with false if someone else has changed the file since it was last seen. */
  private async write(): Promise<boolean> {
    const { engine, place } = this;
    const text = this.format();
    if (text === this.storedText) return true;
    if (this.isForeignFile && this.stored) {
      const path = `${place.path}.${formatNameTimestamp(Date.now())}${ASIDE_SUFFIX}`;
      const request = { source: place, entry: this.stored, target: { ...place, path } };
      await engine.transfer({ ...request, overwrite: 'rename', verify: 'size' });
      engine.caller.warn(`What was in ${describePlace(place)} is kept as ${describePlace(request.target)}.`);
      this.isForeignFile = false;
    }
    const isWritten = await writeDocument(engine, place, text, this.stored);
    if (isWritten) this.storedText = text;
    return isWritten;
  }

  /** Formats the manifest with one line for each file, so that people and `diff` can read it. */
  private format(): string {
    const lines = [...this.entries]
      .sort(([a], [b]) => (a < b ? -1 : 1))
      .map(([key, entry]) => `${JSON.stringify(key)}:${JSON.stringify(entry)}`);
    return `{"towline_manifest":${FORMAT},"folder":${JSON.stringify(this.folder)},"files":{\n${lines.join(',\n')}\n}}\n`;
  }
}
