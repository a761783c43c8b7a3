import { origin, type Site } from '../../engine/place.js';
import { TowlineError } from '../../errors/error.js';
import { fillTree, type TemplateTree } from '../../rules/template-tree.js';
import { Template, type Scope } from '../../rules/template.js';
import { withVariables } from '../../rules/variables.js';
import { escapeJson, escapeSlack, headerValue } from '../../text/escape.js';
import { channelId, type Channel, type Notice } from './channel.js';

export const WEB_FORMATS = ['json', 'slack', 'text'] as const;

export interface WebOptions {
  readonly site: Site;
  /** The path and query. */
  readonly target: Template;
  readonly method: 'POST' | 'PUT';
  readonly format: (typeof WEB_FORMATS)[number];
  readonly headers: Readonly<Record<string, Template>>;
  readonly body?: TemplateTree;
}

const MOST_FILES_NAMED = 100;
const LITERAL = /^(true|false|-?(0|[1-9]\d{0,14})(\.\d+)?)$/;

/** YAML hands over text only, so a fixed word that reads as a number or a truth value is taken for one. */
function filled(body: TemplateTree, render: (template: Template) => string): unknown {
  return fillTree(body, (leaf) =>
    leaf.isFixed && LITERAL.test(leaf.text) ? JSON.parse(leaf.text) : render(leaf),
  );
}

function standardBody(notice: Notice, { variables }: Scope): unknown {
  const {
    rule,
    run,
    error = null,
    files = [],
  } = variables as {
    rule: { name: string };
    run?: { id: string };
    error?: unknown;
    files?: { name: string; path: string; size: number }[];
  };
  const named = files.slice(0, MOST_FILES_NAMED).map(({ name, path, size }) => ({ name, path, size }));
  return { ...notice, rule: rule.name, run: run?.id ?? null, error, files: named, file_count: files.length };
}

function bodyOf({ body, format }: WebOptions, notice: Notice, scope: Scope): string {
  const escape = format === 'slack' ? escapeSlack : undefined;
  if (body instanceof Template) {
    if (format === 'text') return body.render(scope);
    const json = body.render(scope, (text) => escapeJson(escape?.(text) ?? text));
    try {
      JSON.parse(json);
    } catch {
      throw new TowlineError('template', '`body` does not give valid JSON', {
        cure: 'Put quotes around each {{ }} that gives text, write `body` as a map, or set `format: text`.',
      });
    }
    return json;
  }
  if (body !== undefined) return JSON.stringify(filled(body, (template) => template.render(scope, escape)));
  return format === 'text'
    ? notice.message
    : JSON.stringify(format === 'slack' ? { text: notice.message } : standardBody(notice, scope));
}

function inUrl(text: string): string {
  if (text === '..') throw new TowlineError('template', 'What a template inserts in a URL may not be ".."');
  return encodeURIComponent(Buffer.from(text).toString());
}

export function webChannel(options: WebOptions): Channel {
  const { site, target, method, format } = options;
  return {
    id: channelId(origin(site), target.text),
    shown: origin(site),
    // With a body of its own, the message is escaped where that inserts it.
    escape: format === 'slack' && options.body === undefined ? escapeSlack : undefined,
    prepare(notice, plain) {
      const scope = withVariables(plain, { notice });
      const headers = {
        'content-type': format === 'text' ? 'text/plain; charset=utf-8' : 'application/json',
        ...Object.fromEntries(
          Object.entries(options.headers).map(([name, value]) => [
            name.toLowerCase(),
            headerValue(value.render(scope)),
          ]),
        ),
      };
      const path = target.render(scope, inUrl).replace(/[^!-~]+/gu, encodeURIComponent);
      const request = { site, method, headers, target: path, body: bodyOf(options, notice, scope) };
      return (job) => job.post(request);
    },
  };
}
