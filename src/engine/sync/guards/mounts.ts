import { stat } from 'node:fs/promises';
import { inParallel } from '../../../async/parallel.js';
import { placeInside, isLocal, parentOf, parentPath, type Place } from '../../place.js';

const deviceOf = ({ path }: Place): Promise<number | undefined> =>
  stat(path).then(
    ({ dev }) => dev,
    () => undefined,
  );

/**
 * Returns those of `folders` that are mount points, meaning that they are on a different file system than their
 * parent. The result includes '' if `root` itself is a mount point. The result is empty for a remote root, because
 * FTP and SFTP listings do not show mount points.
 */
export async function findMountPoints(root: Place, folders: Iterable<string>): Promise<string[]> {
  if (!isLocal(root)) return [];
  const devices = new Map<string, number | undefined>();
  await inParallel(['', ...folders], 16, async (path) => {
    devices.set(path, await deviceOf(placeInside(root, path)));
  });
  const rootParentDevice = await deviceOf(parentOf(root));
  return [...devices]
    .filter(([path, device]) => {
      const parentDevice = path === '' ? rootParentDevice : devices.get(parentPath(path));
      return device !== undefined && parentDevice !== undefined && device !== parentDevice;
    })
    .map(([path]) => path);
}
