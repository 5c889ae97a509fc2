import type { Dispatcher } from '../calls/dispatcher.ts';
import type { References } from '../calls/references.ts';
import type { Channels } from '../delivery/channels.ts';
import { MillraceError } from '../errors.ts';
import type { Clock } from '../ports/clock.ts';
import type { Reminders } from '../reminders/reminders.ts';
import { Definition } from '../schemas/definition.ts';
import type { SubscriptionCommands } from '../subscriptions/grain-subscriptions.ts';
import type { Grain, GrainClass, GrainContext } from './grain.ts';
import { construct, RESERVED_MEMBERS } from './grain.ts';
import type { ServiceSource } from './injection.ts';
import type { Chains } from './interceptors.ts';
import { joinChains } from './interceptors.ts';
import { redefined } from './method-table.ts';

/** The capabilities that a grain's own code can use. */
export interface Capabilities {
  readonly dispatcher: Dispatcher;
  readonly references: References;
  readonly channels: Channels;
  readonly subscriptions: SubscriptionCommands;
  readonly reminders: Reminders;
  readonly clock: Clock;
  readonly injected: ServiceSource;
}

/** One grain class, as its activations share it. */
export class GrainProgram {
  readonly class: GrainClass;
  readonly chains: Chains;
  readonly dispatcher: Dispatcher;
  readonly references: References;
  readonly channels: Channels;
  readonly subscriptions: SubscriptionCommands;
  readonly reminders: Reminders;
  readonly clock: Clock;
  readonly injected: ServiceSource;

  constructor(type: GrainClass, siloChains: Chains, capabilities: Capabilities) {
    this.class = type;
    this.chains = joinChains(siloChains, type.options?.interceptors);
    this.dispatcher = capabilities.dispatcher;
    this.references = capabilities.references;
    this.channels = capabilities.channels;
    this.subscriptions = capabilities.subscriptions;
    this.reminders = capabilities.reminders;
    this.clock = capabilities.clock;
    this.injected = capabilities.injected;
  }

  instantiate(context: GrainContext): Grain {
    const grain = construct(this.class, context);
    // Fields exist only on an instance, so this half of the check cannot be made at start.
    for (const member of RESERVED_MEMBERS) if (Object.hasOwn(grain, member)) throw redefined(this.class, member);
    if (
      Object.hasOwn(grain, 'implicit') &&
      this.class.implicit === undefined &&
      isStreamList(Reflect.get(grain, 'implicit'))
    ) {
      throw new MillraceError(
        'INVALID_GRAIN',
        `${this.class.name}.implicit must be static, or no event will reach it.`,
      );
    }
    return grain;
  }
}

const isStreamList = (value: unknown): boolean =>
  Array.isArray(value) && value.some((entry) => (entry?.stream ?? entry) instanceof Definition);
