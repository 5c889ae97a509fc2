import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from 'millrace';
import { withChild } from '../child.ts';
import { Load } from '../load.ts';
import type { Sample, Setting, Side } from '../row.ts';
import { KEYS, Workload } from '../workload.ts';
import { type Device, Readings } from './grains.ts';

const BUSY_SILO = new URL('./busy-silo.js', import.meta.url);
const EVENTS = 8000;

async function measure(seeds: string[], { isTiny }: Setting): Promise<Sample> {
  const client = await connect({ seeds });
  const workload = new Workload(isTiny ? 20 : KEYS);
  const totalsOf = (key: string) => client.grain<typeof Device>('busy-device', key).totals();
  // A client has no drain, so it asks each grain until that has had its share.
  const settle = async (): Promise<void> => {
    const share = load.sent / workload.keys.length;
    const caughtUp = async (key: string): Promise<void> => {
      while ((await totalsOf(key)).count < share) await sleep(50);
    };
    await Promise.all(workload.keys.map(caughtUp));
  };
  const send = (index: number) => {
    const reading = workload.reading(index);
    return client.stream(Readings, reading.device).next(reading);
  };
  const load: Load = new Load({ inFlight: EVENTS, send, settle });
  await load.run({ count: workload.keys.length });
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
