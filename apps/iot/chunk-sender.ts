import { isFailover, MAX_ATTEMPTS, reread } from './failover.ts';
import { type Chunk, isSamePlace, type Source } from './grains/source.ts';

const CHUNKS_IN_FLIGHT = 4;

/** Keeps a few chunks on their way to a source, and sends again those that a dying silo took with it. */
export class ChunkSender {
  readonly #source: Pick<Source, 'append' | 'current'>;
  #inFlight: { chunk: Chunk; sent: Promise<void> }[] = [];
  #failovers = 0;

  constructor(source: Pick<Source, 'append' | 'current'>) {
    this.#source = source;
  }

  /** Waits only while too many chunks are on their way. */
  async send(chunk: Chunk): Promise<void> {
    this.#launch(chunk);
    while (this.#inFlight.length >= CHUNKS_IN_FLIGHT) await this.#awaitOldest();
  }

  /** Waits until all that was sent is durable. */
  async settle(): Promise<void> {
    while (this.#inFlight.length > 0) await this.#awaitOldest();
  }

  #launch(chunk: Chunk): void {
    const sent = this.#source.append(chunk);
    // A failure is thrown when its turn comes to be awaited. The source refuses the chunks behind it as a gap.
    sent.catch(() => {});
    this.#inFlight.push({ chunk, sent });
  }

  /** A chunk that has failed for good stays at the front, so that its error is the one reported. */
  async #awaitOldest(): Promise<void> {
    try {
      await this.#inFlight[0]?.sent;
      this.#inFlight.shift();
      this.#failovers = 0;
    } catch (error) {
      if (!isFailover(error) || ++this.#failovers >= MAX_ATTEMPTS || !(await this.#resend())) throw error;
    }
  }

  /** Only the source's position tells which chunks committed. False if it is none that they could have led to. */
  async #resend(): Promise<boolean> {
    await Promise.allSettled(this.#inFlight.map(({ sent }) => sent));
    const { position } = await reread(() => this.#source.current());
    const chunks = this.#inFlight.map(({ chunk }) => chunk);
    const next = chunks.findIndex(({ from }) => isSamePlace(from, position));
    if (next < 0 && !chunks.some(({ to }) => isSamePlace(to, position))) return false;
    this.#inFlight = [];
    if (next >= 0) for (const chunk of chunks.slice(next)) this.#launch(chunk);
    return true;
  }
}
