import { readFile } from 'node:fs/promises';
import { hostAndPort, type Caller } from '../../engine/place.js';
import { messageOf, TowlineError } from '../../errors/error.js';
import { fromSystem } from '../../errors/system.js';
import type { MailServer } from '../../rules/mail-schema.js';
import { unlessAborted } from '../../time/abort.js';
import { channelId, type Channel, type Notice } from './channel.js';

interface SmtpError {
  readonly code?: string;
  readonly responseCode?: number;
}

function explain(error: unknown, server: MailServer): TowlineError {
  if (error instanceof TowlineError) return error;
  const { code = '', responseCode = 0 } = error as SmtpError;
  const message = `Cannot send mail through ${hostAndPort(server)}: ${messageOf(error)}`;
  if (responseCode >= 400 && responseCode < 500 && code !== 'ETLS')
    return new TowlineError('server-busy', message);
  if (code === 'EAUTH')
    return new TowlineError('login-refused', message, { cure: 'Check `user` and `password` under `mail`.' });
  if (code === 'ETLS' || /certificate|SSL/.test(message))
    return new TowlineError('handshake-failed', message, {
      cure: 'Under `mail`, check the scheme and port, and name a private authority with `ca`.',
    });
  if (responseCode >= 500 || code === 'EENVELOPE')
    return new TowlineError('refused', message, { cure: 'Check `from` under `mail`, and the recipients.' });
  return new TowlineError('unreachable', message, {
    cure: 'Check `url` under `mail`, and that the server is running.',
  });
}

async function send(
  server: MailServer,
  to: readonly string[],
  { subject, message }: Notice,
  { signal, warn }: Caller,
): Promise<void> {
  const { host, port, tls, user, password, from, ca, timeout } = server;
  const { createTransport } = await import('nodemailer');
  try {
    const transport = createTransport({
      host,
      port,
      secure: tls === 'implicit',
      requireTLS: tls === 'required',
      ignoreTLS: tls === 'off',
      auth: user === undefined ? undefined : { user, pass: password },
      tls:
        ca === undefined
          ? undefined
          : {
              ca: await readFile(ca).catch((error: unknown) =>
                Promise.reject(fromSystem(error, `read ${ca}`)),
              ),
            },
      connectionTimeout: timeout,
      greetingTimeout: timeout,
      socketTimeout: timeout,
    });
    const mail = {
      from,
      to: [...to],
      subject: subject.replace(/\p{Cc}+/gu, ' '),
      text: message,
      headers: { 'Auto-Submitted': 'auto-generated' },
    };
    const { rejected } = await unlessAborted(transport.sendMail(mail), signal).finally(() =>
      transport.close(),
    );
    // Failing would send it to the others again.
    if (rejected.length > 0)
      warn(`The mail server refused the recipient ${rejected.map(String).join(', ')}.`);
  } catch (error) {
    throw explain(error, server);
  }
}

export function mailChannel(server: MailServer, to: readonly string[]): Channel {
  return {
    id: channelId(to),
    shown: to.join(', '),
    prepare: (notice) => (job) => send(server, to, notice, job.caller),
  };
}
