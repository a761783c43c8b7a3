import { once } from 'node:events';
import { readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { TowlineError } from '../../errors/error.js';
import { mistake } from '../../rules/mistake.js';
import { parseDuration, parseInteger } from '../../rules/units.js';
import type { Cluster } from '../../service/cluster/cluster.js';
import { fileStamp } from '../../service/file-changes.js';
import type { Home } from '../../service/home.js';
import { Service } from '../../service/service.js';
import { VOCABULARY } from '../../service/vocabulary.js';
import { tryLock } from '../../store/file-lock.js';
import { decodeText } from '../../text/decode.js';
import { count } from '../../text/format.js';
import { LONGEST_TIMER } from '../../time/abort.js';
import { EXIT, type CommandContext } from '../command.js';
import { demandRules } from '../rule-file.js';
import { serverLogger, type LogFlags } from '../server-logger.js';

function demandCluster({ cluster }: Home): Cluster {
  if (cluster) return cluster;
  throw mistake(
    'TOWLINE_DATABASE_URL is not set',
    'Set it to a PostgreSQL database, such as postgres://towline@db/towline. On one machine, `towline serve` does all the work.',
  );
}

export async function worker(
  context: CommandContext<LogFlags & { readonly concurrency: string; readonly drain: string }>,
): Promise<number> {
  const { home, terminal, flags, stop, hurry } = context;
  const { self, labels } = demandCluster(home).owners;
  const [concurrency, drain] = [
    parseInteger(flags.concurrency, 1, 2048),
    Math.min(parseDuration(flags.drain), LONGEST_TIMER),
  ];
  const stamp = await fileStamp(home.file);
  const ruleSet = await demandRules(context, VOCABULARY);
  home.vault.ask = undefined;
  const service = await Service.open(home, ruleSet, serverLogger(flags));
  try {
    await service.start(stamp, concurrency);
    terminal.say(
      `Towline is working on ${count(ruleSet.rules.size, 'rule')} from ${home.file}, as ${self}${labels.length > 0 ? ` with the labels ${labels.join(', ')}` : ''}.`,
    );
    terminal.result({ id: self, labels });
    if (!stop.aborted) await once(stop, 'abort');
  } finally {
    await service.stop(drain, hurry);
  }
  return EXIT.ok;
}

export async function migrate({ home, terminal }: CommandContext): Promise<number> {
  const { database } = demandCluster(home);
  const from = home.embeddedFolder;
  if (!(await readdir(from)).some((name) => /\.(db|json)$/.test(name)))
    throw mistake(`${from} holds no data to move`, 'Name the data folder with --data.');
  const unlock = tryLock(join(from, 'server.lock'));
  if (!unlock)
    throw new TowlineError('data-folder', `A server is running on ${from}`, {
      cure: 'Stop it first: what it did afterwards would be done again by the cluster.',
    });
  // The managed sites are not in the cluster yet, so the labels are read without checking the rules.
  const written = (await import('yaml'))
    .parseDocument(decodeText(await readFile(home.file).catch(() => Buffer.alloc(0))).text, {
      schema: 'failsafe',
      merge: true,
    })
    .toJS() as { rules?: Record<string, { runs_on?: string } | undefined> } | null;
  const labelOf = (rule: string): string | undefined =>
    written?.rules?.[rule]?.runs_on?.toLowerCase().replace(/^any$/, '') || undefined;
  const moved = await (
    await import('../../store/postgres/move-in.js')
  )
    .moveIn(from, database, labelOf)
    .finally(unlock);
  terminal.say(
    `Moved ${count(moved.runs, 'run')} and ${count(moved.documents, 'document')}, with all that was seen and synced. ${from} is as it was; serve from it no more.`,
  );
  terminal.result(moved);
  return EXIT.ok;
}
