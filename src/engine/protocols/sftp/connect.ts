import { type Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import ssh2, { type Client, type ConnectConfig, type SFTPWrapper } from 'ssh2';
import { TowlineError } from '../../../errors/error.js';
import { fromSystem } from '../../../errors/system.js';
import { formatDuration } from '../../../text/format.js';
import { onAbort } from '../../../time/abort.js';
import { describeRoute, dial } from '../network/dial.js';
import type { Caller, Session, Surroundings } from '../session.js';
import { describeSite, type Site } from '../site.js';
import { algorithmsFor } from './algorithms.js';
import { Channel } from './channel.js';
import { hostKeyJudge } from './host-keys.js';
import { describeKey } from './known-hosts.js';
import { Login } from './login.js';
import { SftpSession } from './session.js';

type SshError = Error & { level?: string };

/** ssh2 writes each packet of 32 KiB by itself. Sent together, they cost one system call. */
function batching(socket: Socket): Socket {
  const write = socket.write.bind(socket);
  socket.write = (data: Uint8Array): boolean => {
    if (socket.writableCorked === 0) {
      socket.cork();
      process.nextTick(() => socket.uncork());
    }
    return write(data);
  };
  return socket;
}

function explain(error: SshError, site: Site, login: Login): TowlineError {
  const doing = `connect to ${describeSite(site)}`;
  if (error.level === 'client-authentication' || /too many authentication/i.test(error.message))
    return login.refusal();
  if (error.level === 'handshake')
    return new TowlineError('handshake-failed', `Cannot ${doing}: ${error.message}`, {
      cure: error.message.includes('no matching')
        ? 'For an old server set `old_algorithms: true`. If the site has `ciphers`, check those.'
        : undefined,
    });
  return fromSystem(error, doing, 'unreachable');
}

/** The way to the server: a socket, or a channel of its jump host that ends with `client`. */
async function reach(client: Client, site: Site, around: Surroundings, caller: Caller): Promise<Duplex> {
  const { jump } = site;
  const doing = `connect to ${describeSite(site)}`;
  if (!jump) {
    const socket = await dial(site, site, doing, { signal: caller.signal });
    around.reached?.('connect', describeRoute(site, socket));
    return batching(socket);
  }
  const first = new ssh2.Client();
  try {
    const route = { ...jump, proxy: jump.proxy === undefined ? site.proxy : jump.proxy };
    const channel = await open<Duplex>(
      first,
      route,
      { ...around, reached: undefined, loggedIn: () => undefined, mayLogIn: () => Promise.resolve() },
      caller,
      (resolve, reject) =>
        first.forwardOut('127.0.0.1', 0, site.host, site.port, (error, opened) =>
          error
            ? reject(
                new TowlineError(
                  'unreachable',
                  `Cannot ${doing} from ${describeSite(jump)}: ${error.message}`,
                  {
                    cure: 'Check the host and port as the jump host sees them, and that it allows forwarding.',
                  },
                ),
              )
            : resolve(opened),
        ),
    );
    around.reached?.('connect', `through ${describeSite(jump)}`);
    // A channel's own `destroy` waits for an answer, and does not end the connection under it.
    channel.once('close', () => first.destroy());
    client.once('close', () => first.destroy());
    return Object.assign(channel, { destroy: () => (first.destroy(), channel) });
  } catch (error) {
    first.destroy();
    throw error;
  }
}

/** Logs in, and then has `start` open what the connection is for. */
async function open<T>(
  client: Client,
  site: Site,
  around: Surroundings,
  caller: Caller,
  start: (resolve: (value: T) => void, reject: (error: Error) => void) => void,
): Promise<T> {
  const [judge, login] = await Promise.all([hostKeyJudge(site, around.trust), Login.for(site)]);
  const doing = `connect to ${describeSite(site)}`;
  const cleanUps: (() => void)[] = [];

  const sock = await reach(client, site, around, caller);
  let hostKey = '';
  return new Promise<T>((resolve, reject) => {
    const timer = setTimeout(() => {
      const cure =
        'Check the host, the port and any firewall, and that the server speaks SSH rather than FTP.';
      reject(
        new TowlineError('unreachable', `Cannot ${doing}: no answer within ${formatDuration(site.timeout)}`, {
          cure,
        }),
      );
    }, site.timeout);
    cleanUps.push(() => clearTimeout(timer), onAbort(caller.signal, reject));

    const config: ConnectConfig = {
      sock,
      username: login.username,
      readyTimeout: 0,
      algorithms: { ...algorithmsFor(site), serverHostKey: judge.algorithms },
      hostVerifier: (key: Buffer): boolean => {
        const objection = judge.objection(key);
        hostKey = describeKey(key).fingerprint;
        if (objection) reject(objection);
        return objection === undefined;
      },
      authHandler: (offered: string[] | null, _partial: unknown, proceed: (method: never) => void): void => {
        const method = login.next(offered);
        const send = (): void => {
          if (method) caller.trace(`> log in as ${login.username} by ${method.type}`);
          proceed(method as never);
        };
        if (method && method.type === 'none') send();
        else around.mayLogIn().then(send).catch(reject);
      },
    };
    client
      .on('error', (error: SshError) => {
        // ssh2 goes on to the next method when the agent cannot be reached.
        if (error.level === 'agent') caller.warn(`The SSH agent could not be used: ${error.message}`);
        else reject(explain(error, site, login));
      })
      .on('close', () =>
        reject(new TowlineError('unreachable', `Cannot ${doing}: the server closed the connection`)),
      )
      .on('handshake', ({ kex, cs }) => {
        const agreed = `SSH with ${kex}, ${cs.cipher}${cs.compress === 'none' ? '' : `, ${cs.compress}`}`;
        caller.trace(`< ${agreed}`);
        around.reached?.('encryption', `${agreed}, host key ${hostKey}`);
      })
      .on('change password', () => {
        const cure =
          "Log in once with another program to set a new password, then change the site's `password`.";
        reject(
          new TowlineError('login-refused', `The password for ${describeSite(site)} has expired`, { cure }),
        );
      })
      .on('ready', around.loggedIn)
      .on('ready', () => start(resolve, reject))
      .connect(config)
      .setNoDelay(true);
  }).finally(() => cleanUps.forEach((cleanUp) => cleanUp()));
}

export async function connectSftp(site: Site, around: Surroundings, caller: Caller): Promise<Session> {
  const client = new ssh2.Client();
  try {
    return new SftpSession(
      new Channel(
        client,
        await open<SFTPWrapper>(client, site, around, caller, (resolve, reject) =>
          client.sftp((error, sftp) => {
            if (!error) return resolve(sftp);
            const cure = "Ask the server's administrator to allow SFTP for this account.";
            reject(
              new TowlineError(
                'unreachable',
                `Cannot start SFTP on ${describeSite(site)}: ${error.message}`,
                {
                  cure,
                },
              ),
            );
          }),
        ),
        site,
        around.quirks,
      ),
    );
  } catch (error) {
    client.destroy();
    throw error;
  }
}
