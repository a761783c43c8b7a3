// Deploys as from CI: each from a checkout that has just been written, with no data folder.
import { noise, removeTree } from '../test/support/files.js';
import { towline } from './contenders.js';
import { demandSame, repeated, timed } from './measure.js';

const PER_FOLDER = 20;

/** Two levels of folders, and a page for every four other files. */
function nameOf(index) {
  const folder = Math.floor(index / PER_FOLDER);
  return `d${Math.floor(folder / 10)}/e${folder % 10}/f${index}.${index % 5 === 0 ? 'html' : 'css'}`;
}

/** Returns a function that times a deploy in which the first `changed` files have new content. */
async function deployer(scene, kind, amount, flags) {
  const remote = await scene.remote(kind, { far: true });
  const target = { url: `${remote.url}/html` };
  const state = `--manifest ${remote.url}/deploys/manifest.json${flags.includes('--trash') ? ` --trash-to ${remote.url}/deploys` : ''}`;
  let deploys = 0;
  const deploy = async (changed) => {
    removeTree(scene.folder('job').path);
    const [local, edition] = [scene.folder('job/public'), ++deploys];
    for (let index = 0; index < amount; index++)
      local.write({ [nameOf(index)]: noise(4096, `${index} ${index < changed ? edition : 0}`) });
    const command = towline(`sync --mode mirror ${flags} ${state}`)({ up: true, local, remote: target });
    const cwd = scene.folder('job');
    const environment = Object.entries(remote.environment ?? {}).map(([name, value]) => `${name}=${value} `);
    const result = await timed(`${environment.join('')}${command} --verbose > log 2>&1`, cwd.path);
    if (remote.path) demandSame(local, remote.sub('html'));
    else if (JSON.stringify(await remote.sub('html').tree()) !== JSON.stringify(local.tree()))
      throw new Error('The bucket differs from the checkout');
    const [, copied] = /Copied (\d+) file/.exec(cwd.text('log'));
    if (deploys > 1 && Number(copied) !== changed)
      throw new Error(`${copied} files were sent, not ${changed}`);
    return { ...result, log: cwd.text('log') };
  };
  await deploy(0);
  return deploy;
}

const oneChange = (flags) => async (scene) => {
  const deploy = await deployer(scene, 'openssh', 2000, flags);
  return { ours: await repeated(() => deploy(1)), rivals: {} };
};

/** The time is the one that the sync reports, from its first rename to its last. */
const switchOf200 = (kind, flags) => async (scene) => {
  const deploy = await deployer(scene, kind, 200, `--staged ${flags}`);
  const ours = await repeated(async () => {
    const { log, mebibytes } = await deploy(200);
    const [, amount, unit] = /Switched 200 files in ([\d.]+) ?(ms|s)/.exec(log);
    return { seconds: amount / (unit === 'ms' ? 1000 : 1), mebibytes };
  });
  return { ours, rivals: {} };
};

export const DEPLOY_CASES = [
  { name: 'Deploy: one changed file of 2,000, SFTP, 50 ms', seconds: 4, run: oneChange('') },
  {
    name: 'Deploy: one changed file of 2,000, staged, with on_edit and a trash, SFTP, 50 ms',
    run: oneChange('--staged --on-edit hold --trash 1d'),
  },
  {
    name: 'Deploy: the switch of 200 files, with a trash, SFTP, 50 ms',
    run: switchOf200('openssh', '--trash 1d'),
  },
  { name: 'Deploy: the switch of 200 files, FTP, 50 ms', run: switchOf200('vsftpd', '') },
  {
    name: 'Deploy: the switch of 200 files, with a trash, FTP, 50 ms',
    run: switchOf200('vsftpd', '--trash 1d'),
  },
  {
    name: 'Deploy: the switch of 200 files, with a trash, S3, 50 ms',
    run: switchOf200('minio', '--trash 1d'),
  },
];
