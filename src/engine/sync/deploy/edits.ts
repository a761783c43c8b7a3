// `on_edit`: finds the files that someone else has changed at the destination, before a sync overwrites them.
import { createHash } from 'node:crypto';
import { inParallel } from '../../../async/parallel.js';
import { formatCount } from '../../../text/format.js';
import type { EngineClient } from '../../engine.js';
import { formatVersion, isSameVersion } from '../../file-version.js';
import { describePlace, foldCase, parentPath, placeInside } from '../../place.js';
import { unreadableIfRefused, type ComparedFile } from '../compare-files.js';
import { HeldError } from '../guards/delete-guards.js';
import type { MatchedSides } from '../match.js';
import type { SyncResult } from '../results.js';
import type { Side, SideEntry, SyncRequest } from '../sides.js';
import type { Manifest } from './manifest.js';

const EDITED = 'it was changed at the destination';
const ADDED = 'it was added at the destination';
const UNKNOWN = 'it may have been changed at the destination';

/** A file that the sync would replace or delete, and that is not as a sync left it. */
export type EditedFile = ComparedFile & { readonly destination: SideEntry; readonly edit: string };

/** What the search for edits needs. `hasRecords` is false if nothing is known of an earlier sync. */
interface EditSearch {
  readonly engine: EngineClient;
  readonly request: SyncRequest;
  readonly manifest: Manifest | undefined;
  readonly hasRecords: boolean;
}

/** Looks at a file whose size or time has changed at the destination, and returns it with `edit` set if its content has. */
async function examine(
  { engine, request, manifest }: EditSearch,
  file: ComparedFile,
  found: SideEntry,
  hasRecords: boolean,
): Promise<ComparedFile> {
  const { known, source } = file;
  const digests = { ...file.digests };
  const digestOf = async (side: Side, { path, entry }: SideEntry): Promise<string> => {
    const read = (): Promise<string> => engine.digest(placeInside(request.roots[side], path), entry);
    return (digests[side] ??= await (side === 'source' ? read() : read().catch(unreadableIfRefused)));
  };
  const hasSizeOf = (other?: { size?: number }): boolean =>
    other !== undefined && other.size === found.entry.size;
  const next = manifest?.entries.get(file.key)?.next;
  // An interrupted sync may have sent the file without recording it.
  if (
    source &&
    hasSizeOf(source.entry) &&
    (await digestOf('source', source)) === (await digestOf('destination', found))
  )
    return { ...file, equal: true, digest: digests.source, digests };
  const isAsRecorded =
    known?.digest === undefined
      ? known !== undefined &&
        isSameVersion(known.destination, found.entry) &&
        !isFirstSeenFresh(known.destination)
      : hasSizeOf(known.destination) && (await digestOf('destination', found)) === known.digest;
  if (isAsRecorded || (next && (await digestOf('destination', found)) === next))
    return { ...file, changed: { ...file.changed, destination: false }, digests };
  // An approval is for this content. A further edit within the same second may keep the size and time.
  if (known && request.onEdit === 'hold') await digestOf('destination', found);
  return { ...file, digests, edit: known ? EDITED : hasRecords ? ADDED : UNKNOWN };
}

/** True if an edit could have left the recorded size and time as they are. A `doubtUntil` of 0 only asks for a comparison. */
const isFirstSeenFresh = ({ doubtUntil = 0 }: { doubtUntil?: number }): boolean => doubtUntil > 0;

/** Sets `edit` on each file that the sync would replace or delete although it is not as a sync left it. */
export async function markEdits(search: EditSearch, matched: MatchedSides): Promise<MatchedSides> {
  const files = [...matched.files];
  // After a change of `ignore_case`, a file's record is under another key. That does not make the file an added one.
  const respelled = new Set(matched.staleKeys.map(foldCase));
  await inParallel(files.entries(), 128, async ([index, file]) => {
    const { source, destination, equal, changed } = file;
    if (destination && !equal && changed.destination && (source || search.request.mode === 'mirror'))
      files[index] = await examine(
        search,
        file,
        destination,
        search.hasRecords && !respelled.has(foldCase(file.key)),
      );
  });
  return { ...matched, files };
}

export const editsOf = ({ files }: MatchedSides): EditedFile[] =>
  files.filter((file): file is EditedFile => file.edit !== undefined);

/** Returns the edits that `on_edit: keep` leaves alone. Without records, a person has to decide what they are. */
export const editsToKeep = ({ onEdit }: SyncRequest, matched: MatchedSides): EditedFile[] =>
  onEdit === 'keep' ? editsOf(matched).filter(({ edit }) => edit !== UNKNOWN) : [];

/** Takes files out of a comparison, so that the plan leaves them and their folders alone. */
export function withoutFiles(matched: MatchedSides, kept: readonly ComparedFile[]): MatchedSides {
  if (kept.length === 0) return matched;
  const keys = new Set(kept.map(({ key }) => key));
  const destination = new Set([...matched.occupiedFolders.destination, ...[...keys].map(parentPath)]);
  return {
    ...matched,
    files: matched.files.filter(({ key }) => !keys.has(key)),
    occupiedFolders: { ...matched.occupiedFolders, destination },
  };
}

export function keptResultOf({ roots }: SyncRequest, { source, destination, edit }: EditedFile): SyncResult {
  const place = placeInside(roots.destination, destination.path);
  const result = { outcome: 'kept', reason: edit, bytes: 0 } as const;
  return source
    ? {
        ...result,
        place: placeInside(roots.source, source.path),
        relative: source.path,
        entry: source.entry,
        target: place,
      }
    : { ...result, place, relative: destination.path, entry: destination.entry };
}

/** Names the first files, as in "web:a, web:b, web:c and 4 more". */
export function listEdits({ roots }: SyncRequest, edits: readonly EditedFile[]): string {
  const names = edits
    .slice(0, 3)
    .map(({ destination }) => describePlace(placeInside(roots.destination, destination.path)));
  return names.join(', ') + (edits.length > names.length ? ` and ${edits.length - names.length} more` : '');
}

/**
 * Returns the error that asks a person whether the edits may be overwritten, or `guard` if there are none. If the
 * plan's deletions need approval too (`guard`), one approval covers both. It holds only for these versions of the
 * files, so a further edit asks again.
 */
export function holdForEdits(
  request: SyncRequest,
  edits: readonly EditedFile[],
  guard: HeldError | undefined,
): HeldError | undefined {
  if (edits.length === 0 || (guard && guard.deletionsHash === undefined)) return guard;
  const hash = edits.reduce(
    (all, { destination: { path, entry }, digests }) =>
      all.update(`${path} ${formatVersion(entry)} ${entry.version ?? ''} ${digests?.destination ?? ''}\n`),
    createHash('sha256').update(guard?.deletionsHash ?? ''),
  );
  const [count, names] = [formatCount(edits.length, 'file'), listEdits(request, edits)];
  const finding = edits.every(({ edit }) => edit === UNKNOWN)
    ? `There is no record of an earlier sync, so \`on_edit\` cannot tell whether someone has changed ${count} that the sync would replace or delete: ${names}`
    : `Since the last sync, someone has changed or added ${count} that the sync would replace or delete: ${names}`;
  return new HeldError(
    {
      code: 'edit-guard',
      message: `${finding}. ${guard?.message ?? 'Nothing was changed'}`,
      cure: '--dry-run lists them all. Copy what you want to keep into the source, or exclude it. To overwrite the rest, pass --force.',
    },
    hash.digest('hex'),
  );
}
