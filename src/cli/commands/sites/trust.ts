import { createInterface } from 'node:readline/promises';
import { UntrustedError, type ServerIdentity } from '../../../engine/engine.js';
import { normalizeFingerprint, describeSite, hostAndPort, parseHostKey } from '../../../engine/place.js';
import { TowlineError } from '../../../errors/error.js';
import { configError } from '../../../rules/config-error.js';
import type { Location } from '../../../rules/templates/location.js';
import { formatTime } from '../../../text/format.js';
import { EXIT, type CommandContext } from '../../command.js';
import { formatTable } from '../../terminal.js';
import { prepareOneOff, type SiteFlags } from '../files/one-off-setup.js';

interface TrustFlags extends SiteFlags {
  readonly fingerprint?: string;
  readonly yes?: boolean;
  readonly list?: boolean;
  readonly remove?: boolean;
}

async function askForConfirmation(stop: AbortSignal): Promise<boolean> {
  const prompt = createInterface({ input: process.stdin, output: process.stderr });
  const answer = await prompt.question('Trust it? [y/N] ', { signal: stop }).catch(() => '');
  prompt.close();
  return /^y(es)?$/i.test(answer.trim());
}

function listTrusted({ instance, terminal }: CommandContext): number {
  const identities = instance.trusted.all();
  const rows = identities.map((each) => [
    hostAndPort(each),
    each.kind,
    each.fingerprint,
    formatTime(each.accepted),
    each.detail,
  ]);
  for (const line of rows.length > 0
    ? formatTable([['SERVER', 'KIND', 'FINGERPRINT', 'ACCEPTED', 'DETAIL'], ...rows])
    : ['Nothing has been accepted yet.'])
    terminal.print(line);
  terminal.printJson({ identities });
  return EXIT.ok;
}

async function forget(context: CommandContext<TrustFlags>, target: string): Promise<number> {
  const { instance, terminal } = context;
  const matchesTarget = (identity: ServerIdentity): boolean =>
    [identity.fingerprint, identity.host, hostAndPort(identity)].includes(target);
  const site = instance.trusted.all().some(matchesTarget)
    ? undefined
    : (await prepareOneOff(context, [target.includes(':') ? target : `${target}:`])).locations[0]?.site;
  const removed = await instance.trusted.forget(
    (identity) =>
      matchesTarget(identity) || (site !== undefined && hostAndPort(site) === hostAndPort(identity)),
  );
  if (removed.length === 0)
    throw new TowlineError('not-found', 'Nothing has been accepted for that server', {
      cure: '`towline trust --list` shows what has. known_hosts is not changed.',
    });
  for (const identity of removed)
    terminal.print(`Forgot ${identity.fingerprint} of ${hostAndPort(identity)}.`);
  terminal.printJson({ removed });
  return EXIT.ok;
}

/**
 * Handles `towline trust`: marks a server's host key or certificate as trusted. It can also list or remove trusted
 * keys and certificates.
 */
export async function trust(
  context: CommandContext<TrustFlags>,
  target: string | undefined,
): Promise<number> {
  const { instance, terminal, flags, stop } = context;
  if (target === undefined && flags.remove)
    throw configError('--remove needs to know what to forget', 'Name a site, a host or a fingerprint.');
  if (target === undefined || flags.list) return listTrusted(context);
  if (flags.remove) return forget(context, target);
  const { engine, locations } = await prepareOneOff(context, [target.includes(':') ? target : `${target}:`]);
  const { site } = locations[0] as Location;
  if (['local', 'ftp', 'http'].includes(site.scheme) || site.s3?.endpoint?.startsWith('http:')) {
    throw configError(
      `${site.name ?? describeSite(site)} has no host key or certificate to trust`,
      'Only sftp, ftpes, ftps and https sites have one, and S3 stores with an https endpoint.',
    );
  }
  const expectedFingerprint =
    flags.fingerprint &&
    (parseHostKey(flags.fingerprint)?.fingerprint ?? normalizeFingerprint(flags.fingerprint));
  if (flags.fingerprint !== undefined && !expectedFingerprint)
    throw configError('--fingerprint is not a SHA-256 fingerprint', 'Copy it whole from the error message.');

  const untrustedError = await engine.verifyServerIdentity(site).then(
    () => undefined,
    (error: unknown) => (error instanceof UntrustedError ? error : Promise.reject(error as Error)),
  );
  if (!untrustedError) {
    terminal.print(`${describeSite(site)} is trusted already.`);
    terminal.printJson({ trusted: true, added: null });
    return EXIT.ok;
  }
  const { identity } = untrustedError;
  const kindLabel = identity.kind === 'host-key' ? 'host key' : 'certificate';
  if (expectedFingerprint && expectedFingerprint !== identity.fingerprint) {
    throw new TowlineError(
      untrustedError.code,
      `${describeSite(site)} shows the ${kindLabel} ${identity.fingerprint}, not ${expectedFingerprint}`,
      {
        cure: "Nothing was trusted. Someone may be intercepting the connection: ask the server's administrator.",
      },
    );
  }
  // A changed host key or certificate may indicate an attack, so accepting it requires an explicit --fingerprint.
  if (untrustedError.changed && !expectedFingerprint) throw untrustedError;
  terminal.print(
    `${describeSite(site)} shows the ${kindLabel} ${identity.fingerprint} (${identity.detail}).`,
  );
  if (!expectedFingerprint && !flags.yes && process.stdin.isTTY && !(await askForConfirmation(stop))) {
    throw new TowlineError('canceled', 'Nothing was trusted', {
      cure: "Ask the server's administrator for the right fingerprint.",
    });
  }
  await instance.trusted.accept(identity);
  terminal.print(`It is now trusted, in ${instance.trusted.path}.`);
  terminal.printJson({ trusted: true, added: identity });
  return EXIT.ok;
}
