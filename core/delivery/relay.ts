import type { Cluster } from '../cluster/cluster.ts';
import { eventSenderOf } from '../cluster/routes.ts';
import { hasCode } from '../errors.ts';
import { type Ancestry, ancestryOf, type Parent } from '../grains/cycles.ts';
import type { Envelope } from '../log/envelope.ts';
import { tracksOf } from '../membership/table.ts';
import { allFinished } from '../waiting.ts';
import type { SharedEvents } from '../wire/events.ts';
import type { Channel } from './channel.ts';

/** A simple stream's events, and the implicit subscriptions that the receiver is to serve because the sender lacks them. */
export type Relay = [provider: string, events: SharedEvents, implicit: string[], ancestry: Ancestry | undefined];

/** Sends a simple stream's events once to each other silo, since any may have listeners outside grains. */
export async function relay(
  cluster: Cluster,
  channel: Channel,
  events: readonly Envelope[],
  parent: Parent | undefined,
): Promise<void> {
  const served = new Set(channel.implicit.map(({ id }) => id));
  const members = cluster.others.filter(({ providers, leaving }) => providers.includes(channel.name) && !leaving);
  await allFinished(
    members.map(async (member) => {
      const implicit = tracksOf(member, channel.name).filter((id) => !served.has(id) && served.add(id));
      try {
        const connection = await cluster.peers.connectionTo(member);
        // By now the producer's `await`, if there is one, has been seen.
        await undefined;
        await eventSenderOf(connection).send(events, cluster.services.outside, (shared) =>
          connection.request('relay', [channel.name, shared, implicit, ancestryOf(parent)] satisfies Relay),
        );
      } catch (error) {
        // A silo that has died has taken its listeners with it, so the producer has missed nobody.
        if (implicit.length > 0 || !(hasCode(error, 'SILO_LOST') || hasCode(error, 'SILO_UNAVAILABLE'))) throw error;
      }
    }),
  );
}
