import { type WaitOptions, waitOptions } from '../delivery/dead-letters.ts';
import { type Key, keyText } from '../grains/keys.ts';
import { addressOf, type GrainRef } from '../grains/reference.ts';
import { perform } from '../grains/task-turn.ts';
import type { Work } from '../grains/work.ts';
import type { Services } from '../silo/services.ts';
import type { StreamDefinition } from '../streams/definition.ts';
import { type Awaitable, abortable } from '../waiting.ts';
import { type GrainSubscription, listSubscriptions, subscribeGrain } from './grain-subscriptions.ts';
import type { SubscribeOptions } from './subscription.ts';

/** Any grain's explicit subscriptions. Each change is a turn of that grain, which is not activated for it. */
export interface Subscriptions {
  /** The handles can `unsubscribe` and `rewind`. */
  list(grain: GrainRef, options?: WaitOptions): Promise<GrainSubscription[]>;
  add(grain: GrainRef, stream: StreamDefinition, key: Key, options?: SubscribeOptions): Promise<GrainSubscription>;
}

export function subscriptionsOf(services: Services): Subscriptions {
  const turnsOf =
    (grain: GrainRef) =>
    async <T>(action: (turn: Work) => Awaitable<T>): Promise<T> => {
      services.assertRunning();
      return perform(
        services.catalog.host(addressOf(grain)),
        { activate: false, title: 'The change of subscriptions' },
        action,
      );
    };
  return {
    async list(grain, options = {}) {
      waitOptions(options, 'list options');
      const inTurn = turnsOf(grain);
      return abortable(options.signal, () => inTurn((turn) => listSubscriptions(turn, inTurn)));
    },
    async add(grain, stream, key, options = {}) {
      const location = services.channels.locate(stream, keyText(key));
      const inTurn = turnsOf(grain);
      return inTurn((turn) => subscribeGrain(turn, location, options, inTurn));
    },
  };
}
