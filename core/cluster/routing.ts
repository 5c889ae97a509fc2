import type { Catalog } from '../grains/catalog.ts';
import type { Residency } from '../grains/residency.ts';
import type { RequestHandlers } from '../grains/router.ts';
import { Heartbeat } from '../membership/heartbeat.ts';
import type { Membership } from '../membership/membership.ts';
import type { Peers } from '../membership/peers.ts';
import { Directory } from './directory.ts';
import { Handover } from './handover.ts';
import { Locator } from './locator.ts';
import type { PlacedTypes } from './node.ts';
import type { RouteParts } from './routes.ts';
import { Routes } from './routes.ts';
import type { Shards } from './shards.ts';

/** The parts of a cluster that find grains and hand them over. They need the kernel, and no capability. */
export interface Routing {
  readonly heartbeat: Heartbeat;
  readonly peers: Peers;
  readonly shards: Shards;
  readonly directory: Directory;
  readonly handover: Handover;
  readonly locator: Locator;
  readonly routes: Routes;
}

export function createRouting(
  { membership, peers, shards, types }: { membership: Membership; peers: Peers; shards: Shards; types: PlacedTypes },
  { catalog, residency, handlers }: { catalog: Catalog; residency: Residency; handlers: RequestHandlers },
  { values, limits, lifetime }: Pick<RouteParts, 'values' | 'limits' | 'lifetime'>,
): Routing {
  const { stopping } = lifetime;
  const heartbeat = new Heartbeat(membership);
  const directory = new Directory(membership, shards, peers, types);
  const handover = new Handover({ membership, heartbeat, shards, directory, types, residency, stopping });
  const locator = new Locator({ membership, shards, directory, handover, types, catalog, stopping });
  const routes = new Routes({ locator, peers, heartbeat, handlers, catalog, values, limits, lifetime });
  return { heartbeat, peers, shards, directory, handover, locator, routes };
}
