import type { Chunk, Position } from './grains/source.ts';
import type { Reading } from './grains/streams.ts';
import type { Row } from './read/row.ts';
import type { RowChain } from './row-chain.ts';

/** With the heaviest row on top, a chunk stays well within what one turn may publish. */
const CHUNK_BYTES = 1024 * 1024;
const CHUNKS_IN_FLIGHT = 4;

/** Gathers rows into chunks, and keeps a few on their way to the source while reading goes on. */
export class ChunkWriter {
  readonly #append: (chunk: Chunk) => Promise<void>;
  readonly #chain: RowChain;
  readonly #device: string;
  readonly #inFlight: Promise<void>[] = [];
  #from: Position;
  #digests: string[] = [];
  #readings = new Map<string | null, Reading[]>();
  #rejected = 0;
  #endsInFragment = false;
  #bytes = 0;

  constructor(append: (chunk: Chunk) => Promise<void>, chain: RowChain, from: Position, device: string) {
    this.#append = append;
    this.#chain = chain;
    this.#from = from;
    this.#device = device;
  }

  get isFull(): boolean {
    return this.#bytes >= CHUNK_BYTES;
  }

  /** Takes the row that the chain has just passed. */
  add(row: Row): void {
    const { device = null, line, fields, problem } = row;
    this.pass();
    if (problem !== undefined) {
      this.#rejected++;
      return;
    }
    const readings = this.#readings.get(device);
    if (readings === undefined) this.#readings.set(device, [{ line, fields }]);
    else readings.push({ line, fields });
    this.#bytes += 3 * (device?.length ?? 0);
    for (const field of fields) this.#bytes += 3 * field[0].length + 12 * field.length;
  }

  /** Moves past the chain's last row without counting it. */
  pass(): void {
    this.#digests.push(this.#chain.digest);
    this.#bytes += 128;
  }

  addFragment(): void {
    this.#endsInFragment = true;
  }

  /** Sends what has gathered, and waits only while too many chunks are on their way. */
  async send(): Promise<void> {
    if (this.#digests.length === 0 && !this.#endsInFragment) return;
    const to = this.#chain.position();
    const sent = this.#append({
      from: this.#from,
      to,
      digests: this.#digests,
      readings: [...this.#readings],
      rejected: this.#rejected,
      endsInFragment: this.#endsInFragment,
      device: this.#device,
    });
    // A failure is thrown when its turn comes to be awaited. The source refuses the chunks behind it as a gap.
    sent.catch(() => {});
    this.#inFlight.push(sent);
    this.#from = to;
    this.#digests = [];
    this.#readings = new Map();
    this.#rejected = this.#bytes = 0;
    this.#endsInFragment = false;
    if (this.#inFlight.length >= CHUNKS_IN_FLIGHT) await this.#awaitOldest();
  }

  /** Waits until all that was sent is durable. */
  async settle(): Promise<void> {
    while (this.#inFlight.length > 0) await this.#awaitOldest();
  }

  /** A failed chunk stays at the front, so that its error is the one reported. */
  async #awaitOldest(): Promise<void> {
    await this.#inFlight[0];
    this.#inFlight.shift();
  }
}
