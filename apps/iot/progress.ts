const REDRAW_MS = 100;
const BAR_WIDTH = 24;
const CLEAR_LINE = '\r\x1b[K';

/** Standard error: messages always, and below them a progress line when it is a terminal. */
export class Progress {
  readonly #out: NodeJS.WriteStream;
  #timer: NodeJS.Timeout | undefined;
  #isDrawn = false;

  constructor(out: NodeJS.WriteStream) {
    this.#out = out;
  }

  /** Shows what `state` gives until `hide`. Without a fraction there is no bar. */
  show(state: () => { stage: string; fraction?: number | undefined; detail: string }): void {
    if (!this.#out.isTTY || process.env.TERM === 'dumb') return;
    this.#timer = setInterval(() => {
      const { stage, fraction, detail } = state();
      const done = Math.min(1, fraction ?? 0);
      const bar = '█'.repeat(Math.round(done * BAR_WIDTH)).padEnd(BAR_WIDTH, '░');
      const percent = `${Math.floor(done * 100)}%`.padStart(4);
      const line = fraction === undefined ? `${stage}  ${detail}` : `${stage} ${bar} ${percent}  ${detail}`;
      // A line that wraps could not be erased.
      this.#out.write(CLEAR_LINE + line.slice(0, (this.#out.columns || 80) - 1));
      this.#isDrawn = true;
    }, REDRAW_MS).unref();
  }

  readonly say = (message: string): void => {
    this.#erase();
    this.#out.write(`${message}\n`);
  };

  hide(): void {
    clearInterval(this.#timer);
    this.#erase();
  }

  #erase(): void {
    if (this.#isDrawn) this.#out.write(CLEAR_LINE);
    this.#isDrawn = false;
  }
}
