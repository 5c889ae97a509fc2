import type { Chunk, Position } from './grains/source.ts';
import type { Reading } from './grains/streams.ts';
import type { Row } from './read/row.ts';
import type { RowChain } from './row-chain.ts';

/** With the heaviest row on top, a chunk stays well within what one turn may publish. */
const CHUNK_BYTES = 1024 * 1024;

/** Gathers rows into chunks for a source. */
export class ChunkWriter {
  readonly #send: (chunk: Chunk) => Promise<void>;
  readonly #chain: RowChain;
  readonly #device: string;
  #from: Position;
  #digests: string[] = [];
  #readings = new Map<string | null, Reading[]>();
  #rejected = 0;
  #endsInFragment = false;
  #bytes = 0;

  constructor(send: (chunk: Chunk) => Promise<void>, chain: RowChain, from: Position, device: string) {
    this.#send = send;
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

  /** Sends what has gathered. */
  async send(): Promise<void> {
    if (this.#digests.length === 0 && !this.#endsInFragment) return;
    const to = this.#chain.position();
    const chunk = {
      from: this.#from,
      to,
      digests: this.#digests,
      readings: [...this.#readings],
      rejected: this.#rejected,
      endsInFragment: this.#endsInFragment,
      device: this.#device,
    };
    this.#from = to;
    this.#digests = [];
    this.#readings = new Map();
    this.#rejected = this.#bytes = 0;
    this.#endsInFragment = false;
    await this.#send(chunk);
  }
}
