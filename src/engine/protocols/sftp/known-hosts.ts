import { createHash, createHmac } from 'node:crypto';

export interface HostKey {
  readonly type: string;
  readonly fingerprint: string;
}

/** The type and OpenSSH's SHA256 fingerprint of a public key in wire format (RFC 4253, 6.6). */
export function describeKey(key: Buffer): HostKey {
  const type = key.length < 4 ? '' : key.toString('latin1', 4, 4 + Math.min(key.readUInt32BE(0), 64));
  return {
    type,
    fingerprint: `SHA256:${createHash('sha256').update(key).digest('base64').replace(/=+$/, '')}`,
  };
}

/** Reads a fingerprint or a public key line, as `host_key` takes them. A fingerprint has no type. */
export function parseHostKey(text: string): HostKey | undefined {
  const digest = /(?:^|\s)SHA256:([A-Za-z\d+/]{43})=?(?:\s|$)/i.exec(text)?.[1];
  if (digest !== undefined) return { type: '', fingerprint: `SHA256:${digest}` };
  const key = /(?:^|\s)(AAAA[A-Za-z\d+/]{40,}=*)(?:\s|$)/.exec(text)?.[1];
  return key === undefined ? undefined : describeKey(Buffer.from(key, 'base64'));
}

function matches(patterns: string, name: string): boolean {
  if (patterns.startsWith('|1|')) {
    const [salt = '', digest] = patterns.slice(3).split('|');
    return createHmac('sha1', Buffer.from(salt, 'base64')).update(name).digest('base64') === digest;
  }
  const fitting = patterns.split(',').filter((pattern) => {
    const escaped = pattern.replace(/^!/, '').replace(/[^\w*?]/g, '\\$&');
    return new RegExp(`^${escaped.replace(/\*+/g, '.*').replaceAll('?', '.')}$`, 'i').test(name);
  });
  return fitting.length > 0 && !fitting.some((pattern) => pattern.startsWith('!'));
}

/** What a known_hosts file says of one server, in the format of sshd(8). */
export function knownHostKeys(
  text: string,
  host: string,
  port: number,
): { known: HostKey[]; revoked: HostKey[] } {
  const name = (port === 22 ? host : `[${host}]:${port}`).toLowerCase();
  const result = { known: [] as HostKey[], revoked: [] as HostKey[] };
  for (const line of text.split('\n')) {
    const [, marker, patterns, key] = /^\s*(?:(@\S+)\s+)?([^#\s]\S*)\s+\S+\s+(\S+)/.exec(line) ?? [];
    if (patterns === undefined || key === undefined || !matches(patterns, name)) continue;
    if (marker === undefined) result.known.push(describeKey(Buffer.from(key, 'base64')));
    if (marker === '@revoked') result.revoked.push(describeKey(Buffer.from(key, 'base64')));
  }
  return result;
}
