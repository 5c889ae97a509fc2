import { ok, strictEqual } from 'node:assert';
import { stat } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { storeStreams } from 'millrace';
import { Load } from '../load.ts';
import type { Side } from '../row.ts';
import { inTurn, KEYS, Workload } from '../workload.ts';
import { Device, Readings, withSilo } from './grains.ts';
import { EVENTS_IN_FLIGHT } from './sizes.ts';

const SOAK_MS = 20 * 60_000;
const SOAK_EVENTS_A_TICK = 500;
const SOAK_TICK_MS = 100;

/** Each key gets one event. Its row gives the process a 512 MB heap, which only a few of the grains fit in. */
export const manyKeysPass: Side = ({ dataDir, isTiny }) =>
  withSilo({ grains: [Device], dataDir }, async (silo) => {
    const count = isTiny ? 2000 : 10_000_000;
    const workload = new Workload();
    const send = (index: number) => silo.stream(Readings, `device-${index}`).next(workload.reading(index));
    const rate = await new Load({ inFlight: EVENTS_IN_FLIGHT, send, settle: () => silo.drain() }).run({ count });
    for (let index = 0; index < count; index += count / KEYS) {
      strictEqual(
        (await silo.grain(Device, `device-${index}`).totals()).count,
        1,
        `device-${index} has not counted its event once.`,
      );
    }
    return { rate };
  });

/** Publishes steadily under retention, and compares the disk and the heap at the end with those halfway. */
export const soak: Side = ({ dataDir, isTiny }) => {
  const providers = { default: storeStreams({ retention: { maxBytes: 64 * 2 ** 20 } }) };
  return withSilo({ grains: [Device], dataDir, providers }, async (silo) => {
    const workload = new Workload();
    const streams = workload.keys.map((key) => silo.stream(Readings, key));
    const send = (index: number) => inTurn(streams, index).next(workload.reading(index));
    const load = new Load({ inFlight: SOAK_EVENTS_A_TICK, send });
    const half = async (): Promise<{ disk: number; memory: number }> => {
      for (const until = performance.now() + (isTiny ? 100 : SOAK_MS / 2); performance.now() < until; ) {
        await Promise.all([load.run({ count: SOAK_EVENTS_A_TICK }), sleep(SOAK_TICK_MS)]);
      }
      await silo.drain();
      ok(globalThis.gc, 'Measuring the heap needs --expose-gc.');
      globalThis.gc();
      const { heapUsed, external } = process.memoryUsage();
      return { disk: (await stat(join(dataDir, 'data.mdb'))).size, memory: heapUsed + external };
    };
    const [halfway, end] = [await half(), await half()];
    await workload.check(load.sent, (key) => silo.grain(Device, key).totals());
    return { disk: 100 * (end.disk / halfway.disk), memory: 100 * (end.memory / halfway.memory) };
  });
};
