import type { TLSSocket } from 'node:tls';
import { Client, FTPError } from 'basic-ftp';
import { hasCode, messageOf, TowlineError } from '../../../errors/error.js';
import { fromSystem, systemCode } from '../../../errors/system.js';
import { formatDuration } from '../../../text/format.js';
import { onAbort } from '../../../time/abort.js';
import type { Caller, Session, Surroundings } from '../session.js';
import { describeSite, type Site } from '../site.js';
import { checkCertificate, tlsOptions } from '../trust.js';
import { ControlContext } from './context.js';
import { Control } from './control.js';
import { DataChannel } from './data.js';
import { featuresIn, folderIn, isPositive, quoteReply, refusal, type Reply } from './replies.js';
import { FtpSession } from './session.js';

type Stage = 'greeting' | 'tls' | 'login';

function explainRefusal(reply: Reply, site: Site, stage: Stage): TowlineError {
  const [who, said] = [describeSite(site), `The server said ${quoteReply(reply)}`];
  if (/too many|maximum (number|of)|connection limit|already connected/i.test(reply.message)) {
    return new TowlineError('too-many-connections', `${who} takes no more connections. ${said}`);
  }
  if (stage === 'tls') {
    return new TowlineError('handshake-failed', `${who} does not offer TLS. ${said}`, {
      cure: "Ask the server's administrator to turn TLS on. ftp:// would work, but sends everything unencrypted.",
    });
  }
  if (site.scheme === 'ftp' && /\b(TLS|SSL)\b|encryption|cleartext/i.test(reply.message)) {
    return new TowlineError('login-refused', `${who} demands encryption. ${said}`, {
      cure: "Change the site's url from ftp:// to ftpes://.",
    });
  }
  if (stage === 'login' && (reply.code >= 500 || reply.code < 400 || reply.code === 430)) {
    return new TowlineError('login-refused', `${who} refused the login. ${said}`, {
      cure: site.user ? "Check the site's user and password." : 'Give the site a user and a password.',
    });
  }
  return new TowlineError('unreachable', `${who} is not taking connections. ${said}`, {
    cure: "Try again later, or ask the server's administrator.",
  });
}

function explain(error: unknown, site: Site, stage: Stage, greeting: string | undefined): TowlineError {
  if (error instanceof TowlineError) return error;
  if (error instanceof FTPError) return explainRefusal(error, site, stage);
  const doing = `connect to ${describeSite(site)}`;
  if (greeting !== undefined && !/^\d{3}/.test(greeting)) {
    return new TowlineError(
      'handshake-failed',
      `Cannot ${doing}: it greets with "${greeting}", which is not FTP`,
    );
  }
  if (messageOf(error).startsWith('Timeout')) {
    return new TowlineError(
      'unreachable',
      `Cannot ${doing}: no answer within ${formatDuration(site.timeout)}`,
      {
        cure: 'Check the host, the port and any firewall. A server with implicit TLS stays silent unless the url says ftps://.',
      },
    );
  }
  return fromSystem(
    error,
    doing,
    systemCode(error)?.startsWith('ERR_SSL') ? 'handshake-failed' : 'unreachable',
  );
}

/** Resolves with the fingerprint of the server's certificate, if the connection is encrypted. */
async function logIn(context: ControlContext, site: Site, around: Surroundings): Promise<string | undefined> {
  const client = Object.assign(new Client(), { ftp: context });
  let stage: Stage = 'greeting';
  try {
    if (site.scheme === 'ftps') await client.connectImplicitTLS(site.host, site.port, await tlsOptions(site));
    else await client.connect(site.host, site.port);
    stage = 'tls';
    if (site.scheme === 'ftpes') await secure(client, site);
    const certificate = context.hasTLS
      ? await checkCertificate(context.socket as TLSSocket, site, around.trust)
      : undefined;
    await around.mayLogIn();
    stage = 'login';
    await client.login(site.user ?? 'anonymous', site.password ?? (site.user ? '' : 'towline@'));
    around.loggedIn();
    return certificate;
  } catch (error) {
    throw explain(error, site, stage, context.greeting);
  }
}

/** basic-ftp has no timeout for the handshake, and does not notice a connection that closes during it. */
async function secure(client: Client, site: Site): Promise<void> {
  const options = await tlsOptions(site);
  const { socket } = client.ftp;
  let timer: NodeJS.Timeout | undefined;
  const stalled = new Promise<never>((_, reject) => {
    timer = setTimeout(() => reject(new Error('Timeout')), site.timeout).unref();
    socket.once('close', () => setImmediate(reject, new Error('the server closed the connection')));
  });
  await Promise.race([client.useTLS(options), stalled]).finally(() => clearTimeout(timer));
}

/** These first commands are harmless, so they also test whether the server takes several at once. */
async function setUp(control: Control, encrypted: boolean, caller: Caller): Promise<[Reply, Reply]> {
  const started = performance.now();
  const protect = encrypted ? ['PBSZ 0', 'PROT P'] : [];
  const commands = ['TYPE I', 'PWD', 'FEAT', 'OPTS UTF8 ON', ...protect] as const;
  const probing = control.pipelining;
  let timer: NodeJS.Timeout | undefined;
  const trace = (line: string): void => {
    caller.trace(line);
    if (!probing || !line.startsWith('<')) return;
    clearTimeout(timer);
    const patience = Math.min(2000 + 4 * (performance.now() - started), control.site.timeout / 2);
    timer = setTimeout(
      () => control.abandonPipelining('answers only the first of several commands'),
      patience,
    );
  };
  let replies;
  try {
    replies = await control.send(commands, { trace });
  } catch (error) {
    if (!probing || !hasCode(error, 'connection-lost', 'timeout')) throw error;
    throw control.abandonPipelining('broke off when it was sent several commands at once');
  } finally {
    clearTimeout(timer);
  }
  const [type, folder, features] = replies;
  const protection = replies.at(-1) ?? type;
  const refused = !isPositive(type) || (encrypted && !isPositive(protection));
  if (probing && (refused || folder.code === 503))
    throw control.abandonPipelining('refused commands sent together');
  if (!isPositive(type)) throw refusal(type, 'switch to binary transfers');
  if (refused) {
    const message = `${describeSite(control.site)} will not encrypt the files themselves: ${quoteReply(protection)}`;
    throw new TowlineError('handshake-failed', message, {
      cure: "Ask the server's administrator to allow encrypted data connections (PROT P).",
    });
  }
  return [folder, features];
}

export async function connectFtp(site: Site, around: Surroundings, caller: Caller): Promise<Session> {
  const context = new ControlContext(site.timeout);
  context.onLog = (line) => caller.trace(line.trimEnd());
  const forget = onAbort(caller.signal, (reason) => context.closeWithError(reason));
  try {
    caller.signal.throwIfAborted();
    const certificate = await logIn(context, site, around);
    const control = new Control(context, site, around.quirks);
    const [folder, features] = await setUp(control, certificate !== undefined, caller);
    const data = new DataChannel(control, certificate);
    return new FtpSession(control, data, folderIn(folder) ?? '/', featuresIn(features));
  } catch (error) {
    context.close();
    throw error;
  } finally {
    forget();
  }
}
