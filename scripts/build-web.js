// Bundles the dashboard into dist/web.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { relative } from 'node:path';
import { build } from 'esbuild';

const { metafile } = await build({
  entryPoints: ['web/main.tsx'],
  outdir: 'dist/web/assets',
  entryNames: '[name]-[hash]',
  bundle: true,
  splitting: true,
  minify: true,
  format: 'esm',
  target: 'es2022',
  metafile: true,
  logLevel: 'warning',
});

const [script, { cssBundle }] = Object.entries(metafile.outputs).find(
  ([, { entryPoint }]) => entryPoint === 'web/main.tsx',
);
const link = (path) => relative('dist/web', path).replaceAll('\\', '/');
writeFileSync(
  'dist/web/index.html',
  readFileSync('web/index.html', 'utf8')
    .replace('%SCRIPT%', link(script))
    .replace('%STYLES%', link(cssBundle)),
);

// The licences of the bundled libraries ask to go with them.
const packages = new Set(
  Object.keys(metafile.inputs).flatMap((path) => /.*node_modules\/(@[^/]+\/)?[^/]+/.exec(path)?.[0] ?? []),
);
const licences = [...packages].sort().map((folder) => {
  const file = readdirSync(folder).find((name) => /^licen[cs]e/i.test(name));
  return `${folder.replace(/.*node_modules\//, '')}\n\n${readFileSync(`${folder}/${file}`, 'utf8')}`;
});
writeFileSync('dist/web/licences.txt', licences.join('\n\n----\n\n'));
