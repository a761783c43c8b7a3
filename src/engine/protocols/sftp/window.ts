const KIB = 1024;
const [LEAST, MOST] = [512 * KIB, 16 * 1024 * KIB];
/** How much may stand in queues along the way: enough that the wire never runs dry. */
const BACKLOG = { low: 384 * KIB, high: 640 * KIB };

/**
 * How many bytes of a channel's reads and writes may be unanswered. It follows what the link holds, as TCP Vegas does.
 * More would only pile up in the server, where OpenSSH copies its whole buffer for each 32 KiB that it grows.
 */
export class Window {
  private size = LEAST;
  private inFlight = 0;
  private quickest = Infinity;
  private readonly waiting: { bytes: number; admit: () => void }[] = [];

  constructor(private readonly now: () => number = () => performance.now()) {}

  /** Resolves, in order of arrival, with the function to call when the request has its answer. */
  enter(bytes: number): Promise<() => void> {
    return new Promise((resolve) => {
      const admit = (): void => {
        const [sentAt, ahead] = [this.now(), (this.inFlight += bytes)];
        resolve(() => this.leave(bytes, ahead, this.now() - sentAt));
      };
      this.waiting.push({ bytes, admit });
      this.admitWaiting();
    });
  }

  private leave(bytes: number, ahead: number, took: number): void {
    this.inFlight -= bytes;
    this.quickest = Math.min(this.quickest, took);
    const backlog = ahead * (1 - this.quickest / took);
    if (backlog > BACKLOG.high) this.size = Math.max(LEAST, this.size - bytes / 4);
    else if (backlog < BACKLOG.low && this.waiting.length > 0) this.size = Math.min(MOST, this.size + bytes);
    this.admitWaiting();
  }

  private admitWaiting(): void {
    while (this.waiting[0] && this.inFlight + this.waiting[0].bytes <= this.size)
      this.waiting.shift()?.admit();
  }
}
