// Installs and builds whatever is missing or stale, so that `npm start` and `npm test` work on a fresh clone.
import { spawnSync } from 'node:child_process';
import { chmodSync, existsSync, mkdtempSync, readdirSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
const COMPILER = 'node_modules/typescript/bin/tsc';
const BUILT = 'dist/.built';

const changedAt = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;

function run(command, args, options) {
  const { status, error } = spawnSync(command, args, { stdio: ['ignore', 2, 2], ...options });
  if (error) console.error(`Cannot run ${command}: ${error.message}`);
  if (status !== 0) process.exit(status ?? 1);
}

function needsInstall() {
  if (!existsSync(COMPILER)) return true;
  // npm is already installing when it calls `prepare`; a second install would pull the tree from under it.
  if (process.argv.includes('--from-npm')) return false;
  return changedAt('package-lock.json') > changedAt('node_modules/.package-lock.json') + 2000;
}

function needsBuild() {
  const sources = ['src', 'web'].flatMap((folder) =>
    readdirSync(folder, { recursive: true }).map((name) => join(folder, name)),
  );
  return [...sources, 'src', 'tsconfig.json'].some((path) => changedAt(path) > changedAt(BUILT));
}

/** The command's first run fills its cache, and this one touches most of the code. */
function warmCodeCache() {
  const folder = mkdtempSync(join(tmpdir(), 'towline-build-'));
  const rules = join(folder, 'rules.yaml');
  writeFileSync(
    rules,
    'rules: { r: { when: { watch: { path: ., settle: 0s } }, do: [copy: { to: .towline/copy }] } }',
  );
  spawnSync(process.execPath, ['dist/cli/main.js', 'run', 'r', '-f', rules], { env: {} });
  rmSync(folder, { recursive: true, force: true });
}

// The install below calls `prepare`, which is this script.
if (process.env.TOWLINE_INSTALLING) process.exit(0);

if (needsInstall() && (needsBuild() || !process.argv.includes('--from-npm'))) {
  console.error('Installing dependencies…');
  // `npm install --global GIT_URL` passes its --global on to us, and leaves out the compiler.
  run('npm', ['ci', '--include=dev', '--global=false', '--no-audit', '--no-fund'], {
    env: { ...process.env, TOWLINE_INSTALLING: '1' },
    shell: process.platform === 'win32',
  });
}
if (process.argv.includes('--rebuild') || needsBuild()) {
  console.error('Building…');
  rmSync('dist', { recursive: true, force: true });
  // Types are checked by `npm run typecheck`.
  run(process.execPath, [COMPILER, '--noCheck']);
  run(process.execPath, ['scripts/bundle.js']);
  warmCodeCache();
  chmodSync('dist/cli/main.js', 0o755);
  writeFileSync(BUILT, '');
}
