import type { Chunks } from '../protocols/session.js';

/** Turns LF and CRLF into `lineEnd`. A lone CR is data, and stays. */
export async function* withLineEnds(
  chunks: Chunks,
  lineEnd: string,
  onLines?: (lines: number) => void,
): AsyncIterable<Buffer> {
  let held = '';
  for await (const chunk of chunks) {
    const text = held + chunk.toString('latin1');
    held = text.endsWith('\r') ? '\r' : '';
    const lines = text.slice(0, text.length - held.length).split(/\r?\n/);
    onLines?.(lines.length - 1);
    yield Buffer.from(lines.join(lineEnd), 'latin1');
  }
  if (held) yield Buffer.from(held);
}
