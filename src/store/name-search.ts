// How file names are kept in `run_names`, and looked for there and in tables without an index.
import { createHash } from 'node:crypto';
import { sql, type RawBuilder } from 'kysely';

/** Three Han characters are one trigram, so the index narrows by rule and status as cheaply as by one word. */
function facet(kind: 'rule' | 'status', value: string): string {
  const hash = createHash('sha1').update(`${kind} ${value}`).digest();
  return String.fromCodePoint(...[0, 2, 4].map((at) => 0x4e00 + (hash.readUInt16BE(at) % 20_000)));
}

const folded = (text: string): string => text.normalize().toLowerCase().replaceAll('\0', '');

/** Trigrams cannot find less than three characters: one must be a whole name, and two its start. */
function padded(search: string): string {
  const { length } = Array.from(search.normalize());
  return length === 1 ? `/${search}/` : length === 2 ? `/${search}` : search;
}

export function indexText(run: { rule: string; status: string }, names: Iterable<string>): string {
  return `${facet('rule', run.rule)}\n${facet('status', run.status)}\n/${folded([...names].join('/\n/'))}/`;
}

export function indexQuery(search: string, { rule, status }: { rule?: string; status?: string }): string {
  const phrases = [folded(padded(search)), rule && facet('rule', rule), status && facet('status', status)];
  return phrases.flatMap((phrase) => (phrase ? `"${phrase.replaceAll('"', '""')}"` : [])).join(' AND ');
}

/** LIKE ignores the case of ASCII letters only, so each letter becomes a class of its two cases. */
function globOf(search: string): string {
  const parts = Array.from(search.replaceAll('\0', ''), (character) => {
    const cases = [...new Set([character, character.toLowerCase(), character.toUpperCase()])].filter(
      (form) => form.length === character.length,
    );
    return cases.length > 1 || '*?['.includes(character) ? `[${cases.join('')}]` : character;
  });
  return `*${parts.join('')}*`;
}

/** Whether a name holds the search, in any letter case and with accents composed or not. */
export function holds(name: RawBuilder<unknown>, search: string): RawBuilder<boolean> {
  const forms = new Set([padded(search).normalize('NFC'), padded(search).normalize('NFD')]);
  const tests = [...forms].map((form) => sql`('/' || ${name} || '/') GLOB ${globOf(form)}`);
  return sql<boolean>`(${sql.join(tests, sql` OR `)})`;
}

/** For a row of `run_files`: by its name, or by the name that it got at its destination. */
export function fileHolds(search: string): RawBuilder<boolean> {
  const targetName = sql`substr(target, length(rtrim(target, replace(target, '/', ''))) + 1)`;
  return sql<boolean>`(${holds(sql`name`, search)} OR ${holds(targetName, search)})`;
}
