import type { FastifyInstance } from 'fastify';
import type { Silo } from 'millrace';
import { type Health, PROBES, startHealth } from './health.ts';
import { type Metrics, startMetrics } from './metrics.ts';
import { refuse } from './options.ts';

/** Options of the `probes` plugin. What it starts for itself, it closes with the server. */
export interface ProbesOptions {
  readonly silo: Silo;
  /** From `startHealth`. By default, the built-in checks. */
  readonly health?: Health | undefined;
  /** From `startMetrics`, or `false` for no `/metrics`. */
  readonly metrics?: Metrics | false | undefined;
}

/** A Fastify plugin that serves `/health`, `/alive`, `/startup` and `/metrics`. It asks for no token. */
export async function probes(app: FastifyInstance, options: ProbesOptions): Promise<void> {
  if (typeof options.silo?.status !== 'function') refuse('probes options.silo must be a silo.');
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
