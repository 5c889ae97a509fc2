import { describe } from 'vitest';
import { explicitSubscriptions } from './streams/explicit.ts';
import { filters } from './streams/filters.ts';
import { harness } from './streams/harness.ts';
import { implicitSubscriptions } from './streams/implicit.ts';
import { observers } from './streams/observers.ts';
import { outsideSubscriptions } from './streams/outside.ts';
import { pipelines } from './streams/pipelines.ts';
import { publishing } from './streams/publishing.ts';
import { reactive } from './streams/reactive.ts';
import { rewind } from './streams/rewind.ts';

/**
 * What a stream does on every provider.
 *
 * `setup` runs once a test and gives `{ store(), provider(options) }`, which are called again for each restart and must
 * reach the same data. A provider that has no `retention` option also gives `dropHistory(silo)`.
 * `delivery` is 'durable', 'awaited' or 'fire-and-forget', and `crowd` is how many grains share one stream.
 */
export function streamSuite(name, setup, { delivery = 'durable', crowd = 30_000 } = {}) {
  const kit = { start: harness(setup, delivery), delivery, durable: delivery === 'durable', crowd };
  describe(`streams on ${name}`, () => {
    describe('publishing', () => publishing(kit));
    describe('explicit subscriptions', () => explicitSubscriptions(kit));
    describe('subscriptions outside a grain', () => outsideSubscriptions(kit));
    describe('implicit subscriptions', () => implicitSubscriptions(kit));
    describe('rewind', () => rewind(kit));
    describe('filters', () => filters(kit));
    describe('observers', () => observers(kit));
    describe('RxJS and iteration', () => reactive(kit));
    describe('operators in a grain', () => pipelines(kit));
  });
}
