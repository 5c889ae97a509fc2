import { MillraceError } from '../../core/errors.ts';
import { allFinished, type Deferred, deferred } from '../../core/waiting.ts';
import { type Encoding, escapedBytes, MAX_ESCAPED_BYTES, maxJsonBytes } from './encoding.ts';
import { seal } from './envelope.ts';

const MAX_WAITING_BYTES = 64 * 2 ** 20;

/** A message has two limits: on its JSON, and on that JSON as text in XML. */
interface Size {
  readonly bytes: number;
  readonly escaped: number;
}

const NOTHING: Size = { bytes: 0, escaped: 0 };
// Each event is measured with its comma, and the last has none.
const ENVELOPE: Size = { bytes: seal([]).length - 1, escaped: escapedBytes(seal([])) - 1 };

const plus = (a: Size, b: Size): Size => ({ bytes: a.bytes + b.bytes, escaped: a.escaped + b.escaped });

/** The events of one message, and the promise that all their callers share. */
interface Pending {
  readonly events: string[];
  readonly sent: Deferred<void>;
  size: Size;
}

/** Fills messages with the events that arrive in one tick, or while all sends are busy. */
export class Packer {
  readonly #encoding: Encoding;
  readonly #concurrency: number;
  readonly #send: (json: string) => Promise<void>;
  readonly #waiting: Pending[] = [];
  #unsentBytes = 0;
  #sending = 0;
  #scheduled = false;

  constructor(encoding: Encoding, concurrency: number, send: (json: string) => Promise<void>) {
    this.#encoding = encoding;
    this.#concurrency = concurrency;
    this.#send = send;
  }

  /** Takes all the events or none. They share a message if they fit in one, which keeps their order. */
  async add(events: readonly string[]): Promise<void> {
    const sizes = events.map((event) => this.#sizeOf(event));
    const total = sizes.reduce(plus, NOTHING);
    this.#admit(sizes, total.bytes);
    const sends = new Set<Promise<void>>();
    for (const [index, size] of sizes.entries()) {
      const pending = this.#withRoom(index === 0 && this.#fits(total) ? total : size);
      pending.events.push(events[index] as string);
      pending.size = plus(pending.size, size);
      sends.add(pending.sent.promise);
    }
    this.#unsentBytes += total.bytes;
    if (!this.#scheduled) setImmediate(() => this.#flush());
    this.#scheduled = true;
    await allFinished([...sends]);
  }

  #sizeOf(event: string): Size {
    return { bytes: Buffer.byteLength(event) + 1, escaped: this.#encoding === 'text' ? escapedBytes(event) + 1 : 0 };
  }

  #fits(events: Size): boolean {
    const { bytes, escaped } = plus(events, ENVELOPE);
    return bytes <= maxJsonBytes(this.#encoding) && escaped <= MAX_ESCAPED_BYTES;
  }

  #admit(sizes: readonly Size[], total: number): void {
    const large = sizes.find((size) => !this.#fits(size));
    if (large !== undefined) {
      const { bytes, escaped } = plus(large, ENVELOPE);
      const maxBytes = maxJsonBytes(this.#encoding);
      throw new MillraceError(
        'TOO_LARGE',
        bytes > maxBytes
          ? `An event makes a message of ${bytes} bytes, and the limit of an Azure queue is ${maxBytes} bytes in this encoding. Publish it through a silo, or send a link to it.`
          : `An event makes a message of ${escaped} bytes after XML escaping, and the limit of an Azure queue is ${MAX_ESCAPED_BYTES} bytes. Send it in base64, or publish it through a silo.`,
      );
    }
    if (total > MAX_WAITING_BYTES) {
      throw new MillraceError('TOO_LARGE', `A batch weighs ${total} bytes, and the limit is ${MAX_WAITING_BYTES}.`);
    }
    if (this.#unsentBytes + total > MAX_WAITING_BYTES) {
      throw new MillraceError('OVERLOADED', `A sender holds at most ${MAX_WAITING_BYTES} bytes. Await earlier sends.`);
    }
  }

  #withRoom(size: Size): Pending {
    const last = this.#waiting.at(-1);
    if (last !== undefined && this.#fits(plus(last.size, size))) return last;
    const pending = { events: [], sent: deferred(), size: NOTHING };
    this.#waiting.push(pending);
    return pending;
  }

  #flush(): void {
    this.#scheduled = false;
    for (const { events, sent, size } of this.#waiting.splice(0, this.#concurrency - this.#sending)) {
      this.#sending++;
      void this.#send(seal(events))
        .then(sent.resolve, sent.reject)
        .finally(() => {
          this.#sending--;
          this.#unsentBytes -= size.bytes;
          this.#flush();
        });
    }
  }
}
