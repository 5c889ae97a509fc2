// A silo is put together floor by floor: here, in `kernel.ts`, `streams.ts` and `assembly.ts`. Only these files know
// all of a floor's parts, and they hand each part what it uses.

import type { Node } from '../cluster/node.ts';
import { Lifetime } from '../lifetime.ts';
import { Membership } from '../membership/membership.ts';
import { Peers } from '../membership/peers.ts';
import type { Clock } from '../ports/clock.ts';
import type { Logger } from '../ports/logger.ts';
import { Monitors } from '../ports/monitor.ts';
import type { Store } from '../ports/store.ts';
import { Records } from '../storage/records.ts';
import { Stores } from '../storage/stores.ts';
import { systemClock } from '../system-clock.ts';
import type { Security } from '../wire/sockets.ts';
import { defaultLogger } from './default-logger.ts';
import type { CoreOptions, Settings } from './settings.ts';
import { settingsOf } from './settings.ts';

/** The floors below the kernel. */
export interface Foundation {
  readonly settings: Settings;
  readonly logger: Logger;
  readonly lifetime: Lifetime;
  readonly monitors: Monitors;
  readonly clock: Clock;
  readonly stores: Stores;
  readonly membership: Membership;
  readonly security: Security;
  /** Missing for a silo that runs alone. */
  readonly peers: Peers | undefined;
}

/** `node` hears of the table's changes. It is made last, and is not asked for until the silo starts. */
export function createFoundation(options: CoreOptions, store: Store, node: () => Node): Foundation {
  const settings = settingsOf(options);
  const logger = options.logger ?? defaultLogger();
  const lifetime = new Lifetime();
  const monitors = new Monitors(logger);
  const stores = new Stores(store, options.stores ?? {}, logger, monitors);
  // Heartbeats have a way to the store of their own, so that they never wait behind grains' commits.
  const heartbeats = new Records(store, logger);
  lifetime.closed.addEventListener('abort', () => {
    for (const records of [...stores.all, heartbeats]) records.close();
  });
  const membership = new Membership(
    {
      records: heartbeats,
      now: () => performance.now(),
      report: () => node().report(),
      adopted: () => node().adopted(),
      heard: () => node().heard(),
      evicted: () => node().evicted(),
    },
    1,
  );
  const { cluster, clock = systemClock } = options;
  const security = { serviceId: settings.serviceId, secret: cluster?.secret, tls: cluster?.tls };
  const peers = cluster && new Peers(security, membership, lifetime.closed);
  return { settings, logger, lifetime, monitors, clock, stores, membership, security, peers };
}
