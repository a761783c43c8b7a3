import type { Socket } from 'node:net';
import { Duplex } from 'node:stream';
import type { TLSSocket } from 'node:tls';

/** Not every server answers the end of TLS with its own. */
const GOODBYE_MS = 1500;

/** Node cannot take TLS off a socket again, as CCC needs, so the TLS gets this stand-in for it. */
export class RemovableLayer extends Duplex {
  private attached = true;
  private readonly pass = (chunk: Buffer | string): boolean =>
    this.push(typeof chunk === 'string' ? Buffer.from(chunk, 'latin1') : chunk);
  private readonly passEnd = (): boolean => this.push(null);

  constructor(private readonly socket: Socket) {
    super();
    socket.on('data', this.pass).on('close', this.passEnd);
  }

  /** Ends the TLS, and leaves the socket open. */
  async remove(tls: TLSSocket): Promise<void> {
    let timer: NodeJS.Timeout | undefined;
    await new Promise((resolve) => {
      timer = setTimeout(resolve, GOODBYE_MS);
      this.attached = false;
      tls.once('end', resolve).resume().end();
    });
    clearTimeout(timer);
    await new Promise((resolve) => setImmediate(resolve));
    this.socket.off('data', this.pass).off('close', this.passEnd);
  }

  override _read(): void {
    // Replies are short, and are passed on as they come.
  }

  override _write(chunk: Buffer, _encoding: string, done: (error?: Error | null) => void): void {
    this.socket.write(chunk, done);
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    if (this.attached) this.socket.destroy();
    done(error);
  }
}
