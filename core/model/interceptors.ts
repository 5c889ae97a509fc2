import type { CallInfo, Interceptor } from '../calls/chain.ts';
import { chainRule, runChainInTurn } from '../calls/chain.ts';
import type { StreamEvent } from '../log/envelope.ts';
import { type Rule, shape } from '../options.ts';
import type { StreamAddress } from '../subscriptions/grain-subscriptions.ts';
import type { GrainAddress } from '../values/context.ts';
import type { RequestContext } from '../values/request-context.ts';
import type { Observer, ObserverObject } from './observer.ts';

/** Events on their way to a grain's handler. A producer's `error` has the error as its item, and `complete` has none. */
export interface DeliveryInfo {
  /** The grain whose handler is about to run. */
  readonly grain: GrainAddress;
  readonly kind: 'item' | 'error' | 'complete';
  /** What the handler is about to get: one item, or a batch. */
  readonly items: readonly unknown[];
  /** One for each item, or the one for a mark. */
  readonly events: readonly StreamEvent[];
}

/** A publish on its way. An interceptor may replace `context` before it calls `next`. */
export interface PublishInfo {
  readonly stream: StreamAddress;
  readonly kind: 'item' | 'error' | 'complete';
  /** Copies of what the producer gave. */
  readonly items: readonly unknown[];
  /** The grain that is publishing, if one is. */
  readonly from?: GrainAddress | undefined;
  /** An interceptor may replace it before it calls `next`. */
  context: RequestContext;
}

/** Chains that run in order: first the silo's, and then the grain type's. */
export interface Interceptors {
  /** On the caller's side. */
  readonly outgoing?: readonly Interceptor<CallInfo>[] | undefined;
  /** On the publisher's side, before the schema. One that waits before it calls `next` can reorder publishes. */
  readonly publish?: readonly Interceptor<PublishInfo>[] | undefined;
  /** Within the called grain's turn, so a throw undoes it. */
  readonly incoming?: readonly Interceptor<CallInfo>[] | undefined;
  /** Within the turn of a grain's handler. A throw counts as the handler's own. */
  readonly delivery?: readonly Interceptor<DeliveryInfo>[] | undefined;
}

export type Chains = { readonly [K in keyof Interceptors]-?: NonNullable<Interceptors[K]> };

export const interceptorsRule: Rule = shape({
  outgoing: chainRule,
  publish: chainRule,
  incoming: chainRule,
  delivery: chainRule,
});

export function joinChains(first: Interceptors = {}, second: Interceptors = {}): Chains {
  return {
    outgoing: [...(first.outgoing ?? []), ...(second.outgoing ?? [])],
    publish: [...(first.publish ?? []), ...(second.publish ?? [])],
    incoming: [...(first.incoming ?? []), ...(second.incoming ?? [])],
    delivery: [...(first.delivery ?? []), ...(second.delivery ?? [])],
  };
}

/** The same observer, with a chain around each of its handlers. */
export function interceptObserver<T>(
  chain: Chains['delivery'],
  grain: GrainAddress,
  given: Observer<T>,
): ObserverObject<T> {
  const observer = typeof given === 'function' ? { next: given } : given;
  const around = (
    kind: DeliveryInfo['kind'],
    items: unknown[],
    events: StreamEvent[],
    handler: () => unknown,
  ): Promise<unknown> => runChainInTurn(chain, { grain, kind, items, events }, handler);
  return {
    next: observer.next && ((item, event) => around('item', [item], [event], () => observer.next?.(item, event))),
    nextBatch:
      observer.nextBatch &&
      ((items, events) => around('item', items, events, () => observer.nextBatch?.(items, events))),
    error:
      observer.error && ((error, event) => around('error', [error], [event], () => observer.error?.(error, event))),
    complete: observer.complete && ((event) => around('complete', [], [event], () => observer.complete?.(event))),
  };
}
