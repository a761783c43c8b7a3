import { realpath } from 'node:fs/promises';
import { basename, dirname } from 'node:path';
import type { EngineClient } from '../../engine/engine.js';
import { foldCase, isLocal, joinPath, localPath, pathWithin, type Place } from '../../engine/place.js';
import { TowlineError } from '../../errors/error.js';
import type { RuleSet } from '../../rules/rule.js';
import { SCRATCH_PREFIX, workFolderOf } from '../../store/data-folder.js';
import { defaultKeyFile } from '../../store/documents/vault.js';
import type { Instance } from '../instance.js';

/** Resolves the symbolic links in a path. Trailing parts that do not exist are kept unchanged. */
async function realPathOf(path: string): Promise<string> {
  const parent = dirname(path);
  return realpath(path).then(localPath, async () =>
    parent === path ? path : joinPath(await realPathOf(parent), basename(path)),
  );
}

/**
 * Restricts the dashboard's file browser to the allowed local folders, and blocks access to Towline's own files
 * (the data folder, the rule file and the files that it reads, and the vault key).
 */
export class PathSandbox {
  /** Resolved once, because there may be a secret file for each of a thousand partners. */
  private realInputPaths: Promise<string[]> | undefined;

  constructor(
    private readonly instance: Instance,
    private readonly ruleSet: RuleSet,
  ) {}

  /**
   * Throws if the file browser may not access a local path. Set `isRemoval` if the path will be deleted or renamed.
   * With `isRemoval`, a symbolic link at the end of the path is not followed. Removal is also refused for a
   * top-level browsable folder, and for any folder that contains Towline's own files.
   */
  async assertAllowed(place: Place, isRemoval = false): Promise<void> {
    if (!isLocal(place)) return;
    const { instance, ruleSet } = this;
    const realPath = isRemoval
      ? joinPath(await realPathOf(dirname(place.path)), basename(place.path))
      : await realPathOf(place.path);
    const roots = [
      ...ruleSet.browse,
      ...ruleSet.sites.all.flatMap(({ scheme, root }) => (scheme === 'local' ? root : [])),
    ];
    const protectedPaths = [
      instance.dataFolder,
      localPath(instance.file),
      defaultKeyFile(instance.environment),
      instance.environment.TOWLINE_VAULT_KEY_FILE ?? [],
    ].flat();
    this.realInputPaths ??= Promise.all([...instance.inputPaths].map((path) => realPathOf(localPath(path))));
    const [allowed = [], forbidden = []] = await Promise.all(
      [roots, protectedPaths].map((paths) => Promise.all(paths.map((path) => realPathOf(localPath(path))))),
    );
    if (
      !allowed.some((root) => pathWithin(root, realPath) !== undefined && !(isRemoval && root === realPath))
    )
      throw new TowlineError('forbidden', `${place.path} is not inside a folder that may be browsed`, {
        cure: 'Add its folder under `browse` in the rule file.',
      });
    if (
      [...forbidden, ...(await this.realInputPaths)].some(
        (path) =>
          pathWithin(foldCase(path), foldCase(realPath)) !== undefined ||
          (isRemoval && pathWithin(realPath, path) !== undefined),
      )
    )
      throw new TowlineError('forbidden', `${place.path} is Towline's own, and may hold secrets`, {
        cure: 'The rule file has an editor under Rules.',
      });
  }

  /**
   * Wraps an engine client so that every path is checked at the moment it is used. This also catches symbolic links
   * that are created later or are deep inside a folder.
   */
  wrapClient(engine: EngineClient): EngineClient {
    const withCheck =
      <Rest extends unknown[], T>(work: (place: Place, ...rest: Rest) => Promise<T>, isRemoval = false) =>
      async (place: Place, ...rest: Rest): Promise<T> => (
        await this.assertAllowed(place, isRemoval),
        work(place, ...rest)
      );
    const isStaged = ({ path }: Place): boolean =>
      path.startsWith(workFolderOf(this.instance.dataFolder, SCRATCH_PREFIX));
    return {
      ...engine,
      list: withCheck((folder) => engine.list(folder)),
      walk: withCheck((folder, options) => engine.walk(folder, options)),
      read: (place, entry, consume) =>
        this.assertAllowed(place).then(() => engine.read(place, entry, consume)),
      digest: withCheck((place, entry, length) => engine.digest(place, entry, length)),
      makeFolder: withCheck((folder, options) => engine.makeFolder(folder, options)),
      touch: withCheck((place) => engine.touch(place)),
      chmod: withCheck((place, mode) => engine.chmod(place, mode)),
      remove: withCheck((place, seen) => engine.remove(place, seen), true),
      removeFolder: withCheck((folder) => engine.removeFolder(folder), true),
      rename: withCheck(
        (place, path) =>
          this.assertAllowed({ site: place.site, path }).then(() => engine.rename(place, path)),
        true,
      ),
      call: async (call) => {
        if (call.upload) await this.assertAllowed(call.upload.place);
        return engine.call(call);
      },
      transfer: async (request, record) => {
        if (!isStaged(request.source)) await this.assertAllowed(request.source);
        await this.assertAllowed(request.target);
        return engine.transfer(request, record);
      },
    };
  }
}
