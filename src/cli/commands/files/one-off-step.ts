import type { StepContext } from '../../../actions/action.js';
import { Filter, TRASH_NAME } from '../../../engine/filter.js';
import { describePlace, joinPath, LOCAL_SITE } from '../../../engine/place.js';
import type { StoredChanges, StoredPlace } from '../../../engine/sync/trash/change-record.js';
import type { LinkMode } from '../../../engine/walk.js';
import { toTowlineError, type TowlineError } from '../../../errors/error.js';
import type { SiteRegistry } from '../../../rules/sites/site-registry.js';
import { describeFile } from '../../../runs/describe-file.js';
import { toFileRecord } from '../../../runs/progress/recorder.js';
import { createStandaloneStepContext } from '../../../service/runs/single-step.js';
import type { FileOutcome, FileRecord } from '../../../store/runs/records.js';
import { formatCount, formatBytes, formatDuration, quoteShellWord } from '../../../text/format.js';
import { EXIT, type CommandContext } from '../../command.js';
import type { OneOffSetup, SiteFlags } from './one-off-setup.js';

/** The flags that select which files a one-off command works on. */
export interface FilterFlags {
  readonly include?: string[];
  readonly exclude?: string[];
  readonly ignoreCase?: boolean;
  readonly links: LinkMode;
}

export function filterFromFlags({ include, exclude, ignoreCase }: FilterFlags): Filter {
  return new Filter({ include, exclude, ignoreCase });
}

/** Returns the command that undoes these changes, also on a machine that has another data folder. */
function undoCommandFor(
  { run, root, trash, manifest }: StoredChanges,
  sites: SiteRegistry,
  flags: Partial<SiteFlags>,
): string {
  const quote = ({ site, path }: StoredPlace): string =>
    quoteShellWord(describePlace({ site: sites.byId(site) ?? LOCAL_SITE, path }));
  const isDefaultTrash = trash.site === root.site && trash.path === joinPath(root.path, TRASH_NAME);
  const { key, knownHosts, hostKey, ca, endpoint, region } = flags;
  const connection = { key, 'known-hosts': knownHosts, 'host-key': hostKey, ca, endpoint, region };
  return [
    `towline undo ${run} ${quote(root)}`,
    ...(isDefaultTrash ? [] : [`--trash-to ${quote(trash)}`]),
    ...(manifest && manifest.site !== root.site ? [`--manifest ${quote(manifest)}`] : []),
    ...Object.entries(connection).flatMap(([name, value]) =>
      value ? `--${name} ${quoteShellWord(value)}` : [],
    ),
  ].join(' ');
}

/** Runs an action outside any rule, prints the results for its files, and resolves with the exit code. */
export async function runOneOffStep(
  {
    instance,
    terminal,
    flags,
  }: CommandContext<SiteFlags & { readonly dryRun?: boolean; readonly force?: boolean }>,
  { engine, sites }: OneOffSetup,
  /**
   * Performs the action. If the action does not report unchanged files one by one, it may resolve with their count.
   */
  work: (step: StepContext) => Promise<unknown>,
): Promise<number> {
  const dryRun = flags.dryRun === true;
  const started = performance.now();
  const files: FileRecord[] = [];
  const counts: Partial<Record<FileOutcome, number>> = {};
  let bytes = 0;
  const step: StepContext = {
    ...createStandaloneStepContext(instance, engine, sites),
    dryRun,
    approves: () => flags.force === true,
    report: (report) => {
      const record = toFileRecord('do.1', report, instance.secrets);
      if (report.file.entry.type !== 'directory') counts[record.outcome] = (counts[record.outcome] ?? 0) + 1;
      bytes += dryRun && record.outcome === 'copied' ? (record.size ?? 0) : record.bytes;
      if (flags.json) files.push(record);
      const isNotable =
        record.outcome === 'kept' ||
        (record.error && !report.error?.wholeSite && record.error.code !== 'interrupted');
      if (dryRun || flags.verbose || isNotable) terminal.print(describeFile(record, dryRun));
      return Promise.resolve();
    },
  };

  let error: TowlineError | undefined;
  try {
    const unchanged = await terminal.withProgress(instance.engine.queue, () => work(step));
    if (typeof unchanged === 'number' && unchanged > 0) counts.unchanged = unchanged;
    if (!dryRun) await instance.engine.removeAbandonedPartials((id) => sites.byId(id), engine.caller);
  } catch (thrown) {
    error = toTowlineError(thrown);
  }
  const { copied = 0, ...others } = counts;
  const rest = Object.entries(others)
    .map(([outcome, amount]) => `, ${amount} ${dryRun && outcome === 'deleted' ? 'to delete' : outcome}`)
    .join('');
  const took = dryRun ? '' : ` in ${formatDuration(performance.now() - started)}`;
  if (!error || copied > 0)
    terminal.print(
      `${dryRun ? 'Would copy' : 'Copied'} ${formatCount(copied, 'file')} (${formatBytes(bytes)})${took}${rest}.`,
    );
  // If the data folder cannot be read, `error` says so already.
  const undoable = dryRun ? [] : await instance.syncBaselines.changes.find({ run: step.run }).catch(() => []);
  for (const command of new Set(undoable.map((changes) => undoCommandFor(changes, sites, flags))))
    terminal.print(`To undo this: ${command}`);
  if (error) terminal.printError(error);
  terminal.printJson({
    status: error ? 'failed' : 'succeeded',
    dry_run: dryRun,
    ...(undoable.length > 0 && { run: step.run }),
    counts: { copied, ...others },
    bytes,
    files,
    error: error ? instance.secrets.maskFailure(error) : null,
  });
  return error ? EXIT.failed : EXIT.ok;
}
