// What notices are sent to.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { freePort } from '../lab/servers.js';
import { until } from './suite.js';

/** Keeps each request. Set `status` to make it fail. */
export async function webListener(scene) {
  const listener = { calls: [], status: 200 };
  const server = createServer(async (request, response) => {
    const body = Buffer.concat(await request.toArray()).toString();
    if (listener.status === 200) listener.calls.push({ url: request.url, headers: request.headers, body });
    response.writeHead(listener.status).end();
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  scene.after(() => server.close().closeAllConnections());
  listener.url = `http://127.0.0.1:${server.address().port}/hook/s3cr3t-path`;
  listener.json = () => listener.calls.map(({ body }) => JSON.parse(body));
  listener.hears = (amount) =>
    until(
      () => listener.calls.length >= amount,
      () => JSON.stringify(listener.calls),
    );
  return listener;
}

/** aiosmtpd, which keeps each mail in a folder. */
export async function mailServer(scene, ...flags) {
  const [port, box] = [
    await freePort(),
    scene.folder(`mail${flags.length}`).write({ 'new/': '', 'tmp/': '', 'cur/': '' }),
  ];
  const child = spawn('/usr/bin/python3', [
    '-m',
    'aiosmtpd',
    '-n',
    '-d',
    '-l',
    `127.0.0.1:${port}`,
    ...flags,
    '-c',
    'aiosmtpd.handlers.Mailbox',
    box.path,
  ]);
  scene.after(() => child.kill());
  let said = '';
  child.stderr.on('data', (text) => (said += text));
  await until(
    () => said.includes('listening'),
    () => said,
  );
  return { port, files: () => box.names().map((name) => box.at(name)) };
}
