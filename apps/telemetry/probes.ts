import type { FastifyInstance, RegisterOptions } from 'fastify';
import type { Silo } from 'millrace';
import { type Health, PROBES, startHealth } from './health.ts';
import { type Metrics, startMetrics } from './metrics.ts';
import { anObject, checkOptions, checkSilo, having, isObject } from './options.ts';

/** Options of the `probes` plugin. What it starts for itself, it closes with the server. */
export interface ProbesOptions {
  /** The silo that it reports on. */
  readonly silo: Silo;
  /** From `startHealth`. By default, the built-in checks. */
  readonly health?: Health | undefined;
  /** From `startMetrics`, or `false` for no `/metrics`. */
  readonly metrics?: Metrics | false | undefined;
}

/** A Fastify plugin that serves `/health`, `/alive`, `/startup` and `/metrics`. It asks for no token. */
export async function probes(app: FastifyInstance, options: ProbesOptions): Promise<void> {
  // Fastify leaves its own options of `register` among a plugin's.
  const { prefix: _prefix, logLevel: _level, logSerializers: _serializers, ...own } = options as RegisterOptions;
  checkOptions('probes options', own, {
    silo: anObject,
    health: having('what startHealth gives', 'report'),
    metrics: [
      'what startMetrics gives, or false',
      (value) => value === false || (isObject(value) && 'registry' in value),
    ],
  });
  checkSilo(options.silo, 'probes options.silo');
  const health = options.health ?? startHealth(options.silo);
  const metrics = options.metrics ?? startMetrics(options.silo);
  app.addHook('onClose', async () => {
    if (health !== options.health) health.close();
    if (metrics && metrics !== options.metrics) metrics.close();
  });
  const headers = { 'cache-control': 'no-store', 'x-content-type-options': 'nosniff' };
  for (const probe of PROBES) {
    app.get(`/${probe}`, async (_request, reply) => {
      const report = await health.report(probe);
      return reply
        .code(report.status === 'Unhealthy' ? 503 : 200)
        .headers(headers)
        .send(report);
    });
  }
  if (metrics === false) return;
  const { registry } = metrics;
  app.get('/metrics', async (_request, reply) => {
    const text = await registry.metrics();
    return reply.headers(headers).type(registry.contentType).send(text);
  });
}
