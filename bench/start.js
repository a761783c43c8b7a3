// How long commands take that have next to nothing to do.
import { COMMAND, Project } from '../test/support/project.js';
import { repeated, timed } from './measure.js';

const COMMANDS = [
  '--help',
  'check',
  'runs',
  'ls outbox',
  'copy outbox a',
  'sync outbox b',
  'run send-outbox',
  'site list',
  'podcast list',
  'subscriptions',
];

async function start(scene) {
  const project = new Project(scene);
  await project.ok('init');
  project.folder.write({ 'outbox/': '' });
  const time = (words) => repeated(() => timed(`${process.execPath} ${words}`, project.folder.path));
  const results = [];
  for (const command of COMMANDS) results.push({ command, ...(await time(`${COMMAND} ${command}`)) });
  results.sort((a, b) => b.seconds - a.seconds);
  const each = [...results, { command: 'Node alone', ...(await time('-e 0')) }];
  return {
    ours: {
      ...results[0],
      note: each.map(({ command, seconds }) => `${command} ${Math.round(seconds * 1000)} ms`).join(', '),
    },
    rivals: {},
  };
}

export const START_CASES = [{ name: 'The slowest start of a command', seconds: 0.3, run: start }];
