import { type Interceptors, startSilo } from 'millrace';
import { createLogger, startHealth, startMetrics, tracing } from 'millrace/telemetry';
import { leaveContact } from '../../admin/contact.ts';
import { whenAborted } from '../../shared/stop-signal.ts';
import { siloOptionsOf } from '../config/backend.ts';
import { type Config, section } from '../config/keys.ts';
import { followConfig } from '../config/reload.ts';
import { validate } from '../config/validate.ts';
import { appFailure, loadApp } from './app-module.ts';
import { type Addresses, type Job, layersOf, portOf } from './job.ts';
import { limitsOf, listenForAdmin, listenForApp, listenForProbes } from './listeners.ts';

/** Tracing comes first, so that its spans cover the app's own interceptors. */
function traced(own: Interceptors = {}): Interceptors {
  const chains = Object.entries(tracing()).map(([name, chain]) => [
    name,
    [...(chain ?? []), ...(own[name as keyof Interceptors] ?? [])],
  ]);
  return { ...own, ...Object.fromEntries(chains) };
}

/** Runs one silo with its listeners until `stop` aborts. It throws if the silo cannot start, or cannot go on. */
export async function host(job: Job, stop: AbortSignal, ready: (addresses: Addresses) => void): Promise<void> {
  const layers = layersOf(job);
  const config = validate(layers);
  const logger = createLogger({ level: config['log.level'] });
  const app = await loadApp(config.app, logger);
  const { streams: _streams, gateway: _gateway, health: _health, start: _start, ...own } = app;
  const options = await siloOptionsOf(config, own, job.secret);
  const silo = await startSilo({
    logger,
    ...options,
    interceptors: config.tracing ? traced(options.interceptors) : options.interceptors,
    cluster: options.cluster && { ...options.cluster, port: portOf(job, options.cluster.port ?? 0) },
    signal: stop,
  }).catch((error) => (stop.aborted ? undefined : Promise.reject(error)));
  if (silo === undefined) return;

  const ending = new AbortController();
  // What brings work closes before the silo stops. What only watches closes after, so that it can tell of the stop.
  const before: (() => unknown)[] = [];
  const after: (() => unknown)[] = [];
  try {
    const healthLimits = (from: Config) => ({ ...app.health?.limits, ...section(from, 'health.limits') });
    const health = startHealth(silo, { logger, ...app.health, limits: healthLimits(config) });
    after.push(() => health.close());
    const hosting = { job, config, app, logger, telemetry: { silo, health, metrics: startMetrics(silo) } };
    try {
      await app.start?.(silo, AbortSignal.any([stop, ending.signal]));
    } catch (error) {
      throw appFailure("The app's start failed", error);
    }

    if (app.gateway === undefined && [...layers.settings.keys()].some((key) => key.startsWith('gateway.'))) {
      logger.warn({}, 'The gateway keys of the configuration do nothing, since the app module has no gateway.');
    }
    const gateway = app.gateway && (await listenForApp(hosting));
    before.push(() => gateway?.close());
    const admin = await listenForAdmin(hosting);
    before.push(() => admin.close());
    const probes = config['probes.port'] === undefined ? undefined : await listenForProbes(hosting);
    after.push(() => probes?.close());
    const { pid } = process;
    before.push(leaveContact(config.dataDir, { pid, index: job.index, url: admin.url, token: job.token }));

    const apply = (next: Config): void => {
      gateway?.setLimits(limitsOf(app, next));
      health.setLimits(healthLimits(next));
      logger.level = next['log.level'];
    };
    void followConfig({ config, files: layers.files, logger, read: () => layersOf(job), apply }, ending.signal);
    ready({ pid, admin: admin.url, gateway: gateway?.url, probes: probes?.url, cluster: silo.address });
    await Promise.race([whenAborted(stop), silo.stopped]);
    logger.info({}, 'The silo is stopping.');
  } finally {
    ending.abort();
    await Promise.allSettled(before.map(async (close) => close()));
    await silo.stop({ timeoutMs: config.stopTimeoutMs });
    await Promise.allSettled(after.map(async (close) => close()));
  }
  const reason = await silo.stopped;
  if (reason !== undefined) throw reason;
}
