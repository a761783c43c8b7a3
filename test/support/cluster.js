import { renameSync } from 'node:fs';
import { startPostgres } from '../lab/postgres.js';
import { Project } from './project.js';
import { assertSameItems, until } from './suite.js';

/** One rule file on a database of its own. Each member has its own data folder, by its name. */
export async function clusterWith(scene, rules) {
  const database = await startPostgres(scene);
  const project = new Project(scene, rules);
  Object.assign(project.env, {
    TOWLINE_DATABASE_URL: database.url,
    TOWLINE_TOKEN: 'a token for all servers',
    TOWLINE_VAULT_PASSWORD: 'master',
  });
  async function worker(name, ...args) {
    const running = project.start('worker', '--data', name, ...args);
    await until(
      () => running.stdout.includes('is working'),
      () => running.stderr,
    );
    return running;
  }
  const count = async (where) =>
    Number((await database.query(`SELECT count(*) FROM towline.runs WHERE ${where}`))[0].count);
  return { database, project, worker, count, server: (name) => project.serve('--data', name) };
}

/** Polled files must each arrive with one successful run, while members are killed and the database is restarted. */
export async function killMembers(scene, { files, kills, random }) {
  const [source, target] = [await scene.remote('openssh'), await scene.remote('proftpd')];
  const rule = {
    when: { poll: { path: 'a:', every: '1s', settle: '100ms', after: 'delete' } },
    do: [{ copy: { to: 'b:' } }],
  };
  const cluster = await clusterWith(scene, {
    sites: { a: source.site({ connections: 6 }), b: target.site() },
    rules: { r: rule },
  });
  const starters = [
    () => cluster.server('s1'),
    () => cluster.server('s2'),
    () => cluster.worker('w1'),
    () => cluster.worker('w2'),
  ];
  const members = await Promise.all(starters.map((start) => start()));
  const contents = Array.from({ length: files }, (_, n) => [`f${n}`, `content ${n}`]);
  const staging = source.sub('../staging');
  for (let round = 0; round < kills; round++) {
    const share = contents.filter((_, n) => n % kills === round);
    const before = target.names().length;
    for (const [name, content] of share)
      renameSync(staging.write({ [name]: content }).at(name), source.at(name));
    // Each blow comes while files are under way.
    await until(
      () => target.names().length > before + random() * share.length * 0.3,
      () => members.map(({ stderr }) => stderr.slice(-1500)).join('\n'),
    );
    if (round === 1) await cluster.database.stop().then(cluster.database.start);
    const victim = [2, 0, 3, 1][round % 4];
    await members[victim].stop('SIGKILL');
    members[victim] = await starters[victim]();
  }
  await until(
    async () => source.names().length === 0 && (await cluster.count('finished_at IS NULL')) === 0,
    () => `${source.names()} ${members.map(({ stderr }) => stderr.slice(-1500)).join('\n')}`,
  );
  const successes = await cluster.database.query("SELECT cause FROM towline.runs WHERE status = 'succeeded'");
  assertSameItems(
    successes.map(({ cause }) => cause),
    contents.map(([name]) => name),
  );
  assertSameItems(Object.entries(target.tree()).map(String), contents.map(String));
  return { takenOver: await cluster.count('attempt > 1'), failed: await cluster.count("status = 'failed'") };
}
