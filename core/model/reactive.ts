import type { Observable } from 'rxjs';
import type { Listener, Subscription } from '../delivery/outside-subscription.ts';
import { hasCode } from '../errors.ts';
import libraries from '../libraries.cts';
import type { Definition } from '../schemas/definition.ts';
import type { SubscribeOptions } from '../subscriptions/subscription.ts';
import { ignore } from '../waiting.ts';
import { Observation } from './observer.ts';

export type Listen = (listener: Listener, options: SubscribeOptions) => Promise<Subscription>;

/** RxJS takes longer to import than all the rest, so only a program that uses it loads it. */
export const rxjs = (): typeof import('rxjs') => libraries.rxjs();

/** Closes a subscription whose mark or last item is being handled right now, once that has been acknowledged. */
export function closeSoon(opening: Promise<Subscription>): Promise<void> {
  return new Promise((resolve) => setImmediate(resolve))
    .then(() => opening.then((handle) => handle.close()))
    .catch(ignore);
}

export function toObservable<T>(definition: Definition, listen: Listen, options: SubscribeOptions): Observable<T> {
  const { Observable } = rxjs();
  return new Observable<T>((subscriber) => {
    // Once it has been torn down, what still arrives must not count as handled, so it is never answered.
    const unlessClosed =
      <V>(action: (value: V) => void) =>
      (value: V): unknown =>
        subscriber.closed ? new Promise(ignore) : action(value);
    const observation = new Observation(definition, {
      next: unlessClosed((item: T) => subscriber.next(item)),
      error: unlessClosed((error: Error) => subscriber.error(error)),
      complete: unlessClosed(() => subscriber.complete()),
    });
    const onEnd = (reason: unknown): void =>
      hasCode(reason, 'SILO_STOPPED') ? subscriber.complete() : subscriber.error(reason);
    const opening = listen({ observation, onEnd, endsOnLoss: true, exclusive: true }, options);
    opening.catch((error: unknown) => subscriber.error(error));
    return () => void closeSoon(opening);
  });
}
