import { createInterface } from 'node:readline/promises';
import { UntrustedError } from '../../engine/engine.js';
import { certificateFingerprint, describeSite, parseHostKey } from '../../engine/place.js';
import { TowlineError } from '../../errors/error.js';
import type { Location } from '../../rules/location.js';
import { mistake } from '../../rules/mistake.js';
import { EXIT, type CommandContext } from '../command.js';
import { oneOff, type SiteFlags } from '../locations.js';

interface TrustFlags extends SiteFlags {
  readonly fingerprint?: string;
  readonly yes?: boolean;
}

async function confirmed(stop: AbortSignal): Promise<boolean> {
  const prompt = createInterface({ input: process.stdin, output: process.stderr });
  const answer = await prompt.question('Trust it? [y/N] ', { signal: stop }).catch(() => '');
  prompt.close();
  return /^y(es)?$/i.test(answer.trim());
}

export async function trust(context: CommandContext<TrustFlags>, target: string): Promise<number> {
  const { home, terminal, flags, stop } = context;
  const { job, locations } = await oneOff(context, [target.includes(':') ? target : `${target}:`]);
  const { site } = locations[0] as Location;
  if (['local', 'ftp', 'http'].includes(site.scheme)) {
    throw mistake(
      `${site.name ?? describeSite(site)} has no host key or certificate to trust`,
      'Only sftp, ftpes, ftps and https sites have one.',
    );
  }
  const wanted =
    flags.fingerprint &&
    (parseHostKey(flags.fingerprint)?.fingerprint ?? certificateFingerprint(flags.fingerprint));
  if (flags.fingerprint !== undefined && !wanted)
    throw mistake('--fingerprint is not a SHA-256 fingerprint', 'Copy it whole from the error message.');

  const refusal = await job.greet(site).then(
    () => undefined,
    (error: unknown) => (error instanceof UntrustedError ? error : Promise.reject(error as Error)),
  );
  if (!refusal) {
    terminal.say(`${describeSite(site)} is trusted already.`);
    terminal.result({ trusted: true, added: null });
    return EXIT.ok;
  }
  const { identity } = refusal;
  const what = identity.kind === 'host-key' ? 'host key' : 'certificate';
  if (wanted && wanted !== identity.fingerprint) {
    throw new TowlineError(
      refusal.code,
      `${describeSite(site)} shows the ${what} ${identity.fingerprint}, not ${wanted}`,
      {
        cure: "Nothing was trusted. Someone may be intercepting the connection: ask the server's administrator.",
      },
    );
  }
  // A change is what an attack looks like, so it is never accepted unseen.
  if (refusal.changed && !wanted) throw refusal;
  terminal.say(`${describeSite(site)} shows the ${what} ${identity.fingerprint} (${identity.detail}).`);
  if (!wanted && !flags.yes && process.stdin.isTTY && !(await confirmed(stop))) {
    throw new TowlineError('canceled', 'Nothing was trusted', {
      cure: "Ask the server's administrator for the right fingerprint.",
    });
  }
  await home.trusted.accept(identity);
  terminal.say(`It is now trusted, in ${home.trusted.path}.`);
  terminal.result({ trusted: true, added: identity });
  return EXIT.ok;
}
