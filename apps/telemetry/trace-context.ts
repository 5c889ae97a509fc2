// Traces in a request context. The registered propagator reads and writes them. W3C's form is also understood without
// one, since the gateway and other programs' records bring it whichever propagator the SDK has, if it has any.
import {
  type Context,
  createTraceState,
  isSpanContextValid,
  propagation,
  type SpanContext,
  trace,
} from '@opentelemetry/api';
import type { RequestContext } from 'millrace';

const TRACEPARENT = /^(?!ff)[0-9a-f]{2}-([0-9a-f]{32})-([0-9a-f]{16})-([0-9a-f]{2})(?:-|$)/;
/** The silo refuses a larger context. */
const MAX_CONTEXT_CHARACTERS = 4096;

/** A request context, or a request's headers. */
type Carrier = Readonly<Record<string, unknown>>;

export const fits = (context: RequestContext): boolean => JSON.stringify(context).length <= MAX_CONTEXT_CHARACTERS;

function fromW3c({ traceparent, tracestate }: Carrier): SpanContext | undefined {
  if (typeof traceparent !== 'string') return undefined;
  const [, traceId = '', spanId = '', flags = ''] = TRACEPARENT.exec(traceparent) ?? [];
  const span = { traceId, spanId, traceFlags: Number.parseInt(flags, 16), isRemote: true };
  if (!isSpanContextValid(span)) return undefined;
  return typeof tracestate === 'string' ? { ...span, traceState: createTraceState(tracestate) } : span;
}

export function toW3c({ traceId, spanId, traceFlags, traceState }: SpanContext): RequestContext {
  const traceparent = `00-${traceId}-${spanId}-${traceFlags.toString(16).padStart(2, '0')}`;
  const tracestate = traceState?.serialize();
  return tracestate ? { traceparent, tracestate } : { traceparent };
}

/** `base`, with the span and the baggage that the carrier holds. A garbled span counts as none. */
export function extract(base: Context, carrier: Carrier | undefined): Context {
  if (carrier === undefined) return base;
  const extracted = propagation.extract(base, carrier);
  const span = trace.getSpan(extracted) === trace.getSpan(base) ? fromW3c(carrier) : undefined;
  return span === undefined ? extracted : trace.setSpanContext(extracted, span);
}

/** The context with `traced` in it. Baggage that does not fit is left out, and then the span: neither fails a call. */
export function inject(context: RequestContext, traced: Context): RequestContext {
  const span = trace.getSpanContext(traced);
  if (span === undefined || !isSpanContextValid(span)) return context;
  const { traceparent: _parent, tracestate: _state, ...others } = context;
  const carrying = (source: Context): RequestContext => {
    const fields = {};
    propagation.inject(source, fields);
    const hasSpan = Object.keys(fields).some((name) => name !== 'baggage');
    return { ...others, ...fields, ...(hasSpan ? {} : toW3c(span)) };
  };
  const whole = carrying(traced);
  if (fits(whole)) return whole;
  const lean = carrying(propagation.deleteBaggage(traced));
  return fits(lean) ? lean : context;
}
