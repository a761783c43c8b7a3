import type { Queue } from '../../engine/queue.js';
import type { RuleSet } from '../../rules/rule.js';
import type { MemberReport } from '../../store/postgres/members.js';
import { count } from '../../text/format.js';
import type { Cluster } from './cluster.js';

const MOST_REPORTED = 20;

export function transferReport(queue: Queue): Pick<MemberReport, 'speed' | 'transfers'> {
  const moving = queue.transfers.sort((a, b) => b.bytes - a.bytes).slice(0, MOST_REPORTED);
  return {
    speed: queue.progress.speed,
    transfers: moving.map(({ about: { owner, run, source, target, size }, bytes, progress }) => ({
      rule: owner,
      run: run ?? null,
      source,
      target,
      bytes,
      size: size ?? null,
      speed: progress.speed,
    })),
  };
}

/** What no member is there to do, in words. */
export async function unservedWork(cluster: Cluster, { rules }: RuleSet): Promise<string[]> {
  const members = await cluster.owners.all();
  const workers = members.filter(({ role }) => role === 'worker');
  const isServed = (label: string | null): boolean =>
    label?.startsWith('node.')
      ? members.some(({ id, role }) => role !== 'command' && id.startsWith(label))
      : workers.some(({ labels }) => label === null || labels.includes(label));
  const waiting = new Map((await cluster.outbox.backlog()).map(({ label, runs }) => [label, runs]));
  const needed = new Set([
    ...waiting.keys(),
    ...[...rules.values()].flatMap(({ enabled, runsOn }) => (enabled ? [runsOn ?? null] : [])),
  ]);
  return [...needed]
    .filter((label) => !isServed(label))
    .map((label) => {
      const lack =
        label === null
          ? 'No worker is running'
          : label.startsWith('node.')
            ? `The member ${label}, which has their files, is gone`
            : `No worker has the label "${label}"`;
      return `${lack}${waiting.has(label) ? `: ${count(waiting.get(label) ?? 0, 'run')} waiting` : ''}`;
    });
}
