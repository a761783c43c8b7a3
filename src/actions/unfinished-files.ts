// Detects source files that are still being written. A file must be complete before a rule removes it, because any
// data that is written afterwards would be lost.
import { realpath } from 'node:fs/promises';
import { sleep } from '../async/abort.js';
import { inParallel } from '../async/parallel.js';
import { isSameVersion } from '../engine/file-version.js';
import { findFilesOpenForWriting } from '../engine/open-by-others.js';
import { baseName, describePlace, isLocal } from '../engine/place.js';
import { DEFAULT_REMOTE_SETTLE, isSettledByTimestamp } from '../engine/unfinished-file-hints.js';
import type { FlowFile } from '../rules/templates/variables.js';
import { formatCount, formatDuration } from '../text/format.js';
import type { StepContext } from './action.js';

/** Finds the local files that a process has open for writing, and maps each file to a description of that process. */
export async function findWriters(files: readonly FlowFile[]): Promise<Map<FlowFile, string>> {
  const local = files.filter(({ place, entry }) => isLocal(place) && entry.type === 'file');
  if (local.length === 0) return new Map();
  const folders = new Map<string, Promise<string>>();
  const realPathOf = async ({ place: { path } }: FlowFile): Promise<string> => {
    const folder = path.slice(0, -baseName(path).length);
    if (!folders.has(folder))
      folders.set(
        folder,
        realpath(folder).catch(() => folder),
      );
    return `${await folders.get(folder)}/${baseName(path)}`;
  };
  const paths = await Promise.all(local.map(realPathOf));
  const writers = await findFilesOpenForWriting(new Set(paths));
  return new Map(
    local.flatMap((file, index) =>
      writers.has(paths[index] ?? '') ? [[file, writers.get(paths[index] ?? '') ?? '']] : [],
    ),
  );
}

/**
 * Waits until `settle` milliseconds have passed since the remote files were listed, and resolves with the files
 * that have changed or disappeared in that time.
 */
async function findStillChanging(
  files: readonly FlowFile[],
  settle: number,
  context: StepContext,
): Promise<FlowFile[]> {
  const { engine, deliveries, dryRun } = context;
  const recent: FlowFile[] = [];
  await inParallel(files, 512, async (file) => {
    if (!isSettledByTimestamp(file, settle) && !(await deliveries.isOwnCopy(file))) recent.push(file);
  });
  const seenAt = recent.reduce(
    (latest, { origins }) => Math.max(latest, origins?.[0]?.source.seenAt ?? Date.now()),
    0,
  );
  const wait = Math.min(seenAt + settle - Date.now(), settle);
  if (wait <= 0) return [];
  engine.caller.inform(
    `${dryRun ? 'Would wait' : 'Waiting'} ${formatDuration(wait)} to see that ${formatCount(recent.length, 'file')} ` +
      `on the server ${recent.length === 1 ? 'is' : 'are'} no longer being written (\`settle\`).`,
  );
  if (dryRun) return [];
  await sleep(wait, engine.caller.signal);
  const changed: FlowFile[] = [];
  await inParallel(recent, 128, async (file) => {
    const current = await engine.stat(file.place);
    if (!current || !isSameVersion(file.entry, current)) changed.push(file);
  });
  return changed;
}

/**
 * Holds back files that may still be being written, if the rule is going to remove them. Returns the remaining
 * files. The files that are held back stay pending, and are tried again later.
 */
export async function filterFinished(
  files: FlowFile[],
  settle: number | undefined,
  context: StepContext,
): Promise<FlowFile[]> {
  const { deliveries, engine } = context;
  if (context.namesOnly) return files;
  const toRemove = files.filter((file) => file.entry.type === 'file' && deliveries.needsSettling(file));
  const unfinished = new Set<FlowFile>();
  for (const [file, writer] of await findWriters(toRemove)) {
    unfinished.add(file);
    engine.caller.inform(`${describePlace(file.place)} waits: ${writer} has it open for writing.`);
    deliveries.postpone(file, `${writer} has it open for writing`);
  }
  // An object appears whole, so it needs no time to settle unless the rule asks for that.
  const remote = toRemove.filter(({ place }) => !isLocal(place) && (!place.site.s3 || settle !== undefined));
  for (const file of await findStillChanging(remote, settle ?? DEFAULT_REMOTE_SETTLE, context)) {
    unfinished.add(file);
    engine.caller.inform(`${describePlace(file.place)} waits: it is still being written.`);
    await deliveries.recordChanged(file);
  }
  return unfinished.size === 0 ? files : files.filter((file) => !unfinished.has(file));
}
