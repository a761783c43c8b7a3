// Turns positions in dist/ into positions in src/. Node's --enable-source-maps does not reach the command's bundle,
// which is run through `vm`, and it reads every map at the start. This reads a map when a position needs it.
import { existsSync, readFileSync } from 'node:fs';
import { SourceMap } from 'node:module';
import { dirname, join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';

const DIST_URL = new URL('../dist/', import.meta.url);
const DIST = fileURLToPath(DIST_URL);
const literally = (text) => text.replace(/[$()*+.?[\\\]^{|}]/g, '\\$&');
const POSITION = new RegExp(
  `(?:${literally(DIST_URL.href)}|${literally(DIST)})([\\w./\\\\-]+):(\\d+):(\\d+)`,
  'g',
);
const maps = new Map();

function mapOf(path) {
  if (!maps.has(path)) {
    const hasMap = existsSync(`${path}.map`);
    maps.set(path, hasMap ? new SourceMap(JSON.parse(readFileSync(`${path}.map`, 'utf8'))) : undefined);
  }
  return maps.get(path);
}

/** Rewrites each `file:line:column` in a text, such as a stack trace. */
export function withSourcePositions(text) {
  return text.replace(POSITION, (position, name, line, column) => {
    const path = join(DIST, name);
    const entry = mapOf(path)?.findEntry(line - 1, column - 1);
    if (!entry?.originalSource) return position;
    const source = resolve(dirname(path), entry.originalSource);
    return `${source}:${entry.originalLine + 1}:${entry.originalColumn + 1}`;
  });
}
