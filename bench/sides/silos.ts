import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from 'millrace';
import { withChild } from '../child.ts';
import { Load } from '../load.ts';
import type { Sample, Setting, Side } from '../row.ts';
import { KEYS, Workload } from '../workload.ts';
import { type Device, Readings } from './grains.ts';

const BUSY_SILO = new URL('./busy-silo.js', import.meta.url);
const EVENTS = 16_000;
/** One silo compiles its code on the spare core and two cannot, so with too few the row would measure that. */
const WARM_UP_EVENTS = 8000;

async function measure(seeds: string[], { isTiny }: Setting): Promise<Sample> {
  const client = await connect({ seeds });
  const workload = new Workload(isTiny ? 20 : KEYS);
  const totalsOf = (key: string) => client.grain<typeof Device>('busy-device', key).totals();
  // A client has no drain, so it asks the grains. It waits on one at a time, since asking all again and again would
  // take a good part of the cores that the silos need.
  const settle = async (): Promise<void> => {
    const share = load.sent / workload.keys.length;
    const isBehind = async (key: string): Promise<boolean> => (await totalsOf(key)).count < share;
    for (let keys = workload.keys; keys.length > 0; ) {
      while (await isBehind(keys.at(-1) as string)) await sleep(10);
      const behind = await Promise.all(keys.map(isBehind));
      keys = keys.filter((_, index) => behind[index]);
    }
  };
  const send = (index: number) => {
    const reading = workload.reading(index);
    return client.stream(Readings, reading.device).next(reading);
  };
  const load: Load = new Load({ inFlight: WARM_UP_EVENTS, send, settle });
  await load.run({ count: isTiny ? workload.keys.length : WARM_UP_EVENTS });
  const rate = await load.run({ count: isTiny ? 100 : EVENTS });
  await workload.check(load.sent, totalsOf);
  await client.close();
  return { rate };
}

function onSilos(count: number, setting: Setting, seeds: string[] = []): Promise<Sample> {
  if (seeds.length === count) return measure(seeds, setting);
  return withChild({ program: BUSY_SILO, request: setting.dataDir }, (address: string) =>
    onSilos(count, setting, [...seeds, address]),
  );
}

export const one: Side = (setting) => onSilos(1, setting);
export const two: Side = (setting) => onSilos(2, setting);
