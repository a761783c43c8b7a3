import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import typescript from 'typescript-eslint';

/** The folders of src/, from the bottom up. Each may import only from those before it. */
const LAYERS = [
  'text',
  'errors',
  'time',
  'async',
  'engine/protocols',
  'engine',
  'store',
  'archive',
  'pgp',
  'podcast',
  'rules',
  'site-import',
  'keygen',
  'deliveries',
  'actions',
  'runs',
  'triggers',
  'service',
  'server',
  'library',
  'cli',
];

/** `depth` is how many folders below src/ the importing file is. A subfolder may have the name of another layer. */
function forbiddenFor(layer, depth) {
  const above = LAYERS.slice(LAYERS.indexOf(layer) + 1).join('|');
  const patterns = [
    {
      regex: `^(\\.\\./){${depth}}(${above})/`,
      message: `${layer} may import only from the layers below it.`,
    },
  ];
  if (LAYERS.indexOf(layer) > LAYERS.indexOf('engine')) {
    patterns.push({ regex: '/protocols/', message: 'Only the engine knows the protocols.' });
  }
  if (layer === 'triggers') patterns.push({ regex: '/actions/', message: 'A trigger knows no action.' });
  return patterns;
}

const upwardsInto = (steps) => ({
  regex: `^(\\.\\./){${steps}}(?!\\.\\./)`,
  message: 'A protocol knows nothing of the engine above it.',
});

const restricted = (files, patterns) => ({
  files: [files],
  rules: { 'no-restricted-imports': ['error', { patterns }] },
});

export default defineConfig(
  { ignores: ['dist', 'example'] },
  js.configs.recommended,
  {
    languageOptions: { globals: globals.node },
    rules: { eqeqeq: 'error', 'prefer-const': ['error', { destructuring: 'all' }] },
  },
  {
    files: ['src/**/*.ts', 'web/**/*.{ts,tsx}'],
    // oxlint applies the rules of this set that need types, several times faster. See .oxlintrc.json.
    extends: [typescript.configs.strictTypeChecked, typescript.configs.disableTypeChecked],
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      'no-console': 'error',
    },
  },
  ...LAYERS.filter((layer) => !layer.includes('/')).flatMap((layer) =>
    [1, 2, 3, 4].map((depth) => restricted(`src/${layer}${'/*'.repeat(depth)}`, forbiddenFor(layer, depth))),
  ),
  ...[1, 2, 3].map((depth) =>
    restricted(`src/engine/protocols${'/*'.repeat(depth)}`, [
      ...forbiddenFor('engine/protocols', depth + 1),
      upwardsInto(depth),
    ]),
  ),
);
