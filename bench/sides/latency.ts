import { setTimeout as sleep } from 'node:timers/promises';
import { Load } from '../load.ts';
import type { Side } from '../row.ts';
import { quantile } from '../statistics.ts';
import { inTurn, KEYS, type Reading, Workload } from '../workload.ts';
import { Device, Readings, withSilo } from './grains.ts';

/** Timers tick about once a millisecond. An event that is later than this was held up by the silo, and that counts. */
const TIMER_SLACK_MS = 2;

const handledAt: number[] = [];

class TimedDevice extends Device {
  static override readonly type = 'timed-device';

  override _record(reading: Reading): void {
    handledAt[reading.sequence] = performance.now();
    super._record(reading);
  }
}

/** One event a millisecond, whether or not the earlier ones have arrived. */
export const publishToHandler: Side = ({ dataDir, isTiny, warmUpMs, measureMs }) =>
  withSilo({ grains: [TimedDevice], dataDir }, async (silo) => {
    const workload = new Workload(isTiny ? 20 : KEYS);
    const streams = workload.keys.map((key) => silo.stream(Readings, key));
    const send = (index: number) => inTurn(streams, index).next(workload.reading(index));
    const warmUp = new Load({ inFlight: 100, send, settle: () => silo.drain() });
    await warmUp.run({ count: streams.length });
    await warmUp.run({ forMs: warmUpMs });

    // A p99 needs more events than a rate does.
    const count = Math.ceil(2 * measureMs);
    const sentAt: number[] = [];
    const publishes: Promise<unknown>[] = [];
    const startedAt = performance.now();
    for (let index = 0; index < count; index++) {
      while (performance.now() < startedAt + index) await sleep(1);
      sentAt.push(Math.min(performance.now(), startedAt + index + TIMER_SLACK_MS));
      publishes.push(send(warmUp.sent + index));
    }
    await Promise.all(publishes);
    await silo.drain();
    await workload.check(warmUp.sent + count, (key) => silo.grain(TimedDevice, key).totals());
    const timesMs = sentAt.map((time, index) => (handledAt[warmUp.sent + index] ?? NaN) - time);
    return { p50: quantile(timesMs, 0.5), p99: quantile(timesMs, 0.99) };
  });
