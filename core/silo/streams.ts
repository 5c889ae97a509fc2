import type { Channel } from '../delivery/channel.ts';
import { Channels } from '../delivery/channels.ts';
import { Complaints } from '../delivery/complaints.ts';
import { occasionOf } from '../delivery/delivery-run.ts';
import { DurableChannel } from '../delivery/durable-channel.ts';
import { ForwardedLanes } from '../delivery/forwarded-lanes.ts';
import { LetterStore } from '../delivery/letter-store.ts';
import type { DeliveryRequest } from '../delivery/other-silos.ts';
import { PublishEffects } from '../delivery/publish-effects.ts';
import { Replays } from '../delivery/replays.ts';
import { SimpleChannel } from '../delivery/simple-channel.ts';
import { TrialQueue } from '../delivery/suspects.ts';
import { HEAP_BYTES } from '../heap.ts';
import type { Loss } from '../history/loss.ts';
import { Republishing } from '../history/republishing.ts';
import type { Positions } from '../log/positions.ts';
import { noPositions } from '../log/positions.ts';
import { ProviderLog } from '../log/provider-log.ts';
import type { StreamProvider } from '../ports/provider.ts';
import type { Store } from '../ports/store.ts';
import { subscriptionEffects } from '../subscriptions/effects.ts';
import { Filters } from '../subscriptions/filters.ts';
import type { Command } from '../subscriptions/grain-subscriptions.ts';
import { SubscriptionCommands } from '../subscriptions/grain-subscriptions.ts';
import { ProviderSubscriptions } from '../subscriptions/provider-subscriptions.ts';
import { decodeValue } from '../values/codec.ts';
import type { ValueContext } from '../values/context.ts';
import type { Foundation } from './foundation.ts';
import { logsOf } from './history.ts';
import type { Kernel } from './kernel.ts';
import type { CoreOptions } from './settings.ts';

/** Logs, subscriptions and delivery. */
export interface Streams {
  readonly channels: Channels;
  readonly commands: SubscriptionCommands;
  readonly letters: LetterStore;
  readonly replays: Replays;
  readonly forwardedLanes: ForwardedLanes;
  readonly republishing: Republishing;
  readonly complaints: Complaints;
}

export function createStreams(
  { providers = {}, filters: ownFilters = {} }: CoreOptions,
  store: Store,
  { settings, stores, membership, peers, monitors, lifetime, logger }: Foundation,
  { format, catalog, handlers, send, routing }: Kernel,
  values: ValueContext,
): Streams {
  const records = stores.main;
  const others = routing?.routes;
  const filters = new Filters(ownFilters, values);
  const letters = new LetterStore(records, monitors, logger);
  const complaints = new Complaints(logger);
  const retries = { ...settings.retry, monitors, complaints };
  const pressure = { laggardBytes: 0, maxLaggardBytes: HEAP_BYTES / 8, hurry: () => stores.hurry() };
  const trackParts = { records, membership, pressure, trials: new TrialQueue(), values, lifetime, logger };
  const recordLoss = (loss: Loss): Promise<void> => letters.recordLoss(loss);
  const channels = new Channels();
  const republishing = new Republishing(records, logsOf({ channels, stores, membership }), recordLoss, (provider) =>
    logger.warn(
      { provider },
      'The store is older than the log, as after a restore. What handlers publish again is left out. What reminders, timers and called grains publish again counts twice, unless it has an id.',
    ),
  );

  const createChannel = (name: string, provider: StreamProvider): Channel => {
    const tellAll = peers && ((operation: string, payload: unknown) => peers.tellAll(name, operation, payload));
    const subscribed = (positions: Positions): ProviderSubscriptions =>
      new ProviderSubscriptions(provider, positions, filters, { provider: name, records, tellAll });
    if (provider.kind === 'simple') {
      const parts = { catalog, remote: others, peers, values, limits: settings, monitors, logger };
      return new SimpleChannel(provider, subscribed(noPositions(name)), { records, lifetime }, parts);
    }
    const { serviceId, bufferSize, acceptLoss } = settings;
    const context = { name, serviceId, store, logger };
    const log = new ProviderLog(provider, {
      context,
      records,
      values,
      monitors,
      closed: lifetime.closed,
      bufferSize,
      acceptLoss,
      recordLoss,
    });
    return new DurableChannel(
      subscribed(log),
      { log, catalog, others, retries, letters, monitors, republishing },
      trackParts,
    );
  };
  for (const [name, provider] of Object.entries(providers)) channels.add(createChannel(name, provider));

  const replays = new Replays({ letters, channels, filters, send, membership, peers, values });
  const forwardedLanes = new ForwardedLanes(
    channels,
    { catalog, monitors },
    (grain) => !lifetime.stopping.aborted && others?.admits(grain) === true,
  );
  const commands = new SubscriptionCommands(filters, (provider) => channels.get(provider).subscriptions, {
    republishing,
    outlivesStore: (provider) => channels.allDurable.some(({ name, log }) => name === provider && log.outlivesStore),
    occasionOf,
  });

  format.handle(letters);
  format.handle(subscriptionEffects(records, (provider) => channels.find(provider)?.subscriptions.explicit));
  format.handle(
    new PublishEffects({
      logOf: (provider) => channels.durable(provider).log,
      isElsewhere: (provider) => membership.others.some((member) => member.providers.includes(provider)),
      letters,
      republishing,
    }),
  );
  handlers.serve('deliver', (grain, request) => forwardedLanes.deliver(grain, request as DeliveryRequest));
  handlers.serve('deliver-simple', (grain, request) => forwardedLanes.deliverSimple(grain, request as DeliveryRequest));
  handlers.serve('settle-letter', (grain, { payload }) => {
    const [id, replay] = payload as [string, boolean];
    return replays.settleAt(catalog.host(grain), id, replay);
  });
  handlers.serve('administer', (grain, { payload }) => {
    const command = decodeValue(payload as Uint8Array, values) as Command;
    return commands.administer(catalog.host(grain), command);
  });
  return { channels, commands, letters, replays, forwardedLanes, republishing, complaints };
}
