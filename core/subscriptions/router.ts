import type { Envelope } from '../log/envelope.ts';
import type { StreamId } from '../ports/log.ts';
import type { Subscriber } from './subscription.ts';

/**
 * Receives one delivery. `lane` tells the router's deliveries apart: it is a grain's key for an implicit subscription,
 * empty for an event that no grain can take, and otherwise the subscription's id.
 */
export type Offer = (subscriber: Subscriber, lane: string, event: Envelope) => void;

/** Knows who gets an event. It runs the filters, so an event that matches nobody goes no further. */
export interface Router {
  readonly empty: boolean;
  /** Runs before the live feed deals a page. It tries until it works, or `signal` aborts. */
  readonly prepare?: ((page: readonly Envelope[], signal: AbortSignal) => Promise<void>) | undefined;
  route(event: Envelope, offer: Offer): void;
  /** Routes events of one stream, none with a fault, in any order that keeps each lane's. */
  readonly routeRun?: ((run: readonly Envelope[], offer: Offer) => void) | undefined;
  subscriberOf(lane: string): Subscriber | undefined;
  /** The one stream that feeds a lane, if there is just one. */
  streamOf(lane: string): StreamId | undefined;
  /** A router that serves at least these lanes, and is cheap if they are few. */
  narrowedTo(lanes: Iterable<string>): Router;
}
