// node scripts/data-fixture.js: writes test/fixtures/data-VERSION, which all later versions must open. Needs the lab.
import { execFileSync } from 'node:child_process';
import { VERSION } from '#dist/text/package.js';
import { enterLab, furnishLab, LAB } from '../test/lab/sandbox.js';
import { Folder } from '../test/support/files.js';
import { fixtureProject } from '../test/support/fixtures.js';
import { mp3 } from '../test/support/media.js';
import { REPOSITORY } from '../test/support/project.js';
import { Scene } from '../test/support/scene.js';

const RULES = `history: 1000y
sites:
  late: { url: '\${LATE:-sftp://127.0.0.1:1}', retry: false }
podcasts:
  show: { title: Show, description: A show, url: 'https://example.com/show', to: ./show }
rules:
  send:
    when: { watch: { path: ./in, settle: 0s } }
    do: [copy: { to: ./out }]
  both:
    do: [sync: { from: ./left, to: ./right, mode: two-way }]
  air:
    do: [publish: { podcast: show, from: ./episodes }]
  unfinished:
    retry: { attempts: 1000, delay: 1s, max_delay: 1s }
    do: [upload: { from: ./in, to: 'late:' }]
`;
const QUESTIONS = [
  'runs',
  'site export --with-passwords',
  'key list',
  'trust',
  'subscriptions',
  'podcast list',
];

if (!LAB) process.exit(enterLab(process.argv.slice(1)));
furnishLab();
const scene = new Scene();
try {
  const project = fixtureProject(scene);
  const files = {
    'in/sent.txt': 'sent',
    'left/kept': 'kept',
    'left/doomed': 'doomed',
    'episodes/one.mp3': mp3({ title: 'One', seconds: 1 }),
  };
  project.folder.write(files, '2026-01-01').write({ 'rules.yaml': RULES });
  await project.ok('site', 'add', 'partner', 'sftp://me:made-up@example.com/in', '--notes', 'Café');
  await project.ok('keygen', 'pgp', '--name', 'Fixture');
  await project.ok('trust', (await scene.remote('openssh', {})).url, '--yes');
  await project.ok('subscriptions', 'add', 'https://example.com/feed.xml', '--no-check');
  for (const rule of ['send', 'both', 'air']) await project.ok('run', rule);
  const server = await project.serve();
  await server.api.post('rules/unfinished/runs');
  await server.api.runsReach(1, 'waiting');
  // Killed, so that the write-ahead log and the locks are part of it.
  await server.stop('SIGKILL');
  const fixture = new Folder(`${REPOSITORY}test/fixtures/data-${VERSION}`);
  execFileSync('tar', ['czf', fixture.at('folder.tar.gz'), '--numeric-owner', '.'], {
    cwd: project.folder.path,
  });
  await project.ok('backup', fixture.at('backup.tar.gz'), '--force');
  const answers = {};
  const runs = (await project.runs()).map(({ id }) => `runs ${id}`);
  for (const question of [...QUESTIONS, ...runs])
    answers[question] = await project.json(...question.split(' '));
  fixture.write({ 'answers.json': `${JSON.stringify(answers, null, 2)}\n` });
} finally {
  await scene.clear();
}
