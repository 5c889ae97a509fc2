import type { FilterChoice } from './filter.ts';
import type { Log, NewEntry } from './log.ts';
import type { Logger } from './logger.ts';
import type { Store } from './store.ts';

/**
 * Turns items into the bytes that other programs expect, and back. Either direction may return a promise.
 *
 * A rejection that tells of a network failure, a timeout or an unavailable HTTP server is an outage of the provider, and
 * the call is repeated. So is a `MillraceError` with the code `LOG_UNAVAILABLE`, and no answer in 10 seconds.
 */
export interface EventCodec {
  /** Any other failure refuses the publish with `NOT_STORABLE`. */
  encode(item: unknown): Uint8Array | PromiseLike<Uint8Array>;
  /** Any other failure makes the event a dead letter. */
  decode(bytes: Uint8Array): unknown;
}

/** What a silo tells a provider. */
export interface ProviderContext {
  /** The provider's name in `startSilo({ providers })`. */
  readonly name: string;
  /** Two services that share a server must not see the same log unless they were configured to. */
  readonly serviceId: string;
  /** The silo's store, already open. */
  readonly store: Store;
  readonly logger: Logger;
}

/** Moves events from elsewhere into a provider's log. */
export interface Pump {
  /** Resolves once the source has been found empty, after this call, and all that came before is in the log. */
  drain(signal: AbortSignal): Promise<void>;
  /** Finishes what it holds, and takes no more. */
  stop(): Promise<void>;
}

/** Streams that are kept in a `Log`. */
export interface DurableProvider {
  readonly kind: 'durable';
  /** The filter of each subscription that names none. */
  readonly filter?: FilterChoice | undefined;
  /** How items become payloads. The default is Millrace's own binary form. */
  readonly encoding?: 'json' | EventCodec | undefined;
  /** Where an implicit subscription begins when it is first seen, unless it says otherwise. */
  readonly from?: 'earliest' | 'latest' | Date | undefined;

  /** Whether its log writes an entry's `headers` and `tombstone`. A publish that needs one is otherwise refused. */
  readonly writes?: { readonly headers?: boolean; readonly tombstones?: boolean } | undefined;

  /** Its log only sends events on, so subscribing to it is refused. */
  readonly writeOnly?: boolean | undefined;

  /** A log that is not yet open. The silo opens and closes it. */
  createLog(context: ProviderContext): Log;

  /** `append` picks each entry's partition, keeps their order, and resolves once all are durable. */
  startPump?(context: ProviderContext, append: (entries: readonly NewEntry[]) => Promise<void>): Promise<Pump>;
}

/** Streams that go straight from producer to subscribers, with nothing stored. */
export interface SimpleProvider {
  readonly kind: 'simple';
  /** The filter of each subscription that names none. */
  readonly filter?: FilterChoice | undefined;
  /** The producer does not wait for its subscribers. */
  readonly fireAndForget: boolean;
}

/** What `startSilo({ providers })` takes. */
export type StreamProvider = DurableProvider | SimpleProvider;
