import { isUtf8 } from 'node:buffer';
import { TowlineError } from '../errors/error.js';
import { charsets } from '../text/charsets.js';

/** One entry of an archive. Its content must be read before the next entry is asked for. */
export interface Member {
  readonly name: string;
  /** A `copy` has the content of the earlier member that it points to. */
  readonly type: 'file' | 'directory' | 'link' | 'copy' | 'special';
  /** 0 if the format does not tell. */
  readonly size: number;
  readonly modified?: number;
  readonly mode?: number;
  readonly pointsTo?: string;
  read(): AsyncIterable<Uint8Array> | Iterable<Uint8Array>;
}

export interface PackOptions {
  readonly level: number;
  readonly password?: string;
  readonly signal: AbortSignal;
}

export interface ReadOptions {
  readonly password?: string;
  /** Of names that are not UTF-8. */
  readonly charset?: string;
  readonly signal: AbortSignal;
  /** Hears how much the archive says that it holds, before anything is unpacked, and may throw. */
  readonly announce: (members: number, bytes: number) => void;
}

export const damaged = (why: string): TowlineError => new TowlineError('bad-archive', why);

export function decodeName(bytes: Uint8Array, charset: string): string {
  return isUtf8(bytes) ? Buffer.from(bytes).toString() : charsets().decode(Buffer.from(bytes), charset);
}

export function untilZero(bytes: Buffer): Buffer {
  return bytes.includes(0) ? bytes.subarray(0, bytes.indexOf(0)) : bytes;
}
