import { type Context, ServiceBroker } from 'moleculer';
import { Load, type LoadOptions } from '../load.ts';
import type { Sample, Setting, Side } from '../row.ts';
import { KEYS, type Reading, Tally, Workload } from '../workload.ts';
import { CALLS_IN_FLIGHT } from './sizes.ts';

type Sending = (broker: ServiceBroker, workload: Workload) => Pick<LoadOptions, 'send' | 'onReply'>;

/** One service in a broker with no transporter, and otherwise its defaults, which copy and validate nothing. */
async function measure(setting: Setting, sending: Sending): Promise<Sample> {
  const [workload, tally] = [new Workload(), new Tally()];
  const record = (context: Context): number => tally.add(context.params as Reading);
  const broker = new ServiceBroker({ logger: false });
  broker.createService({
    name: 'device',
    actions: { record },
    events: { reading: { context: true, handler: (context: Context) => void record(context) } },
  });
  await broker.start();
  const load = new Load({ inFlight: CALLS_IN_FLIGHT, ...sending(broker, workload) });
  const rate = await load.rate(setting, KEYS);
  await workload.check(load.sent, (key) => tally.of(key));
  await broker.stop();
  return { rate };
}

export const localCall: Side = (setting) =>
  measure(setting, (broker, workload) => ({
    send: (index) => broker.call('device.record', workload.reading(index)),
    onReply: workload.checkReply,
  }));

export const localEvent: Side = (setting) =>
  measure(setting, (broker, workload) => ({ send: (index) => broker.emit('reading', workload.reading(index)) }));
