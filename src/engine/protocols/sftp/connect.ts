import { connect, type Socket } from 'node:net';
import ssh2, { type Client, type ConnectConfig, type SFTPWrapper } from 'ssh2';
import { TowlineError } from '../../../errors/error.js';
import { fromSystem } from '../../../errors/system.js';
import { formatDuration } from '../../../text/format.js';
import { onAbort } from '../../../time/abort.js';
import type { Caller, Session, Surroundings } from '../session.js';
import { describeSite, type Site } from '../site.js';
import { Channel } from './channel.js';
import { hostKeyJudge } from './host-keys.js';
import { Login } from './login.js';
import { SftpSession } from './session.js';

type SshError = Error & { level?: string };

/** ssh2 writes each packet of 32 KiB by itself. Sent together, they cost one system call. */
function batchingSocket({ host, port }: Site): Socket {
  const socket = connect({ host, port });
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
    return new TowlineError('handshake-failed', `Cannot ${doing}: ${error.message}`);
  return fromSystem(error, doing, 'unreachable');
}

async function open(client: Client, site: Site, around: Surroundings, caller: Caller): Promise<SFTPWrapper> {
  const [judge, login] = await Promise.all([hostKeyJudge(site, around.trust), Login.for(site)]);
  const doing = `connect to ${describeSite(site)}`;
  const cleanUps: (() => void)[] = [];

  return new Promise<SFTPWrapper>((resolve, reject) => {
    caller.signal.throwIfAborted();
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
      sock: batchingSocket(site),
      username: login.username,
      readyTimeout: 0,
      algorithms: { serverHostKey: judge.algorithms },
      hostVerifier: (key: Buffer): boolean => {
        const objection = judge.objection(key);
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
      .on('handshake', ({ kex, cs }) => caller.trace(`< SSH with ${kex}, ${cs.cipher}`))
      .on('change password', () => {
        const cure =
          "Log in once with another program to set a new password, then change the site's `password`.";
        reject(
          new TowlineError('login-refused', `The password for ${describeSite(site)} has expired`, { cure }),
        );
      })
      .on('ready', around.loggedIn)
      .on('ready', () =>
        client.sftp((error, sftp) => {
          if (!error) return resolve(sftp);
          const cure = "Ask the server's administrator to allow SFTP for this account.";
          reject(
            new TowlineError('unreachable', `Cannot start SFTP on ${describeSite(site)}: ${error.message}`, {
              cure,
            }),
          );
        }),
      )
      .connect(config)
      .setNoDelay(true);
  }).finally(() => cleanUps.forEach((cleanUp) => cleanUp()));
}

export async function connectSftp(site: Site, around: Surroundings, caller: Caller): Promise<Session> {
  const client = new ssh2.Client();
  try {
    return new SftpSession(
      new Channel(client, await open(client, site, around, caller), site, around.quirks),
    );
  } catch (error) {
    client.destroy();
    throw error;
  }
}
