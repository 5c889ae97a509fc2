import { context, propagation, trace } from '@opentelemetry/api';
import { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-node';
import { defineStream, Grain } from 'millrace';
import { onTestFinished } from 'vitest';

export const Orders = defineStream('orders');
export const Receipts = defineStream('receipts');

export class Stock extends Grain {
  static type = 'stock';
  take(order) {
    if (order === 'bad') throw new Error('Out of stock.');
  }
}

export class Shop extends Grain {
  static type = 'shop';
  static implicit = [Orders, Receipts];
  onActivate() {
    this.observe(Orders, async (order) => {
      await this.grain(Stock, 'main').take(order);
      this.stream(Receipts, this.key).next(order);
    });
    this.observe(Receipts, () => {});
  }
}

/** Registers OpenTelemetry's SDK for one test. `paths` gives each finished span with its ancestors, root first. */
export function recordSpans({ propagator, ...options } = {}) {
  const exporter = new InMemorySpanExporter();
  new NodeTracerProvider({ ...options, spanProcessors: [new SimpleSpanProcessor(exporter)] }).register({ propagator });
  onTestFinished(() => {
    trace.disable();
    context.disable();
    propagation.disable();
  });
  const spans = () => exporter.getFinishedSpans();
  const pathOf = (span) => {
    const parent = spans().find((each) => each.spanContext().spanId === span.parentSpanContext?.spanId);
    return parent ? `${pathOf(parent)} > ${span.name}` : span.name;
  };
  const traceIds = () => new Set(spans().map((span) => span.spanContext().traceId));
  return { spans, traceIds, paths: () => spans().map(pathOf).sort() };
}

export const ORDER_PATHS = [
  'publish orders',
  'publish orders > process orders',
  'publish orders > process orders > publish receipts',
  'publish orders > process orders > publish receipts > process receipts',
  'publish orders > process orders > stock/take',
  'publish orders > process orders > stock/take > stock/take',
];
