import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { isSecretKey } from '#dist/rules/yaml/yaml-source.js';
import Ajv from 'ajv';
import { ESLint } from 'eslint';
import typescript from 'typescript-eslint';
import * as assert from 'uvu/assert';
import { parse } from 'yaml';
import { Secrets } from '#dist/errors/secrets.js';
import { parseRules } from '#dist/rules/load.js';
import { BUILT_INS } from '#dist/service/registry.js';
import { generatedFiles } from '../../scripts/generated.js';
import { REPOSITORY } from '../support/project.js';
import { RECIPES } from '../support/recipes.js';
import { suite } from '../support/suite.js';

const test = suite('docs and schema');
const read = (path) => readFileSync(join(REPOSITORY, path), 'utf8');
const filesIn = (folder, ending) =>
  readdirSync(join(REPOSITORY, folder)).flatMap((name) => (name.endsWith(ending) ? `${folder}/${name}` : []));
const PAGES = ['README.md', 'CONTRIBUTING.md', 'SECURITY.md', ...filesIn('docs', '.md')];
const COOKBOOK = 'docs/cookbook.md';
const fitsSchema = new Ajv({ strict: false }).compile(JSON.parse(read('rules.schema.json')));

test('the generated files are current', () => {
  for (const [path, text] of Object.entries(generatedFiles()))
    assert.ok(read(path) === text, `${path} is stale: npm run generate`);
});

test('every rule file in the docs passes `check` and the JSON Schema', () => {
  // The cookbook's rules need the files beside them. The tests of the recipes run `check` there.
  const examples = PAGES.filter((path) => path !== COOKBOOK).flatMap((path) =>
    [...read(path).matchAll(/```yaml\n(.*?)```/gs)].map(([, text]) => text),
  );
  assert.ok(examples.length > 3);
  for (const text of [read('rules.example.yaml'), ...examples]) {
    const { problems } = parseRules(join(REPOSITORY, 'test/fixtures/docs/rules.yaml'), Buffer.from(text), {
      registry: BUILT_INS,
      environment: {
        PARTNER_PASSWORD: 'x',
        ...{ S3_KEY_ID: 'x', S3_SECRET: 'x' },
        ERP_TOKEN: 'x',
        HOOK_SECRET: 'a long enough secret',
        BANK_PIN: '1',
        ...{ MAIL_PASSWORD: 'x', MAIL_CLIENT_SECRET: 'x', MAIL_REFRESH_TOKEN: 'x' },
        BANK_TOTP: 'A'.repeat(16),
      },
      secrets: new Secrets(),
    });
    assert.equal(problems, [], text);
    assert.ok(fitsSchema(parse(text)), `${text}${JSON.stringify(fitsSchema.errors)}`);
  }
});

test('the cookbook links every recipe, and shows its files as they are', () => {
  const page = read(COOKBOOK);
  for (const name of RECIPES) assert.match(page, `](../examples/${name}`);
  // A file is shown below a line that has only its link, and without the comment at its top.
  const shown = [...page.matchAll(/^\[.+\]\(\.\.\/(examples\/.+)\):\n\n```(\w+)\n([^]*?)```/gm)];
  assert.is(shown.length, page.match(/^```(?!console)\w/gm).length);
  for (const [, path, language, text] of shown) {
    const file = read(path).replaceAll('\r', '');
    assert.is(text, file.replace(/^\uFEFF?(#.*\n)*/, ''), `${COOKBOOK} differs from ${path}`);
    if (language === 'yaml')
      assert.ok(fitsSchema(parse(text)), `${path}: ${JSON.stringify(fitsSchema.errors)}`);
  }
});

test('the JSON Schema refuses invalid steps, as `check` does', () => {
  const steps = [
    { uplaod: { to: 'a' } },
    { upload: {} },
    { upload: { to: 'a', overwrite: 'maybe' } },
    { upload: { to: 'a' }, copy: { to: 'b' } },
  ];
  for (const step of steps) assert.not.ok(fitsSchema({ rules: { r: { do: [step] } } }), JSON.stringify(step));
});

test('`isSecretKey` matches only those schema keys that hold a secret', () => {
  const keys = new Set();
  JSON.parse(readFileSync(join(REPOSITORY, 'rules.schema.json'), 'utf8'), (name, value) => {
    if (name === 'properties') for (const key of Object.keys(value)) keys.add(key);
    return value;
  });
  assert.equal([...keys].filter(isSecretKey).sort(), [
    'answer',
    'client_secret',
    'passphrase',
    'password',
    'refresh_token',
    'secret',
    'secret_key',
    'session_token',
    'token_url',
    'totp_secret',
  ]);
});

test('links between the documentation pages point to existing files', () => {
  for (const path of PAGES) {
    for (const [, target] of read(path).matchAll(/\]\(([^):#]+)[#)]/g))
      assert.ok(existsSync(join(REPOSITORY, dirname(path), target)), `${path}: ${target}`);
  }
});

test('ESLint refuses imports that break the layering', async () => {
  const eslint = new ESLint({ cwd: REPOSITORY });
  const imports = [
    ['src/engine/a.js', '../rules/rule.js', 1],
    ['src/engine/protocols/a.js', '../queue.js', 1],
    ['src/engine/protocols/ftp/a.js', '../../queue.js', 1],
    ['src/actions/a.js', '../engine/protocols/local.js', 1],
    ['src/triggers/a.js', '../actions/copy.js', 1],
    ['src/actions/a.js', '../engine/engine.js', 0],
  ];
  for (const [filePath, target, errors] of imports) {
    assert.is(
      (await eslint.lintText(`import '${target}';`, { filePath }))[0].errorCount,
      errors,
      `${filePath} imports ${target}`,
    );
  }
});

test("oxlint has each rule of typescript-eslint's strict set that ESLint leaves to it", () => {
  const { rules } = JSON.parse(read('.oxlintrc.json'));
  const strict = Object.assign({}, ...typescript.configs.strictTypeChecked.map((config) => config.rules));
  const missing = Object.keys(typescript.configs.disableTypeChecked.rules)
    .filter((name) => name in strict)
    .map((name) => name.replace('@typescript-eslint', 'typescript'))
    .filter((name) => [rules[name]].flat()[0] !== 'error');
  // This one is off by choice.
  assert.equal(missing, ['typescript/no-confusing-void-expression']);
});

test.run();
