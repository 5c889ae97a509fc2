// W3C trace context in a request context. OpenTelemetry's own propagator is part of its SDK, which is the user's to choose.
import { createTraceState, isSpanContextValid, type SpanContext } from '@opentelemetry/api';
import type { RequestContext } from 'millrace';

const TRACEPARENT = /^(?!ff)[0-9a-f]{2}-([0-9a-f]{32})-([0-9a-f]{16})-([0-9a-f]{2})(?:-|$)/;
/** The silo refuses a larger context. */
const MAX_CONTEXT_CHARACTERS = 4096;

/** The span that a context came from. A garbled one counts as none. */
export function spanIn(context: RequestContext | undefined): SpanContext | undefined {
  const [, traceId = '', spanId = '', flags = ''] = TRACEPARENT.exec(context?.traceparent ?? '') ?? [];
  const span = { traceId, spanId, traceFlags: Number.parseInt(flags, 16), isRemote: true };
  if (!isSpanContextValid(span)) return undefined;
  return context?.tracestate === undefined ? span : { ...span, traceState: createTraceState(context.tracestate) };
}

/** The context with this span in it. One that is too full stays as it is: a trace is not worth failing a call for. */
export function withSpan(context: RequestContext, span: SpanContext): RequestContext {
  if (!isSpanContextValid(span)) return context;
  const { tracestate: _, ...others } = context;
  const tracestate = span.traceState?.serialize();
  const traceparent = `00-${span.traceId}-${span.spanId}-${span.traceFlags.toString(16).padStart(2, '0')}`;
  const extended = { ...others, traceparent, ...(tracestate ? { tracestate } : {}) };
  return JSON.stringify(extended).length > MAX_CONTEXT_CHARACTERS ? context : extended;
}
