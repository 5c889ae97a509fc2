import { context, propagation, SpanStatusCode, trace } from '@opentelemetry/api';
import { Grain, memoryStore, startSilo, withCallOptions } from 'millrace';
import { createLogger, tracing } from 'millrace/telemetry';
import { expect, onTestFinished, test } from 'vitest';
import { recordingLogger, scratchDir } from '../../support/scratch.ts';
import { serve } from '../gateway/support.ts';
import { ORDER_PATHS, Orders, recordSpans, Shop, Stock } from './traced.ts';

async function start(options = {}) {
  const base = { grains: [Shop, Stock], interceptors: tracing(), logger: recordingLogger() };
  const silo = await startSilo({ ...base, ...(options.dataDir ? {} : { store: memoryStore() }), ...options });
  onTestFinished(() => silo.stop());
  return silo;
}

const TRACE = '0af7651916cd43dd8448eb211c80319c';

test('one trace follows an event through the log and a restart, to its handler, calls and publishes', async () => {
  const { paths, traceIds } = recordSpans();
  const dataDir = scratchDir();
  const publisher = await start({ dataDir, grains: [] });
  await publisher.stream(Orders, 'a').next('tea');
  await publisher.stop();
  await (await start({ dataDir })).drain();
  expect(paths()).toEqual(ORDER_PATHS);
  expect(traceIds().size).toBe(1);
});

test('events that are handled side by side keep to their own traces', async () => {
  const { paths, traceIds } = recordSpans();
  const silo = await start();
  await Promise.all(['a', 'a', 'b', 'c'].map((key) => silo.stream(Orders, key).next('tea')));
  await silo.drain();
  expect(paths()).toEqual(ORDER_PATHS.flatMap((path) => [path, path, path, path]));
  expect(traceIds().size).toBe(4);
});

test("a publish joins the caller's span, and each failed attempt is a span with the error", async () => {
  const { spans, traceIds } = recordSpans();
  const silo = await start({ retry: { attempts: 2, delayMs: 0 } });
  await trace.getTracer('test').startActiveSpan('request', async (span) => {
    await silo.stream(Orders, 'a').next('bad');
    span.end();
  });
  await silo.drain();
  const attempts = spans().filter(({ name }) => name === 'process orders');
  expect(attempts.map(({ status, attributes }) => [attributes['millrace.attempt'], status])).toEqual(
    [1, 2].map((attempt) => [attempt, { code: SpanStatusCode.ERROR, message: 'Out of stock.' }]),
  );
  expect(traceIds().size).toBe(1);
});

test('a traceparent in the context is continued with its state, obeyed when unsampled, and ignored when garbled', async () => {
  const { spans, traceIds } = recordSpans();
  const silo = await start();
  const publish = (traceparent) =>
    silo.stream(Orders, 'a').next('tea', { context: { traceparent, tracestate: 'a=b' } });
  await publish(`00-${TRACE}-b7ad6b7169203331-00`);
  await silo.drain();
  expect(spans()).toEqual([]);
  await publish(`00-${TRACE}-b7ad6b7169203331-01`);
  await silo.drain();
  expect([...traceIds()]).toEqual([TRACE]);
  expect(spans().map((span) => span.spanContext().traceState.get('a'))).toEqual(ORDER_PATHS.map(() => 'b'));
  await publish('nonsense');
  await silo.drain();
  expect(traceIds().size).toBe(2);
});

test('spans have the attributes of the messaging conventions', async () => {
  const { spans } = recordSpans();
  const silo = await start({ retry: { attempts: 1 } });
  const token = await silo.stream(Orders, 'a').next('bad');
  await silo.drain();
  const [publish, process] = ['publish orders', 'process orders'].map((name) => spans().find((s) => s.name === name));
  const both = { 'messaging.destination.name': 'orders', 'messaging.message.id': token };
  expect(publish.attributes).toMatchObject({
    ...both,
    'messaging.operation.name': 'publish',
    'messaging.operation.type': 'send',
  });
  expect(process.attributes).toMatchObject({
    ...both,
    'messaging.operation.name': 'process',
    'messaging.operation.type': 'process',
    'messaging.consumer.group.name': 'shop',
    'error.type': 'Error',
  });
  expect(process.links.map((link) => link.context.spanId)).toEqual([publish.spanContext().spanId]);
  await silo.stream(Orders, 'a').nextBatch(['tea', 'tea']);
  const publishes = spans().filter(({ name }) => name === 'publish orders');
  expect(publishes.map(({ attributes }) => attributes['messaging.batch.message_count'])).toEqual([undefined, 2]);
});

test("the SDK's propagator carries the trace, and a traceparent is continued all the same", async () => {
  const propagator = {
    fields: () => ['own'],
    inject: (from, carrier) => Object.assign(carrier, { own: JSON.stringify(trace.getSpanContext(from)) }),
    extract: (base, { own }) => (own === undefined ? base : trace.setSpanContext(base, JSON.parse(own))),
  };
  const { paths, traceIds } = recordSpans({ propagator });
  const silo = await start();
  const fields = [];
  await silo.stream(Orders, 'a').subscribe((_, event) => fields.push(...Object.keys(event.context)));
  await silo.stream(Orders, 'a').next('tea', { context: { traceparent: `00-${TRACE}-b7ad6b7169203331-01` } });
  await silo.drain();
  expect([fields, paths(), [...traceIds()]]).toEqual([['own'], ORDER_PATHS, [TRACE]]);
});

test('baggage reaches a handler, and is left out if only the trace fits', async () => {
  const { traceIds } = recordSpans();
  const seen = [];
  class Porter extends Grain {
    static type = 'porter';
    static implicit = [Orders];
    onActivate() {
      this.observe(Orders, () => seen.push(propagation.getActiveBaggage()?.getEntry('note').value));
    }
  }
  const silo = await start({ grains: [Porter] });
  for (const value of ['small', 'x'.repeat(4050)]) {
    const laden = propagation.setBaggage(context.active(), propagation.createBaggage({ note: { value } }));
    await context.with(laden, () => silo.stream(Orders, 'a').next('tea'));
  }
  await silo.drain();
  expect([seen, traceIds().size]).toEqual([['small', undefined], 2]);
});

test("a request to the gateway continues its caller's trace, which a page may send", async () => {
  const { traceIds } = recordSpans();
  const silo = await start();
  const { post, send } = await serve(silo, { grains: [{ grain: Stock, methods: ['take'] }] });
  const headers = { traceparent: `00-${TRACE}-b7ad6b7169203331-01` };
  await post('/streams/orders/a', { total: 1 }, headers);
  await post('/grains/stock/a/take', ['tea'], headers);
  await silo.drain();
  expect([...traceIds()]).toEqual([TRACE]);
  expect((await send('OPTIONS', '/streams/orders/a')).headers['access-control-allow-headers']).toMatch(/traceparent/);
});

test('a context with no room for the trace does not fail the call', async () => {
  recordSpans();
  const stock = withCallOptions((await start()).grain(Stock, 'a'), { context: { note: 'x'.repeat(4080) } });
  await expect(stock.take('tea')).resolves.toBeUndefined();
});

test("a timer's call is not counted to the trace that started the timer", async () => {
  const { paths } = recordSpans();
  class Waiter extends Grain {
    static type = 'waiter';
    begin() {
      this.runtime.setTimer(() => this.grain(Stock, 'main').take('tea'), { delayMs: 1 });
    }
  }
  await (await start({ grains: [Waiter, Stock] })).grain(Waiter, 'a').begin();
  await expect
    .poll(paths)
    .toEqual(['stock/take', 'stock/take > stock/take', 'waiter/begin', 'waiter/begin > waiter/begin']);
});

test('with no SDK, nothing is added to events', async () => {
  const silo = await start();
  const seen = [];
  await silo.stream(Orders, 'a').subscribe((_, event) => seen.push(event.context ?? {}));
  await silo.stream(Orders, 'a').next('tea');
  await expect.poll(() => seen).toEqual([{}]);
});

test('a log line is JSON with the ids of its trace, and without secrets', () => {
  recordSpans();
  const lines = [];
  const logger = createLogger({ destination: { write: (line) => lines.push(JSON.parse(line)) } });
  const { traceId } = trace.getTracer('test').startActiveSpan('request', (span) => {
    logger.debug('Too quiet.');
    logger.warn({ sasl: { password: 'hunter2' } }, 'two\nlines');
    return span.spanContext();
  });
  expect(lines).toMatchObject([
    { level: 'warn', msg: 'two\nlines', trace_id: traceId, sasl: { password: '[Redacted]' } },
  ]);
  expect(() => createLogger({ level: 'loud' })).toThrow(/level must be one of/);
});
