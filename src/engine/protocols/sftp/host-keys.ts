import { homedir } from 'node:os';
import { join } from 'node:path';
import type { ServerHostKeyAlgorithm } from 'ssh2';
import { TowlineError } from '../../../errors/error.js';
import { describeSite, type Site } from '../site.js';
import { readCredentialFile, trustCure, UntrustedError, type Identity, type Trust } from '../trust.js';
import { describeKey, knownHostKeys, parseHostKey, type HostKey } from './known-hosts.js';

const ALGORITHMS: readonly ServerHostKeyAlgorithm[] = [
  'ssh-ed25519',
  'ecdsa-sha2-nistp256',
  'ecdsa-sha2-nistp384',
  'ecdsa-sha2-nistp521',
  'rsa-sha2-512',
  'rsa-sha2-256',
];
const OLD_ALGORITHMS: readonly ServerHostKeyAlgorithm[] = ['ssh-rsa', 'ssh-dss'];

export interface HostKeyJudge {
  /** Host key algorithms, those of known keys first, so that a server with several shows the one we know. */
  readonly algorithms: ServerHostKeyAlgorithm[];
  /** Synchronous on purpose: ssh2 takes a promise for a yes. */
  objection(key: Buffer): TowlineError | undefined;
}

async function readKnownHosts(site: Site): Promise<string> {
  if (site.knownHosts !== undefined) return readCredentialFile(site.knownHosts, 'known_hosts file');
  return readCredentialFile(join(homedir(), '.ssh', 'known_hosts'), 'known_hosts file').catch(() => '');
}

export async function hostKeyJudge(site: Site, trust: Trust): Promise<HostKeyJudge> {
  const { host, port } = site;
  const file = knownHostKeys(await readKnownHosts(site), host, port);
  const pinned = site.hostKeys?.flatMap((text) => parseHostKey(text) ?? []);
  const accepted = (await trust.accepted(host, port, 'host-key')).map(({ detail, fingerprint }) => ({
    type: detail,
    fingerprint,
  }));
  const known: HostKey[] = pinned ?? [...accepted, ...file.known];
  const isKnown = (algorithm: string): boolean =>
    known.some(({ type }) => type === algorithm.replace(/^rsa-sha2-\d+$/, 'ssh-rsa'));

  const allowed = site.oldAlgorithms ? [...ALGORITHMS, ...OLD_ALGORITHMS] : ALGORITHMS;
  return {
    algorithms: [...allowed.filter(isKnown), ...allowed.filter((algorithm) => !isKnown(algorithm))],
    objection(key) {
      const { type, fingerprint } = describeKey(key);
      const prefix = `The host key of ${describeSite(site)}`;
      if (file.revoked.some((revoked) => revoked.fingerprint === fingerprint)) {
        return new TowlineError(
          'host-key-changed',
          `${prefix}, ${fingerprint}, is marked as revoked in known_hosts`,
        );
      }
      if (known.some((candidate) => candidate.fingerprint === fingerprint)) return undefined;
      const changed = known.length > 0;
      const expected = known.map((candidate) => candidate.fingerprint).join(', ');
      const message = changed
        ? `${prefix} has changed: it is ${type} ${fingerprint}, and the trusted one is ${expected}`
        : `${prefix} is unknown: ${type} ${fingerprint}`;
      if (pinned) {
        return new TowlineError('host-key-changed', message, {
          cure: "If the server's administrator confirms the new fingerprint, change the site's `host_key`.",
        });
      }
      const identity: Identity = { kind: 'host-key', host, port, fingerprint, detail: type };
      const cure = trustCure(trust, site, identity, changed);
      return new UntrustedError(
        changed ? 'host-key-changed' : 'host-key-unknown',
        message,
        cure,
        identity,
        changed,
      );
    },
  };
}
