import { defineStream, simpleStreams } from 'millrace';
import { Load } from '../load.ts';
import type { Sample, Setting, Side } from '../row.ts';
import { inTurn, KEYS, type Reading, Workload } from '../workload.ts';
import { Counter, Device, Readings, withSilo } from './grains.ts';
import { BATCH_EVENTS, CALLS_IN_FLIGHT, EVENTS_IN_FLIGHT } from './sizes.ts';

function durable(setting: Setting, keys: number, eventsACall = 1): Promise<Sample> {
  return withSilo({ grains: [Device], dataDir: setting.dataDir }, async (silo) => {
    const workload = new Workload(keys, eventsACall);
    const streams = workload.keys.map((key) => silo.stream(Readings, key));
    const load = new Load({
      inFlight: EVENTS_IN_FLIGHT / eventsACall,
      send:
        eventsACall === 1
          ? (index) => inTurn(streams, index).next(workload.reading(index))
          : (index) => inTurn(streams, index).nextBatch(workload.readings(index * eventsACall, eventsACall)),
      settle: () => silo.drain(),
    });
    const rate = (await load.rate(setting, keys)) * eventsACall;
    await workload.check(load.sent * eventsACall, (key) => silo.grain(Device, key).totals());
    return { rate };
  });
}

export const pipeline: Side = (setting) => durable(setting, setting.isTiny ? 20 : KEYS);
export const batches: Side = (setting) => durable(setting, setting.isTiny ? 20 : KEYS, BATCH_EVENTS);
export const manyKeys: Side = (setting) => durable(setting, setting.isTiny ? 200 : 100_000);
export const hotKey: Side = (setting) => durable(setting, 1);

const LiveReadings = defineStream<Reading>('readings', { provider: 'live' });

class LiveCounter extends Counter {
  static override readonly type = 'live-counter';
  static readonly implicit = [LiveReadings];

  override onActivate(): void {
    this.observe(LiveReadings, (reading) => this.record(reading));
  }
}

export const simple: Side = (setting) =>
  withSilo({ grains: [LiveCounter], dataDir: setting.dataDir, providers: { live: simpleStreams() } }, async (silo) => {
    const workload = new Workload();
    const streams = workload.keys.map((key) => silo.stream(LiveReadings, key));
    const load = new Load({
      inFlight: CALLS_IN_FLIGHT,
      send: (index) => inTurn(streams, index).next(workload.reading(index)),
    });
    const rate = await load.rate(setting, KEYS);
    await workload.check(load.sent, (key) => silo.grain(LiveCounter, key).totals());
    return { rate };
  });
