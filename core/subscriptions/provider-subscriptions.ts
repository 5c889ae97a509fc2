import type { Positions } from '../log/positions.ts';
import type { FilterChoice } from '../ports/filter.ts';
import type { StreamProvider } from '../ports/provider.ts';
import type { PubSubSurroundings } from './explicit.ts';
import { ExplicitSubscriptions } from './explicit.ts';
import type { Filter, Filters, StoredFilter } from './filters.ts';
import type { ImplicitRouter } from './implicit.ts';
import { SubscriberIndex } from './subscriber-index.ts';
import type { OutsideSubscriber } from './subscription.ts';

/** Who hears one provider's events. */
export class ProviderSubscriptions {
  readonly provider: string;
  readonly durable: boolean;
  readonly positions: Positions;
  readonly filters: Filters;
  readonly implicit: ImplicitRouter[] = [];
  readonly explicit: ExplicitSubscriptions;
  /** Those of code outside grains. */
  readonly outside = new SubscriberIndex<OutsideSubscriber>();

  readonly #defaultFilter: FilterChoice | undefined;

  constructor(
    { kind, filter }: StreamProvider,
    positions: Positions,
    filters: Filters,
    pubSub: Pick<PubSubSurroundings, 'provider' | 'records' | 'tellAll'>,
  ) {
    filters.check(filter);
    this.provider = pubSub.provider;
    this.durable = kind === 'durable';
    this.positions = positions;
    this.filters = filters;
    this.#defaultFilter = filter;
    this.explicit = new ExplicitSubscriptions({
      ...pubSub,
      filterOf: (stored) => this.filterOf(stored),
      partitionsOf: (subscription) => positions.currentPartitionsOf(subscription),
    });
  }

  /** A subscription that has none of its own gets the provider's. */
  filterOf(stored: StoredFilter | undefined): Filter | undefined {
    return this.filters.restore(stored, this.#defaultFilter);
  }
}
