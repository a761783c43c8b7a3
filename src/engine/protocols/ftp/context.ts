import { FTPContext, type FTPResponse } from 'basic-ftp';

const LONGEST_LINE = 65_536;

/** basic-ftp's control connection, mended and opened up for pipelining. */
export class ControlContext extends FTPContext {
  /** Once set, gets every reply in place of basic-ftp's one task at a time. */
  listener: ((reply: FTPResponse | Error) => void) | undefined;
  onLog: ((line: string) => void) | undefined;
  /** The first line that the server sent. */
  greeting: string | undefined;
  private unfinishedLine = '';

  override log(message: string): void {
    this.onLog?.(message);
  }

  /** basic-ftp takes the end of a packet for the end of a line: "213 12" and then "34567" gives size 12. */
  protected override _onControlSocketData(chunk: string): void {
    const text = this.unfinishedLine + chunk;
    const end = text.lastIndexOf('\n') + 1;
    this.unfinishedLine = text.slice(end);
    if (this.unfinishedLine.length > LONGEST_LINE)
      return this.closeWithError(new Error('a reply has no end'));
    if (end === 0) return;
    this.greeting ??= text.slice(0, text.indexOf('\n')).trim();
    if (/^(SSH-|HTTP\/)/.test(this.greeting)) return this.closeWithError(new Error('not an FTP server'));
    super._onControlSocketData(text.slice(0, end));
  }

  protected override _passToHandler(reply: Error | FTPResponse): void {
    if (this.listener) this.listener(reply);
    else super._passToHandler(reply);
  }
}
