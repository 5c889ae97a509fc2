import { MillraceError } from '../../core/errors.ts';
import { allFinished, type Deferred, deferred } from '../../core/waiting.ts';
import { ENVELOPE_BYTES, seal } from './envelope.ts';

const MAX_WAITING_BYTES = 64 * 2 ** 20;

/** The events of one message, and the promise that all their callers share. */
interface Parcel {
  readonly events: string[];
  readonly sent: Deferred<void>;
  bytes: number;
}

/** Fills messages with the events that arrive in one tick, or while all sends are busy. */
export class Packer {
  readonly #maxBytes: number;
  readonly #concurrency: number;
  readonly #send: (json: string) => Promise<void>;
  readonly #waiting: Parcel[] = [];
  #unsentBytes = 0;
  #sending = 0;
  #scheduled = false;

  constructor(maxMessageBytes: number, concurrency: number, send: (json: string) => Promise<void>) {
    // Each event is weighed with its comma, and the last has none.
    this.#maxBytes = maxMessageBytes - ENVELOPE_BYTES + 1;
    this.#concurrency = concurrency;
    this.#send = send;
  }

  /** Takes all the events or none. They share a message if they fit in one, which keeps their order. */
  async add(events: readonly string[]): Promise<void> {
    const weights = events.map((event) => Buffer.byteLength(event) + 1);
    const total = weights.reduce((sum, weight) => sum + weight, 0);
    this.#admit(weights, total);
    const sends = new Set<Promise<void>>();
    for (const [index, weight] of weights.entries()) {
      const parcel = this.#withRoom(index === 0 && total <= this.#maxBytes ? total : weight);
      parcel.events.push(events[index] as string);
      parcel.bytes += weight;
      sends.add(parcel.sent.promise);
    }
    this.#unsentBytes += total;
    if (!this.#scheduled) setImmediate(() => this.#flush());
    this.#scheduled = true;
    await allFinished([...sends]);
  }

  #admit(weights: readonly number[], total: number): void {
    const heavy = weights.find((weight) => weight > this.#maxBytes);
    if (heavy !== undefined) {
      throw new MillraceError(
        'TOO_LARGE',
        `An event makes a message of ${heavy + ENVELOPE_BYTES - 1} bytes, and the limit of an Azure queue is ` +
          `${this.#maxBytes + ENVELOPE_BYTES - 1} bytes in this encoding. Publish it through a silo, or send a link to it.`,
      );
    }
    if (total > MAX_WAITING_BYTES) {
      throw new MillraceError('TOO_LARGE', `A batch weighs ${total} bytes, and the limit is ${MAX_WAITING_BYTES}.`);
    }
    if (this.#unsentBytes + total > MAX_WAITING_BYTES) {
      throw new MillraceError('OVERLOADED', `A sender holds at most ${MAX_WAITING_BYTES} bytes. Await earlier sends.`);
    }
  }

  #withRoom(bytes: number): Parcel {
    const last = this.#waiting.at(-1);
    if (last !== undefined && last.bytes + bytes <= this.#maxBytes) return last;
    const parcel = { events: [], sent: deferred(), bytes: 0 };
    this.#waiting.push(parcel);
    return parcel;
  }

  #flush(): void {
    this.#scheduled = false;
    for (const { events, sent, bytes } of this.#waiting.splice(0, this.#concurrency - this.#sending)) {
      this.#sending++;
      void this.#send(seal(events))
        .then(sent.resolve, sent.reject)
        .finally(() => {
          this.#sending--;
          this.#unsentBytes -= bytes;
          this.#flush();
        });
    }
  }
}
