import { userInfo } from 'node:os';
import ssh2, { type AnyAuthMethod, type ParsedKey } from 'ssh2';
import { TowlineError } from '../../../errors/error.js';
import { describeSite, type Site } from '../site.js';
import { readCredentialFile } from '../trust.js';
import { fromPutty } from './putty.js';

/** A key that has been pasted may be indented, have words around it, or have lost its line breaks. */
function tidied(text: string): string {
  const [, begin, body = '', end] = /(-----BEGIN [A-Z ]+-----)(.*?)(-----END [A-Z ]+-----)/s.exec(text) ?? [];
  if (begin === undefined) return text.trim().replace(/^[ \t]+|(?<!^Comment:.*)[ \t]+$/gm, '');
  const lines = body.includes('\n')
    ? body.trim().replace(/^[ \t]+|[ \t]+$/gm, '')
    : body.trim().replace(/\s+/g, '\n');
  return `${begin}\n${lines}\n${end}\n`;
}

async function readKey(path: string, passphrase: string | undefined): Promise<ParsedKey> {
  const text = tidied(await readCredentialFile(path, 'key'));
  const parsed = await fromPutty(text, passphrase).then(
    (converted) => ssh2.utils.parseKey(converted ?? text, passphrase),
    (error: unknown) => error as Error,
  );
  const refuse = (why: string, cure: string): TowlineError =>
    new TowlineError('bad-credential-file', `Cannot use the key ${path}: ${why}`, { cure });
  if (parsed instanceof Error) {
    if (!/passphrase|decrypt/i.test(parsed.message)) {
      throw refuse(parsed.message, 'Give `key` a private key in OpenSSH, PEM or PuTTY format.');
    }
    throw passphrase === undefined
      ? refuse('it is encrypted', "Set the site's `passphrase`, or for a URL TOWLINE_PASSPHRASE.")
      : refuse('the passphrase is wrong', "Check the site's `passphrase`.");
  }
  if (!parsed.isPrivateKey())
    throw refuse('it is a public key', 'Name the private key: the file without ".pub".');
  return parsed;
}

/** An agent is used when asked for, or when the site has no credentials of its own. */
function agentSocket(site: Site): string | undefined {
  if (typeof site.agent === 'string') return site.agent;
  const wanted = site.agent ?? (site.key === undefined && site.password === undefined);
  return wanted ? process.env.SSH_AUTH_SOCK || undefined : undefined;
}

/** Chooses each next way to log in from what the site has and the server offers. */
export class Login {
  private readonly tried: string[] = [];
  private offered: readonly string[] = [];
  private unanswered: string | undefined;
  private passwordTried = false;

  private constructor(
    private readonly site: Site,
    readonly username: string,
    private readonly untried: AnyAuthMethod[],
  ) {}

  static async for(site: Site): Promise<Login> {
    const username = site.user ?? userInfo().username;
    const methods: AnyAuthMethod[] = [];
    const login = new Login(site, username, methods);
    const [agent, password] = [agentSocket(site), site.password];
    if (site.key !== undefined)
      methods.push({ type: 'publickey', username, key: await readKey(site.key, site.passphrase) });
    if (agent !== undefined) methods.push({ type: 'agent', username, agent });
    if (password !== undefined) {
      methods.push({ type: 'password', username, password });
      methods.push({
        type: 'keyboard-interactive',
        username,
        prompt: (_name, _instructions, _language, prompts, finish) => finish(login.answer(prompts, password)),
      });
    }
    return login;
  }

  /** The password answers the first hidden question only: a second one wants a code that we do not have. */
  private answer(prompts: readonly { prompt: string; echo?: boolean }[], password: string): string[] {
    return prompts.map(({ prompt, echo }) => {
      if (!echo && !this.passwordTried) {
        this.passwordTried = true;
        return password;
      }
      this.unanswered = prompt.trim();
      return '';
    });
  }

  /** `offered` is null before the first try. A server that wants a key and a password offers them in turn. */
  next(offered: readonly string[] | null): AnyAuthMethod | false {
    // Asking first costs a round trip, and keeps a password from a server that does not want one.
    if (offered === null && this.untried[0]?.type !== 'publickey')
      return { type: 'none', username: this.username };
    this.offered = offered ?? ['publickey'];
    const index = this.untried.findIndex(({ type }) =>
      this.offered.includes(type === 'agent' ? 'publickey' : type),
    );
    const [method] = index < 0 ? [] : this.untried.splice(index, 1);
    if (method) this.tried.push(method.type === 'publickey' ? 'key' : method.type);
    return method ?? false;
  }

  refusal(): TowlineError {
    const tried =
      this.tried.length > 0 ? `tried ${this.tried.join(', ')}` : 'the site has nothing that it takes';
    const asked = this.unanswered === undefined ? '' : `; it also asked "${this.unanswered}"`;
    const message = `${describeSite(this.site)} refused the login of ${this.username} (${tried}; it takes ${this.offered.join(', ')}${asked})`;
    const cure =
      this.tried.length > 0 ? undefined : 'Give the site a `password` or a `key`, or start an SSH agent.';
    return new TowlineError('login-refused', message, { cure });
  }
}
