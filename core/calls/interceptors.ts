import { callable, listOf, type Rule, shape } from '../options.ts';
import type { Observer, ObserverObject, StreamEvent } from '../streams/observer.ts';
import type { StreamAddress } from '../subscriptions/grain-subscriptions.ts';
import type { GrainAddress } from '../values/context.ts';
import { isThenable } from '../waiting.ts';
import type { RequestContext } from './context.ts';

/** A call on its way. An interceptor may replace `args` and `context` before it calls `next`. */
export interface CallInfo {
  /** The grain that is called. */
  readonly grain: GrainAddress;
  readonly method: string;
  /** The grain that is calling. It is missing for a call from outside: a silo's own code, a client or the gateway. */
  readonly from?: GrainAddress | undefined;
  /** An interceptor may replace them before it calls `next`. */
  args: unknown[];
  /** An interceptor may replace it before it calls `next`. */
  context: RequestContext;
}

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

/** Runs around a call, a publish or a delivery. `next` runs the rest of the chain, and what the interceptor returns is the result. */
export type Interceptor<Info> = (info: Info, next: () => Promise<unknown>) => unknown;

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

export const chainRule: Rule = listOf(callable);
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

export function runChain<Info>(chain: readonly Interceptor<Info>[], info: Info, last: () => unknown): Promise<unknown> {
  const from = async (index: number): Promise<unknown> => {
    const interceptor = chain[index];
    return interceptor === undefined ? last() : interceptor(info, () => from(index + 1));
  };
  return from(0);
}

/** For a chain within a turn, which must not commit halfway because an interceptor forgot to return or await `next`. */
export function runChainInTurn<Info>(
  chain: readonly Interceptor<Info>[],
  info: Info,
  last: () => unknown,
): Promise<unknown> {
  const patient =
    (interceptor: Interceptor<Info>): Interceptor<Info> =>
    async (given, next) => {
      let running: Promise<unknown> | undefined;
      const finished = (): void => {
        running = undefined;
      };
      const returned = interceptor(given, () => {
        const rest = next();
        running = rest;
        rest.then(finished, finished);
        return rest;
      });
      const result = isThenable(returned) ? await returned : returned;
      if (running === undefined) return result;
      const inner = await running;
      return result ?? inner;
    };
  return runChain(chain.map(patient), info, last);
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
