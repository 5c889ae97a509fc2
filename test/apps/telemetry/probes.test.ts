import Fastify from 'fastify';
import { defineStream, Grain, memoryStore, startSilo } from 'millrace';
import { probes, startHealth, startMetrics } from 'millrace/telemetry';
import { Registry } from 'prom-client';
import { expect, onTestFinished, test, vi } from 'vitest';
import { clusterCheck, DEFAULT_LIMITS, PartitionWatch } from '../../../apps/telemetry/checks.ts';
import { recordingLogger } from '../../support/scratch.ts';
import { Orders, Shop, Stock } from './traced.ts';

async function serve(siloOptions = {}, healthOptions = {}) {
  const silo = await startSilo({
    grains: [Shop, Stock],
    store: memoryStore(),
    logger: recordingLogger(),
    ...siloOptions,
  });
  const health = startHealth(silo, healthOptions);
  const app = Fastify().register(probes, { silo, health });
  onTestFinished(async () => {
    health.close();
    await app.close();
    await silo.stop({ timeoutMs: 0 });
  });
  const get = async (path) => {
    const response = await app.inject(path);
    return { code: response.statusCode, ...response.json() };
  };
  return { silo, health, get, scrape: async () => (await app.inject('/metrics')).body };
}

/** A busy machine may make the process's own checks `Degraded`. */
const calm = { cpu: Infinity, memory: Infinity, eventLoopDelayMs: Infinity };

test('each probe runs its own checks, and all fail once the silo has stopped', async () => {
  const { silo, get } = await serve({}, { limits: calm });
  const names = async (path) => Object.keys((await get(path)).checks).join(' ');
  expect(await get('/health')).toMatchObject({ code: 200, status: 'Healthy' });
  expect(await names('/health')).toBe('silo cpu memory eventLoop grains store provider:default cluster partitions');
  expect(await names('/alive')).toBe('silo cpu memory eventLoop');
  expect(await names('/startup')).toBe('silo cluster');
  await silo.stop();
  for (const path of ['/health', '/alive', '/startup']) expect(await get(path)).toMatchObject({ code: 503 });
});

test('a store and a log that are down fail /health, and /alive does not ask them', async () => {
  const inner = memoryStore();
  const outage = { on: false };
  const failing = (target, method) => {
    const original = target[method].bind(target);
    target[method] = (...args) => (outage.on ? Promise.reject(new Error('It is down.')) : original(...args));
    return target;
  };
  const log = inner.log.bind(inner);
  const store = Object.assign(failing(inner, 'read'), { log: (...args) => failing(log(...args), 'bounds') });
  const { silo, get, scrape } = await serve({ store }, { limits: calm });
  outage.on = true;
  const down = { status: 'Unhealthy', description: expect.stringContaining('It is down.') };
  expect(await get('/health')).toMatchObject({ code: 503, checks: { store: down, 'provider:default': down } });
  expect(await scrape()).toMatch(/millrace_store_up 0[\s\S]*millrace_provider_up\{provider="default"\} 0/);
  const status = vi.spyOn(silo, 'status');
  expect(await get('/alive')).toMatchObject({ code: 200, status: 'Healthy' });
  expect(status).not.toHaveBeenCalled();
  outage.on = false;
  await expect.poll(() => get('/health')).toMatchObject({ code: 200, status: 'Healthy' });
});

test('a stuck handler and a long mailbox are Degraded until they clear', async () => {
  const Jobs = defineStream('jobs');
  let release = () => {};
  const gate = new Promise((resolve) => {
    release = resolve;
  });
  class Slow extends Grain {
    static type = 'slow';
    static implicit = [Jobs];
    onActivate() {
      this.observe(Jobs, () => gate);
    }
    wait() {
      return gate;
    }
  }
  const { silo, get } = await serve({ grains: [Slow] }, { limits: { ...calm, stalledMs: 1, mailbox: 2 } });
  await silo.stream(Jobs, 'a').next(1);
  const calls = [1, 2, 3].map(() => silo.grain(Slow, 'b').wait());
  await expect
    .poll(() => get('/health'))
    .toMatchObject({
      code: 200,
      status: 'Degraded',
      checks: { grains: { status: 'Degraded' }, partitions: { data: { stalled: [{ provider: 'default', lag: 1 }] } } },
    });
  release();
  await Promise.all(calls);
  await expect.poll(() => get('/health')).toMatchObject({ status: 'Healthy' });
});

test('a partition that is far behind but moving is lagging, not stalled', () => {
  const watch = new PartitionWatch();
  const at = (nowMs, end, lag) =>
    watch.check({ providers: { p: { partitions: [{ partition: 0, local: true, end, lag }] } } }, DEFAULT_LIMITS, nowMs)
      .data;
  at(0, 200_000, 200_000);
  expect(at(70_000, 200_000, 150_000)).toMatchObject({ stalled: [], lagging: [{ lag: 150_000 }] });
  expect(at(140_000, 210_000, 160_000)).toMatchObject({ stalled: [{ stalledMs: 70_000 }], lagging: [] });
});

test.each([
  ['settled', 'Healthy'],
  ['changing', 'Degraded'],
  ['outside', 'Unhealthy'],
])('a silo whose membership is %s is %s', (membership, status) => {
  expect(clusterCheck({ membership, silos: [] }).status).toBe(status);
});

test('a blocked event loop, a busy thread and full memory are Degraded, and still alive', async () => {
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
  onTestFinished(() => vi.useRealTimers());
  const { health, get } = await serve();
  health.setLimits({ cpu: 0.001, memory: 1e-9, eventLoopDelayMs: 10 });
  const degraded = { status: 'Degraded' };
  await vi.waitFor(
    async () => {
      const pause = () => new Promise((resolve) => setTimeout(resolve, 50));
      await pause();
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 100);
      await pause();
      vi.advanceTimersByTime(5000);
      expect(await get('/alive')).toMatchObject({
        code: 200,
        checks: { cpu: degraded, memory: degraded, eventLoop: degraded },
      });
    },
    { timeout: 30_000 },
  );
});

test("users' checks run on the probes that they name, and one that throws, hangs or babbles is Unhealthy", async () => {
  const checks = [
    { name: 'cache', probes: ['startup'], check: () => ({ status: 'Degraded', data: { warm: 0.5 } }) },
    { name: 'throws', check: () => Promise.reject(new Error('No route.')) },
    { name: 'hangs', check: () => new Promise(() => {}) },
    { name: 'babbles', check: () => true },
  ];
  const { silo, get } = await serve({}, { checks, timeoutMs: 20 });
  expect(await get('/startup')).toMatchObject({
    code: 200,
    status: 'Degraded',
    checks: { cache: { data: { warm: 0.5 } } },
  });
  expect(await get('/alive')).toMatchObject({ code: 200 });
  expect(await get('/health')).toMatchObject({
    code: 503,
    checks: {
      throws: { description: 'No route.' },
      hangs: { description: expect.stringContaining('TIMEOUT') },
      babbles: { status: 'Unhealthy' },
    },
  });
  expect(() => startHealth(silo, { checks: [{ name: 'store', check() {} }] })).toThrow(/"store", which is taken/);
  expect(() => startHealth(silo, { checks: [{ ...checks[0], probes: ['ready'] }] })).toThrow(/probes must be/);
  expect(() => startHealth(silo, { limits: { lagg: 1 } })).toThrow(/no option "lagg"/);
});

test('publishers get the report again and again, whatever the others do', async () => {
  const logger = recordingLogger();
  const heard = vi.fn();
  const hangs = vi.fn(() => new Promise(() => {}));
  const throws = () => {
    throw new Error('No route.');
  };
  await serve({}, { publishers: [hangs, throws, heard], publishIntervalMs: 5, limits: calm, logger });
  await expect.poll(() => heard.mock.calls.length).toBeGreaterThan(2);
  expect(heard.mock.calls[0][0].status).toBe('Healthy');
  expect(hangs).toHaveBeenCalledTimes(1);
  expect(logger.lines[0].fields.error).toBe('No route.');
});

test('metrics count what happened, and more keys make no more series', async () => {
  const { silo, scrape } = await serve({ retry: { attempts: 3, delayMs: 0 } });
  const lines = async () => (await scrape()).split('\n').filter((line) => line.startsWith('millrace_'));
  expect(await lines()).toContain('millrace_dead_letters_total{provider="default"} 0');
  await silo.stream(Orders, 'a').next('tea');
  await silo.stream(Orders, 'b').next('bad');
  await silo.drain();
  const before = await lines();
  for (const line of [
    'millrace_events_published_total{provider="default"} 3',
    'millrace_events_delivered_total{provider="default",type="shop"} 2',
    'millrace_call_duration_seconds_count{type="stock",method="take"} 4',
    'millrace_call_failures_total{type="stock",method="take"} 3',
    'millrace_retries_total 2',
    'millrace_dead_letters_total{provider="default"} 1',
    'millrace_activations{type="stock"} 1',
    'millrace_partition_lag{provider="default",partition="0"} 0',
  ]) {
    expect(before).toContain(line);
  }
  expect(before.join('\n')).toMatch(/^millrace_commit_duration_seconds_count [1-9]/m);
  await Promise.all(Array.from({ length: 200 }, (_, key) => silo.stream(Orders, key).next('tea')));
  await silo.drain();
  expect(await lines()).toHaveLength(before.length);
});

test('metrics that are closed leave a shared registry as it was', async () => {
  const { silo } = await serve();
  const registry = new Registry();
  const metrics = startMetrics(silo, { registry });
  expect(await registry.metrics()).toContain('millrace_store_up 1');
  metrics.close();
  expect(registry.getMetricsAsArray()).toEqual([]);
});

test('health and metrics can be disposed of', async () => {
  const { silo } = await serve();
  const registry = new Registry();
  startMetrics(silo, { registry })[Symbol.dispose]();
  expect(registry.getMetricsAsArray()).toEqual([]);
  const health = startHealth(silo);
  const close = vi.spyOn(health, 'close');
  health[Symbol.dispose]();
  expect(close).toHaveBeenCalledOnce();
});

test("a wrong silo or option is refused by name, and Fastify's own options are not", async () => {
  const { silo } = await serve();
  async function register(options) {
    const app = Fastify();
    onTestFinished(() => app.close());
    await app.register(probes, options);
  }
  expect(() => startHealth({ limits: {} })).toThrow("startHealth's silo must be a silo");
  expect(() => startMetrics()).toThrow("startMetrics's silo must be a silo");
  await expect(register({})).rejects.toThrow('probes options.silo must be a silo');
  await expect(register({ silo, metrics: true })).rejects.toThrow('probes options.metrics must be');
  await expect(register({ silo, metric: false })).rejects.toThrow('no option "metric"');
  await register({ silo, metrics: false, prefix: '/probes', logLevel: 'warn' });
});
