import { DEFAULT_MAX_DELETE, syncFolders } from '#dist/actions/sync/sync-folders.js';
import { UNTRACKED_DELIVERIES } from '#dist/deliveries/step-deliveries.js';
import { Filter } from '#dist/engine/filter.js';
import { rigWith } from './rig.js';

/** The options of a sync that a test does not set. */
export const SYNC_DEFAULTS = {
  mode: 'mirror',
  compare: 'time',
  conflict: 'both',
  recursive: true,
  links: 'ignore',
  verify: 'size',
  maxDelete: DEFAULT_MAX_DELETE,
};

/** Two folders, and a sync of them in this process. It resolves with what it did, as "copied a". */
export async function pairOf(scene, kindOrFolder = scene.folder('other'), first) {
  const stage = await rigWith(scene, kindOrFolder);
  const { rig, there } = stage;
  const here = first ? rig.place(first) : stage.here;
  const sync = async ({
    down,
    force,
    filter,
    touched,
    engine = rig.client,
    baselines = rig.instance.syncBaselines,
    dryRun = false,
    ...options
  } = {}) => {
    const results = [];
    const [source, destination] = (down ? [there, here] : [here, there]).map((place) => ({
      resolveSource: () => ({ place }),
    }));
    const report = async ({ outcome, file }) =>
      results.push(`${outcome} ${file.relative}${file.entry.type === 'directory' ? '/' : ''}`);
    const context = {
      run: 'test',
      files: [],
      deliveries: UNTRACKED_DELIVERIES,
      changes: touched && { folder: here.path, paths: touched },
      engine,
      dryRun,
      report,
      syncBaselines: baselines,
      dataFolder: rig.instance.dataFolder,
      approves: () => force === true,
      describe: () => undefined,
    };
    await syncFolders(
      { ...SYNC_DEFAULTS, ...options, locations: { source, destination }, filter: new Filter(filter) },
      context,
    );
    return results.sort();
  };
  return { ...stage, sync };
}

export const numbered = (amount, prefix = 'f') =>
  Object.fromEntries(Array.from({ length: amount }, (_, index) => [`${prefix}${index}`, String(index)]));
