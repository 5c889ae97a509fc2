import { ok, strictEqual } from 'node:assert';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Silo } from 'millrace';
import { Load } from '../load.ts';
import type { Side } from '../row.ts';
import { KEYS, type Reading, Workload } from '../workload.ts';
import { Counter, Device, Readings, withSilo } from './grains.ts';

/** It is called and not published to, so that no reader's buffer is counted as the activations'. */
class CalledDevice extends Device {
  static override readonly type = 'called-device';

  record(reading: Reading): void {
    this._record(reading);
  }
}

async function liveHeapBytes(silo: Silo): Promise<number> {
  await silo.drain();
  ok(globalThis.gc, 'Measuring the heap needs --expose-gc.');
  globalThis.gc();
  return process.memoryUsage().heapUsed;
}

async function bytesEach(silo: Silo, type: typeof Counter | typeof CalledDevice, count: number): Promise<number> {
  const workload = new Workload(KEYS + count);
  const send = (index: number) => {
    const reading = workload.reading(index);
    return silo.grain(type, reading.device).record(reading);
  };
  const load = new Load({ inFlight: KEYS, send });
  const { activations } = await silo.status();
  // What the first activations bring with them, such as compiled code, is not a cost of each.
  await load.run({ count: KEYS });
  const before = await liveHeapBytes(silo);
  await load.run({ count });
  const after = await liveHeapBytes(silo);
  strictEqual((await silo.status()).activations - activations, load.sent, 'Not all of the grains were still active.');
  await workload.check(load.sent, (key) => silo.grain(type, key).totals());
  return (after - before) / count;
}

/** Both kinds share one silo. Were the first kind freed while the second is measured, that would seem smaller. */
const heapOf =
  (activations: number): Side =>
  ({ dataDir, isTiny }) => {
    const count = isTiny ? 500 : activations;
    const options = { grains: [Counter, CalledDevice], dataDir, maxActivations: 2 * (KEYS + count) };
    return withSilo(options, async (silo) => ({
      plain: await bytesEach(silo, Counter, count),
      stateful: await bytesEach(silo, CalledDevice, count),
    }));
  };

export const [heap, heapOfMillion] = [heapOf(100_000), heapOf(1_000_000)];

export const idle: Side = ({ dataDir, isTiny, warmUpMs, measureMs }) =>
  withSilo({ grains: [Device], dataDir }, async (silo) => {
    const workload = new Workload(isTiny ? 20 : KEYS);
    const send = (index: number) => {
      const reading = workload.reading(index);
      return silo.stream(Readings, reading.device).next(reading);
    };
    const load = new Load({ inFlight: KEYS, send, settle: () => silo.drain() });
    await load.run({ count: workload.keys.length });
    await sleep(warmUpMs);

    const [before, startedAt] = [process.cpuUsage(), performance.now()];
    await sleep(4 * measureMs);
    const { user, system } = process.cpuUsage(before);
    const share = (user + system) / 1000 / (performance.now() - startedAt);

    // A silo that had stopped listening would be idle too.
    await load.run({ count: workload.keys.length });
    await workload.check(load.sent, (key) => silo.grain(Device, key).totals());
    return { cpu: 100 * share };
  });
