// Each pair does the same work at a usual size and at a far larger one. A ratio near 1 means that the cost is flat.
import { strictEqual } from 'node:assert';
import { defineStream, Grain, match, type Silo } from 'millrace';
import { Load, perSecond } from '../load.ts';
import type { Sample, Setting, Side } from '../row.ts';
import { median } from '../statistics.ts';
import { inTurn, KEYS, type Reading, Workload } from '../workload.ts';
import { Device, Readings, withSilo } from './grains.ts';
import { BATCH_EVENTS, EVENTS_IN_FLIGHT } from './sizes.ts';

const USUAL_EVENTS = 200_000;
const Unread = defineStream<Reading>('unread');

const sizeOf = ({ isTiny }: Setting, times: number): number => (isTiny ? 1000 : USUAL_EVENTS) * times;

/** Publishes the first `count` readings in batches of one key each. */
async function fill(silo: Silo, stream: typeof Readings, count: number): Promise<Workload> {
  const workload = new Workload(KEYS, BATCH_EVENTS);
  const send = (batch: number) => {
    const readings = workload.readings(batch * BATCH_EVENTS, BATCH_EVENTS);
    return silo.stream(stream, inTurn(workload.keys, batch)).nextBatch(readings);
  };
  await new Load({ inFlight: EVENTS_IN_FLIGHT / BATCH_EVENTS, send }).run({ count: count / BATCH_EVENTS });
  return workload;
}

const afterLog =
  (times: number): Side =>
  (setting) =>
    withSilo({ grains: [Device], dataDir: setting.dataDir }, async (silo) => {
      await fill(silo, Unread, sizeOf(setting, times));
      const workload = new Workload(setting.isTiny ? 20 : KEYS);
      const streams = workload.keys.map((key) => silo.stream(Readings, key));
      const send = (index: number) => inTurn(streams, index).next(workload.reading(index));
      const load = new Load({ inFlight: EVENTS_IN_FLIGHT, send, settle: () => silo.drain() });
      const rate = await load.rate(setting, streams.length);
      await workload.check(load.sent, (key) => silo.grain(Device, key).totals());
      return { rate };
    });

/** One takes a few flushes, and a single slow flush would be most of it. */
const RESTARTS = 15;

/** Leaves a backlog, times a silo that works it off, and then times a start on the log that it has become. */
const backlog =
  (times: number): Side =>
  async (setting): Promise<Sample> => {
    const { dataDir } = setting;
    const count = sizeOf(setting, times);
    const workload = await withSilo({ dataDir }, (silo) => fill(silo, Readings, count));
    const startedAt = performance.now();
    const rate = await withSilo({ grains: [Device], dataDir }, async (silo) => {
      await silo.drain();
      return perSecond(count, startedAt);
    });
    const restarts: number[] = [];
    while (restarts.length < RESTARTS) {
      const restartedAt = performance.now();
      await withSilo({ grains: [Device], dataDir }, async (silo) => {
        await silo.drain();
        restarts.push(performance.now() - restartedAt);
      });
    }
    await withSilo({ grains: [Device], dataDir }, (silo) =>
      workload.check(count, (key) => silo.grain(Device, key).totals()),
    );
    return { rate, restart: median(restarts) };
  };

class Watcher extends Grain {
  static readonly type = 'watcher';
  #seen = 0;

  override onActivate(): void {
    this.observe(Unread, () => this.#seen++);
  }

  async watch(): Promise<void> {
    await this.stream(Unread, 'all').subscribe({ filter: match({ device: this.key }) });
  }

  seen(): number {
    return this.#seen;
  }
}

/** The same ten devices publish whatever the number of subscribers, so that only the routing differs. */
const filtered =
  (subscribers: number): Side =>
  (setting) =>
    withSilo({ grains: [Watcher], dataDir: setting.dataDir }, async (silo) => {
      const { keys } = new Workload(setting.isTiny ? Math.min(subscribers, 100) : subscribers);
      const watchers = keys.map((key) => silo.grain(Watcher, key));
      await Promise.all(watchers.map((watcher) => watcher.watch()));
      const workload = new Workload(10);
      const stream = silo.stream(Unread, 'all');
      const send = (index: number) => stream.next(workload.reading(index));
      const load = new Load({ inFlight: EVENTS_IN_FLIGHT, send, settle: () => silo.drain() });
      const rate = await load.rate(setting, 10);
      const seen = await Promise.all(watchers.map((watcher) => watcher.seen()));
      strictEqual(
        seen.reduce((sum, count) => sum + count),
        load.sent,
        'Not every event reached exactly one watcher.',
      );
      return { rate };
    });

export const [shortLog, longLog] = [afterLog(1), afterLog(10)];
export const [shortBacklog, longBacklog] = [backlog(1), backlog(10)];
export const [fewFilters, manyFilters] = [filtered(10), filtered(10_000)];
