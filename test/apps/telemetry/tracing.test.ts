import { SpanStatusCode, trace } from '@opentelemetry/api';
import { Grain, memoryStore, startSilo, withCallOptions } from 'millrace';
import { createLogger, tracing } from 'millrace/telemetry';
import { expect, onTestFinished, test } from 'vitest';
import { recordingLogger, scratchDir } from '../../support/scratch.ts';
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
