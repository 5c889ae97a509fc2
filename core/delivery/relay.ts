import { hasCode } from '../errors.ts';
import { type Ancestry, ancestryOf, type Parent } from '../grains/cycles.ts';
import type { Envelope } from '../log/envelope.ts';
import type { Peers } from '../membership/peers.ts';
import { tracksOf } from '../membership/table.ts';
import type { ProviderSubscriptions } from '../subscriptions/provider-subscriptions.ts';
import type { ValueContext } from '../values/context.ts';
import { allFinished } from '../waiting.ts';
import type { SharedEvents } from '../wire/events.ts';
import { eventSenderOf } from '../wire/events.ts';

/** A simple stream's events, and the implicit subscriptions that the receiver is to serve because the sender lacks them. */
export type Relay = [provider: string, events: SharedEvents, implicit: string[], ancestry: Ancestry | undefined];

/** Sends a simple stream's events once to each other silo, since any may have listeners outside grains. */
export async function relay(
  peers: Peers,
  values: ValueContext,
  { provider, implicit: own }: ProviderSubscriptions,
  events: readonly Envelope[],
  parent: Parent | undefined,
): Promise<void> {
  const served = new Set(own.map(({ id }) => id));
  const members = peers.members.filter(({ providers, leaving }) => providers.includes(provider) && !leaving);
  await allFinished(
    members.map(async (member) => {
      const implicit = tracksOf(member, provider).filter((id) => !served.has(id) && served.add(id));
      try {
        const connection = await peers.connectionTo(member);
        // By now the producer's `await`, if there is one, has been seen.
        await undefined;
        await eventSenderOf(connection).send(events, values, (shared) =>
          connection.request('relay', [provider, shared, implicit, ancestryOf(parent)] satisfies Relay),
        );
      } catch (error) {
        // A silo that has died has taken its listeners with it, so the producer has missed nobody.
        if (implicit.length > 0 || !(hasCode(error, 'SILO_LOST') || hasCode(error, 'SILO_UNAVAILABLE'))) throw error;
      }
    }),
  );
}
