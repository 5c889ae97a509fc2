import { MillraceError } from '../errors.ts';
import { type Awaitable, allFinished, isThenable } from '../waiting.ts';
import type { Publication } from './publication.ts';
import { revised } from './publication.ts';
import { Sequencer } from './sequencer.ts';
import type { UserCodec } from './user-codec.ts';

/** How long a publish outside a grain waits out a codec's outage. */
const PATIENCE_MS = 30_000;
const MAX_WAITING_ITEMS = 100_000;

/** Runs publishes through a user's codec, and passes each stream's on in the order of their calls. */
export class EncodingQueue {
  readonly #codec: UserCodec | undefined;
  readonly #outside = new Sequencer();
  /** A turn must not wait behind a publish that is more patient than itself. */
  readonly #inGrains = new WeakMap<object, Sequencer>();
  #waitingItems = 0;

  constructor(codec: UserCodec | undefined) {
    this.#codec = codec;
  }

  get idle(): boolean {
    return this.#outside.idle;
  }

  /**
   * Calls `send` with the encoded publication, at once if it can. An `activation`'s publish fails at once in an outage,
   * which undoes its turn and uses up no attempt.
   */
  pass<R>(publication: Publication, send: (encoded: Publication) => Awaitable<R>, activation?: object): Awaitable<R> {
    const codec = this.#codec;
    if (codec === undefined) return send(publication);
    if (this.#waitingItems >= MAX_WAITING_ITEMS) {
      const message = `${this.#waitingItems} events are waiting for the provider's codec. Await your publishes.`;
      throw new MillraceError('OVERLOADED', message);
    }
    const payloads = encodeAll(codec, publication, activation === undefined ? PATIENCE_MS : 0);
    let sequencer = activation === undefined ? this.#outside : this.#inGrains.get(activation);
    if (sequencer?.idle !== false && !payloads.some(isThenable))
      return send(encodedAs(publication, payloads as Uint8Array[]));

    if (sequencer === undefined) {
      sequencer = new Sequencer();
      this.#inGrains.set(activation as object, sequencer);
    }
    this.#waitingItems += payloads.length;
    const encoded = allFinished(payloads.map((payload) => Promise.resolve(payload))).finally(() => {
      this.#waitingItems -= payloads.length;
    });
    return sequencer.after(publication.stream, encoded, (ready) => send(encodedAs(publication, ready)));
  }
}

const encodedAs = (publication: Publication, payloads: readonly Uint8Array[]): Publication =>
  revised(publication, publication.items, undefined, payloads);

function encodeAll(codec: UserCodec, { kind, items }: Publication, patienceMs: number): Awaitable<Uint8Array>[] {
  const payloads: Awaitable<Uint8Array>[] = [];
  if (kind === 'item') for (const item of items) payloads.push(codec.encode(item, patienceMs));
  return payloads;
}
