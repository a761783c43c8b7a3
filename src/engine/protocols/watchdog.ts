/** Barks when something is being waited for and nothing has happened for a while. */
export class Watchdog {
  private timer: NodeJS.Timeout | undefined;
  private waiting = false;

  constructor(
    private readonly patience: number,
    private readonly bark: () => void,
  ) {}

  /** Starts the wait anew. Cheap enough to call for every chunk. */
  wait(): void {
    this.waiting = true;
    this.timer =
      this.timer?.refresh() ?? setTimeout(() => this.waiting && this.bark(), this.patience).unref();
  }

  rest(): void {
    this.waiting = false;
  }

  stop(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
  }
}
