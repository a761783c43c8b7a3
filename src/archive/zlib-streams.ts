// zlib behind the interface of the web's compression streams. Those of Node 20 take no level, and no back-pressure.
import type { Transform } from 'node:stream';
import * as zlib from 'node:zlib';
import { webStream } from './streams.js';

class ZlibStream {
  readonly readable: ReadableStream<Uint8Array>;
  readonly writable: WritableStream<Uint8Array>;

  constructor(transform: Transform) {
    let giveUp: (error: unknown) => void = () => undefined;
    // zlib never calls back for the write that it fails on.
    transform.on('error', (error) => giveUp(error));
    this.readable = webStream(transform);
    this.writable = new WritableStream({
      write: (chunk) =>
        new Promise((resolve, reject) => {
          giveUp = reject;
          transform.write(chunk, (error) => (error ? reject(error) : resolve()));
        }),
      close: () => void transform.end(),
      abort: (reason) => void transform.destroy(reason as Error),
    });
  }
}

function pick<T>(format: string, ways: Partial<Record<string, T>>): T {
  const way = ways[format];
  if (!way) throw new TypeError(`Unsupported format ${format}`);
  return way;
}

export class Compression extends ZlibStream {
  constructor(format: string, { level }: { level?: number } = {}) {
    const create = pick(format, {
      gzip: zlib.createGzip,
      deflate: zlib.createDeflate,
      'deflate-raw': zlib.createDeflateRaw,
    });
    super(create({ level, chunkSize: 64 * 1024 }));
  }
}

export class Decompression extends ZlibStream {
  constructor(format: string) {
    const create = pick(format, {
      gzip: zlib.createGunzip,
      deflate: zlib.createInflate,
      'deflate-raw': zlib.createInflateRaw,
    });
    super(create({ chunkSize: 64 * 1024 }));
  }
}
