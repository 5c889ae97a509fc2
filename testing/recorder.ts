import type { StreamEvent } from '../core/log/envelope.ts';
import { Grain, type GrainClass } from '../core/model/grain.ts';
import type { StreamProvider } from '../core/ports/provider.ts';
import { defineStream } from '../core/schemas/definition.ts';
import type { StreamAddress } from '../core/subscriptions/grain-subscriptions.ts';

/** An event that the grain under test has published. */
export interface PublishedEvent {
  /** Where it went. */
  readonly stream: StreamAddress;
  /** Whether it came from `next` or `nextBatch`, or is a mark. */
  readonly kind: 'item' | 'error' | 'complete';
  /** An `error` mark has its error here, and a `complete` mark has `undefined`. */
  readonly item: unknown;
}

/** Subscribes to everything, as any grain could, and so hears just what has really been published. */
export class Recorder {
  readonly events: PublishedEvent[] = [];
  /** Events that the test itself is publishing. Nothing else is running, so they are the next ones of their stream. */
  own: { readonly stream: StreamAddress; count: number } | undefined;

  grainClass(providers: Readonly<Record<string, StreamProvider>>): GrainClass {
    const streams = Object.entries(providers)
      .filter(([, provider]) => provider.kind === 'simple' || !provider.writeOnly)
      .map(([provider]) => defineStream('*', { provider }));
    const note = this.#note.bind(this);
    return class extends Grain {
      static readonly type = 'millrace.recorder';
      static readonly implicit = streams.map((stream) => ({ stream, key: () => 'all' }));

      override onActivate(): void {
        for (const stream of streams) {
          this.observe(stream, {
            next: (item, event) => note(stream.provider, event, 'item', item),
            error: (error, event) => note(stream.provider, event, 'error', error),
            complete: (event) => note(stream.provider, event, 'complete', undefined),
          });
        }
      }
    };
  }

  #note(
    provider: string,
    { stream: { namespace, key } }: StreamEvent,
    kind: PublishedEvent['kind'],
    item: unknown,
  ): void {
    const { own } = this;
    const alike = own?.stream.provider === provider && own.stream.namespace === namespace && own.stream.key === key;
    if (!alike || own.count-- <= 0) this.events.push({ stream: { provider, namespace, key }, kind, item });
  }
}
