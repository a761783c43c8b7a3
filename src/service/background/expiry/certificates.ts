import { readClientCertificate } from '../../../engine/certificates.js';
import { DEFAULT_PORTS, describeSite, hostAndPort, type Endpoint, type Site } from '../../../engine/place.js';
import type { SeenCertificates } from '../../../store/documents/seen-certificates.js';
import { formatIsoDate, type Expiry } from './expiry.js';

/** Returns the host and port of a site's TLS handshake, or undefined if the site never uses TLS. */
function tlsServerOf(site: Site): Endpoint | undefined {
  if (site.scheme === 'ftps' || site.scheme === 'ftpes') return site.ftp?.gateway ?? site;
  // Many web servers redirect HTTP to HTTPS, so an HTTP site may also have a certificate.
  if (site.scheme === 'http' && site.port === DEFAULT_PORTS.http)
    return { host: site.host, port: DEFAULT_PORTS.https };
  return site.scheme === 'https' || site.s3?.endpoint?.startsWith('https:') ? site : undefined;
}

/**
 * Returns the certificate expiry of each server that these sites use. It relies on certificates recorded during
 * earlier connections, and opens no connection itself.
 */
export function serverCertificateExpiries(sites: readonly Site[], seen: SeenCertificates): Expiry[] {
  const certificateOf = seen.createLookup();
  const expiries = new Map<string, Expiry>();
  for (const site of sites) {
    const server = tlsServerOf(site);
    const certificate = server && certificateOf(server);
    if (!certificate || expiries.has(hostAndPort(server))) continue;
    expiries.set(hostAndPort(server), {
      kind: 'server-certificate',
      name: hostAndPort(server),
      description: `The certificate of ${describeSite(site)}`,
      time: Date.parse(certificate.expires),
      cure: `Ask the server's administrator to renew it. Towline last saw it on ${formatIsoDate(certificate.seen)}.`,
    });
  }
  return [...expiries.values()];
}

/** Returns the expiry of a site's `client_cert`. Throws if the certificate cannot be read. */
export async function clientCertificateExpiry(site: Site, path: string): Promise<Expiry> {
  const { subject, expires } = await readClientCertificate(site);
  return {
    kind: 'client-certificate',
    name: path,
    description: `The client certificate ${path} (${subject})`,
    time: Date.parse(expires),
    cure: `Get a new one that ${site.name ?? site.host} accepts, and name it in \`client_cert\`.`,
  };
}
