import Fastify from 'fastify';
import type { Logger } from 'millrace';
import { dashboard, type Gateway, type GatewayLimits, startGateway } from 'millrace/gateway';
import { type ProbesOptions, probes } from 'millrace/telemetry';
import { gate, isLoopback } from '../../shared/gate.ts';
import { type Config, section } from '../config/keys.ts';
import { Failure, failureOf } from '../failure.ts';
import { type App, streamsOf } from './app-module.ts';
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

/** Serves everything, so it is always on loopback and behind the token. The public limits do not bind it. */
export function listenForAdmin({ job, config, app, logger, telemetry }: Hosting): Promise<Gateway> {
  const { silo } = telemetry;
  const streams = streamsOf(app);
  return startGateway(silo, {
    port: portOf(job, config['admin.port']),
    tokens: { 'millrace command': job.token },
    streams: streams.map((stream) => ({ stream, publish: true, subscribe: true })),
    grains: (app.grains ?? []).map((grain) => ({ grain, methods: 'all' })),
    logger,
    async extend(server, access) {
      await server.register(dashboard, { silo, access });
      await server.register(async (guarded) => {
        guarded.addHook('onRequest', async (request) => access.check(request, { action: 'admin' }));
        await guarded.register(probes, telemetry);
      });
    },
  });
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
