import { readFile } from 'node:fs/promises';
import { isIP, Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import {
  connect,
  createSecureContext,
  type ConnectionOptions,
  type SecureVersion,
  TLSSocket,
} from 'node:tls';
import { messageOf, TowlineError } from '../../../errors/error.js';
import { fromSystemError, systemErrorCode } from '../../../errors/system.js';
import { formatDuration } from '../../../text/format.js';
import type { SessionOptions } from '../session.js';
import { describeSite, type Site } from '../site.js';
import {
  checkCertificate,
  toCertificateInfo,
  readCertificates,
  readCredentialFile,
  type CertificateInfo,
} from '../trust.js';

const versionName = (version: string | undefined): SecureVersion | undefined =>
  version === undefined ? undefined : (`TLSv${version.replace('.0', '')}` as SecureVersion);

async function readClientCredentials({
  clientCert,
  clientKey,
  passphrase,
}: Site): Promise<ConnectionOptions> {
  if (clientCert === undefined) return {};
  const cert = await readCredentialFile(clientCert, 'client certificate');
  if (!cert.includes('-----BEGIN')) return { pfx: await readFile(clientCert), passphrase };
  return {
    cert,
    key: clientKey === undefined ? cert : await readCredentialFile(clientKey, 'client key'),
    passphrase,
  };
}

/**
 * Builds the TLS options for a site. They accept any certificate, so that Towline can show the fingerprint of an
 * untrusted one. The caller must therefore call `checkCertificate` after the handshake.
 */
export async function createTlsOptions(site: Site): Promise<ConnectionOptions> {
  const { tlsMax, tlsMin = tlsMax !== undefined && tlsMax < '1.2' ? '1.0' : '1.2' } = site;
  const settings = {
    ca: site.ca === undefined ? undefined : (await readCertificates(site.ca)).pem,
    minVersion: versionName(tlsMin),
    maxVersion: versionName(tlsMax),
    // OpenSSL 3 rejects the signature algorithms of TLS 1.0 and 1.1 unless the security level is 0.
    ciphers: tlsMin < '1.2' ? 'DEFAULT:@SECLEVEL=0' : undefined,
    ...(await readClientCredentials(site)),
  };
  try {
    return {
      host: site.host,
      servername: isIP(site.host) ? undefined : site.host,
      rejectUnauthorized: false,
      secureContext: createSecureContext(settings),
    };
  } catch (error) {
    throw new TowlineError(
      'bad-credential-file',
      `Cannot use the client certificate ${site.clientCert}: ${messageOf(error)}`,
      { cure: 'Check `client_cert`, `client_key` and `passphrase`.' },
    );
  }
}

/** Reads the details of the certificate in the site's `client_cert` file. */
export async function readClientCertificate(site: Site): Promise<CertificateInfo> {
  // Node can only read a PKCS#12 file through a TLS socket, so create a socket that never connects.
  const { secureContext } = await createTlsOptions({ ...site, ca: undefined });
  const socket = new TLSSocket(new Socket(), { secureContext });
  const certificate = socket.getX509Certificate();
  socket.destroy();
  const info = certificate && toCertificateInfo(certificate);
  if (info) return info;
  throw new TowlineError('bad-credential-file', `${site.clientCert} has no certificate with a readable date`);
}

/**
 * Starts TLS on an open connection. Returns the TLS socket at once, with a `ready` promise that resolves when the
 * handshake is done.
 */
export function startTls(
  plain: Duplex,
  options: ConnectionOptions,
  site: Site,
): { socket: TLSSocket; ready: Promise<void> } {
  const socket = connect({ ...options, socket: plain });
  const timer = setTimeout(
    () => socket.destroy(new Error(`no answer to TLS within ${formatDuration(site.timeout)}`)),
    site.timeout,
  );
  const ready = new Promise<void>((resolve, reject) => {
    socket
      .once('secureConnect', resolve)
      .on('error', reject)
      .once('close', () => reject(new Error('the server closed the connection')));
  })
    .catch((error: unknown) => Promise.reject(explainTlsError(error, site)))
    .finally(() => clearTimeout(timer));
  return { socket, ready };
}

/** Starts TLS on an open connection and checks the server's certificate. Closes the connection if either fails. */
export async function startVerifiedTls(
  plain: Duplex,
  options: ConnectionOptions,
  site: Site,
  { trust, reached }: Pick<SessionOptions, 'trust' | 'reached'>,
): Promise<TLSSocket> {
  const { socket, ready } = startTls(plain, options, site);
  try {
    await ready;
    const fingerprint = await checkCertificate(socket, site, trust);
    reached?.('encryption', describeTls(socket, fingerprint));
    return socket;
  } catch (error) {
    socket.destroy();
    throw error;
  }
}

export function explainTlsError(error: unknown, site: Site): TowlineError {
  const code = systemErrorCode(error) ?? '';
  const failure = fromSystemError(
    error,
    `connect to ${describeSite(site)}`,
    code.startsWith('ERR_SSL') ? 'handshake-failed' : 'unreachable',
  );
  const cure = /PROTOCOL_VERSION|UNSUPPORTED_PROTOCOL/.test(code)
    ? 'The server speaks another version of TLS. Look at `tls_min` and `tls_max`; an old one needs `tls_min: 1.0`.'
    : /CERTIFICATE|UNKNOWN_CA/.test(code)
      ? 'The server wants a client certificate that it trusts: set `client_cert`.'
      : undefined;
  return cure ? new TowlineError('handshake-failed', failure.message, { cure }) : failure;
}

export const describeTls = (socket: TLSSocket, fingerprint: string): string =>
  `${socket.getProtocol()}, ${socket.getCipher().name}, certificate ${fingerprint}`;
