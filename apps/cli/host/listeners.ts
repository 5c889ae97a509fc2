import Fastify from 'fastify';
import type { Logger } from 'millrace';
import { type Gateway, type GatewayLimits, startGateway } from 'millrace/gateway';
import { type ProbesOptions, probes } from 'millrace/telemetry';
import { listen } from '../../admin/listener.ts';
import { gate, isLoopback } from '../../shared/gate.ts';
import { type Config, section } from '../config/keys.ts';
import { Failure, failureOf } from '../failure.ts';
import type { App } from './app-module.ts';
import { type Job, portOf } from './job.ts';

export interface Hosting {
  readonly job: Job;
  readonly config: Config;
  readonly app: App;
  readonly logger: Logger;
  readonly telemetry: ProbesOptions;
}

export const limitsOf = (app: App, config: Config): GatewayLimits => ({
  ...app.gateway?.limits,
  ...section(config, 'gateway.limits'),
});

/** The app's own gateway, which serves what the app lists. */
export function listenForApp({ job, config, app, logger, telemetry }: Hosting): Promise<Gateway> {
  const options = { logger, ...app.gateway, ...section(config, 'gateway'), limits: limitsOf(app, config) };
  return startGateway(telemetry.silo, { ...options, port: portOf(job, options.port ?? 8080) });
}

/** The public limits do not bind it. */
export function listenForAdmin({ job, config, app, logger, telemetry }: Hosting): Promise<Gateway> {
  const { grains = [], gateway, streams = [] } = app;
  const listed = [...(gateway?.streams ?? []).map(({ stream }) => stream), ...streams];
  const port = portOf(job, config['admin.port']);
  return listen({ port, token: job.token, grains, streams: listed, logger, telemetry });
}

/** For Kubernetes and Prometheus, which bring no token. */
export async function listenForProbes({ job, config, telemetry }: Hosting): Promise<{ url: string; close(): unknown }> {
  const [host, port] = [config['probes.host'], portOf(job, config['probes.port'] ?? 0)];
  const server = Fastify({ forceCloseConnections: true });
  // On loopback, a request under a stranger's name can only be a web page's. Elsewhere, scrapers use names of their own.
  if (isLoopback(host)) {
    const refusalOf = gate([], [], { host: 'probes.host', origin: 'probes.host' });
    server.addHook('onRequest', async ({ headers }, reply) =>
      refusalOf(headers) === undefined ? undefined : reply.code(403).send('The probes answer only to localhost.'),
    );
  }
  await server.register(probes, telemetry);
  const url = await server.listen({ host, port }).catch((error) => {
    const { code, message } = failureOf(error);
    throw new Failure(code, `The probes cannot listen on port ${port} of ${host}: ${message}.`);
  });
  return { url, close: () => server.close() };
}
