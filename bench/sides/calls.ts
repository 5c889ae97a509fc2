import { type Client, connect } from 'millrace';
import { withChild } from '../child.ts';
import { Load } from '../load.ts';
import type { Sample, Setting, Side } from '../row.ts';
import { inTurn, KEYS, Workload } from '../workload.ts';
import { Counter, withSilo } from './grains.ts';
import { CALLS_IN_FLIGHT } from './sizes.ts';

async function callThrough(host: Pick<Client, 'grain'>, setting: Setting): Promise<Sample> {
  const workload = new Workload();
  const counters = workload.keys.map((key) => host.grain(Counter, key));
  const load = new Load({
    inFlight: CALLS_IN_FLIGHT,
    send: (index) => inTurn(counters, index).record(workload.reading(index)),
    onReply: workload.checkReply,
  });
  const rate = await load.rate(setting, KEYS);
  await workload.check(load.sent, (key) => host.grain(Counter, key).totals());
  return { rate };
}

export const localCall: Side = (setting) =>
  withSilo({ grains: [Counter], dataDir: setting.dataDir }, (silo) => callThrough(silo, setting));

export const clientCall: Side = (setting) =>
  withChild({ program: new URL('./call-server.js', import.meta.url), request: setting }, async (address: string) => {
    const client = await connect({ seeds: [address] });
    try {
      return await callThrough(client, setting);
    } finally {
      await client.close();
    }
  });
