import { globMatcher } from '../../engine/filter.js';
import type { Job } from '../../engine/engine.js';
import { describePlace, type Entry } from '../../engine/place.js';
import { incompleteListing } from '../../engine/walk.js';
import { TowlineError } from '../../errors/error.js';
import type { Location } from '../../rules/location.js';
import { formatTime } from '../../text/format.js';
import { EXIT, type CommandContext } from '../command.js';
import { NO_VARIABLES, oneOff, type SiteFlags } from '../locations.js';
import { table } from '../terminal.js';

async function listAt(job: Job, location: Location): Promise<{ entries: Entry[]; gaps: string[] }> {
  const { place, wild } = location.source(NO_VARIABLES);
  const entry = await job.stat(place);
  if (entry?.type === 'file') return { entries: [entry], gaps: [] };
  if (entry) return job.list(place);
  if (!wild || wild.glob.includes('/'))
    throw new TowlineError('not-found', `Cannot list ${describePlace(place)}: it does not exist`);
  const { entries, gaps } = await job.list(wild.folder);
  const matches = globMatcher(wild.glob);
  return { entries: entries.filter(({ name }) => matches(name)), gaps };
}

export async function ls(context: CommandContext<SiteFlags>, text: string): Promise<number> {
  const { terminal, flags } = context;
  const { job, locations } = await oneOff(context, [text]);
  const { entries, gaps } = await listAt(job, locations[0] as Location);
  const shown = entries
    .sort((a, b) => (a.name < b.name ? -1 : 1))
    .map(({ name, type, size, modified }) => ({
      name,
      type,
      size: type === 'directory' ? null : (size ?? null),
      modified: modified === undefined ? null : new Date(modified).toISOString(),
    }));
  const ending = { file: '', directory: '/', link: '@' };
  const rows = shown.map(({ name, type, size, modified }) => [
    String(size ?? '-'),
    modified ? formatTime(modified) : '-',
    name + ending[type],
  ]);
  if (!flags.json) for (const line of table(rows, [0])) terminal.say(line);
  const error = gaps.length > 0 ? incompleteListing(gaps) : undefined;
  if (error) terminal.fail(error);
  terminal.result({ entries: shown, ...(error && { error: context.home.secrets.maskFailure(error) }) });
  return error ? EXIT.failed : EXIT.ok;
}
