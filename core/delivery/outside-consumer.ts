import type { Envelope } from '../log/envelope.ts';
import type { ValueContext } from '../values/context.ts';
import { allFinished, isThenable, sleep } from '../waiting.ts';
import type { ConsumerParts } from './consumer-parts.ts';
import type { Consumer, Lane } from './lane.ts';
import { letterFor } from './letter.ts';
import { Retries } from './retries.ts';
import { faultySpan, MAX_RUN_EVENTS } from './spans.ts';

/**
 * Serves a lane that has no grain: a handler outside one, or the events that no grain can take. With no record to
 * commit in, an event is finished when its handler returns or its dead letter is stored.
 */
export class OutsideConsumer implements Consumer {
  handling = false;
  readonly #parts: Pick<ConsumerParts, 'log' | 'retries' | 'letters'>;
  readonly #values: ValueContext;
  readonly #lane: Lane;
  #retries: Retries | undefined;
  #resting: AbortController | undefined;
  #running = false;

  constructor(parts: Pick<ConsumerParts, 'log' | 'retries' | 'letters'>, values: ValueContext, lane: Lane) {
    this.#parts = parts;
    this.#values = values;
    this.#lane = lane;
  }

  get slow(): boolean {
    return this.handling || this.#resting !== undefined;
  }

  wake(): void {
    if (this.#running) return;
    this.#running = true;
    void this.#run();
  }

  close(): void {
    this.#resting?.abort();
  }

  async #run(): Promise<void> {
    const lane = this.#lane;
    const { subscriber } = lane;
    // The track is in the middle of dealing, and a handler may subscribe or unsubscribe.
    await undefined;
    for (let event = lane.next; event !== undefined; event = lane.next) {
      const { offset } = event.entry;
      const restMs = this.#retries?.takeRestMs(offset) ?? 0;
      if (restMs > 0) {
        await this.#rest(restMs);
        continue;
      }
      const dead = event.fault !== undefined || this.#retries?.isExhausted(offset) === true;
      const observation = subscriber.kind === 'outside' && !dead ? subscriber.observation : undefined;
      const alone = this.#retries?.goesAlone(offset) === true;
      const count = alone ? 1 : (observation?.span(lane.events, 0, MAX_RUN_EVENTS) ?? faultySpan(lane.events));
      const last = lane.events[count - 1] as Envelope;
      lane.take(count);
      this.handling = observation !== undefined;
      try {
        const result =
          observation === undefined
            ? this.#file(lane.events.slice(0, count))
            : observation.deliver(
                lane.events,
                0,
                count,
                subscriber.name,
                this.#retries?.attemptAt(offset) ?? 1,
                this.#values,
              );
        if (isThenable(result)) await result;
        this.#retries?.succeeded();
        lane.confirm(count);
        if (subscriber.kind === 'outside') subscriber.passed(last);
      } catch (error) {
        lane.giveBack();
        this.#retries ??= new Retries(this.#parts.retries);
        if (observation === undefined) this.#retries.trouble(error);
        else this.#retries.failed(offset, last.entry.offset, error);
      }
      this.handling = false;
    }
    this.#running = false;
  }

  /** They share a flush, since a producer that leaves out the key usually does so in every record. */
  #file(events: readonly Envelope[]): Promise<unknown> {
    const { log, letters: store } = this.#parts;
    const letters = events.map((event) => letterFor(log.name, this.#lane.subscriber, undefined, event, this.#retries));
    return allFinished(letters.map((letter) => store.file(letter)));
  }

  async #rest(ms: number): Promise<void> {
    this.#resting = new AbortController();
    await sleep(ms, this.#resting.signal);
    this.#resting = undefined;
  }
}
