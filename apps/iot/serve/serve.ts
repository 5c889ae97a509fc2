import { MillraceError, type Silo } from 'millrace';
import { type AccessRequest, type Backend, dashboard, type Gateway, startGateway } from 'millrace/gateway';
import { probes } from 'millrace/telemetry';
import { Device } from '../grains/device.ts';
import { Fleet } from '../grains/fleet.ts';
import { FleetNews } from '../grains/streams.ts';
import { trickle } from '../simulate.ts';
import type { ServeOptions } from './flags.ts';
import { deviceKey, SentReadings } from './intake.ts';
import { MqttIntake } from './mqtt.ts';
import { probesWithMqtt } from './mqtt-probes.ts';

const authorize = ({ caller, action }: AccessRequest): boolean => caller === 'admin' || action === 'publish';

async function listen(
  silo: Silo,
  { host, port, hosts, tokens, mqtt }: ServeOptions,
  isSubscribed: () => boolean,
): Promise<Gateway> {
  const backend: Backend = {
    grain: (type, key) => silo.grain(type, deviceKey(String(key))),
    stream: (stream, key) => silo.stream(stream, deviceKey(String(key))),
    stopped: silo.stopped,
  };
  return startGateway(backend, {
    host,
    port,
    hosts,
    tokens,
    authorize: tokens.admin === undefined ? undefined : authorize,
    streams: [
      { stream: SentReadings, publish: true, subscribe: true },
      { stream: FleetNews, subscribe: true },
    ],
    grains: [
      { grain: Device, methods: ['figures'] },
      { grain: Fleet, methods: ['summary'] },
    ],
    async extend(app, access) {
      if (mqtt === undefined) await app.register(probes, { silo });
      else await probesWithMqtt(app, silo, isSubscribed);
      await app.register(dashboard, { silo, access });
    },
  });
}

/** Runs the simulated fleet and takes real readings. It ends only by throwing: when `signal` aborts, or on a failure. */
export async function serve(
  silo: Silo,
  options: ServeOptions,
  { devices, signal, say }: { devices: number; signal: AbortSignal; say(message: string): void },
): Promise<void> {
  let mqtt: MqttIntake | undefined;
  const gateway = await listen(silo, options, () => mqtt?.subscribed === true).catch((error: unknown) => {
    if (!(error instanceof MillraceError && error.code === 'ALREADY_RUNNING')) throw error;
    throw new MillraceError('ALREADY_RUNNING', `Port ${options.port} is in use. Choose another with --port.`);
  });
  try {
    say(`Dashboard: ${gateway.url}/dashboard/`);
    say(`Readings:  POST ${gateway.url}/streams/readings/DEVICE`);
    mqtt = options.mqtt && new MqttIntake(silo, options.mqtt, say);
    await trickle(silo, devices, signal);
  } finally {
    await Promise.all([mqtt?.close(), gateway.close()]);
  }
}
