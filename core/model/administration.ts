import type { Channels } from '../delivery/channels.ts';
import type { SendRequest } from '../grains/router.ts';
import type { StreamDefinition } from '../schemas/definition.ts';
import {
  type Command,
  type Commander,
  type Description,
  type GrainSubscription,
  handleOf,
} from '../subscriptions/grain-subscriptions.ts';
import { type SubscribeOptions, subscribeOptions } from '../subscriptions/subscription.ts';
import { decodeValue, encodeValue } from '../values/codec.ts';
import { type Key, keyText } from '../values/keys.ts';
import { abortable, type WaitOptions, waitOptions } from '../waiting.ts';
import type { GrainRef } from './grain-ref.ts';
import { addressOf } from './grain-ref.ts';
import type { OutsideParts } from './silo-stream.ts';

/** Any grain's explicit subscriptions. Each change is a turn of that grain, which is not activated for it. */
export interface Subscriptions {
  /** The handles can `unsubscribe` and `rewind`. */
  list(grain: GrainRef, options?: WaitOptions): Promise<GrainSubscription[]>;
  /** Subscribes a grain as its own `subscribe` would, without activating it. */
  add(grain: GrainRef, stream: StreamDefinition, key: Key, options?: SubscribeOptions): Promise<GrainSubscription>;
}

export function subscriptionsOf(
  send: SendRequest,
  channels: Channels,
  { values, lifetime }: OutsideParts,
): Subscriptions {
  const commanderOf =
    (grain: GrainRef): Commander =>
    async (command) => {
      lifetime.assertRunning();
      const payload = encodeValue(command, values.classes, 'options');
      const reply = await send(addressOf(grain), { operation: 'administer', payload });
      return decodeValue(reply as Uint8Array, values) as Description[];
    };
  const handles = async (
    grain: GrainRef,
    command: Command,
    signal: AbortSignal | undefined,
  ): Promise<GrainSubscription[]> => {
    const commander = commanderOf(grain);
    return (await abortable(signal, () => commander(command))).map((description) => handleOf(description, commander));
  };
  return {
    async list(grain, options = {}) {
      waitOptions(options, 'list options');
      return handles(grain, { action: 'list' }, options.signal);
    },
    async add(grain, stream, key, options = {}) {
      subscribeOptions(options, 'subscribe options');
      const { channel, id } = channels.locate(stream, keyText(key));
      const { signal, ...rest } = options;
      return (
        await handles(grain, { action: 'add', stream: { provider: channel.name, ...id }, options: rest }, signal)
      )[0] as GrainSubscription;
    },
  };
}
