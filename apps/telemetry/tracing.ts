import {
  type Attributes,
  type Context,
  context as contexts,
  createContextKey,
  ROOT_CONTEXT,
  type Span,
  SpanKind,
  SpanStatusCode,
  type Tracer,
  trace,
} from '@opentelemetry/api';
import { type CallInfo, type GrainAddress, type Interceptors, MillraceError } from 'millrace';
import { checkOptions, having, messageOf } from './options.ts';
import { extract, inject } from './trace-context.ts';

/** Options of `tracing`. */
export interface TracingOptions {
  /** By default, the tracer named `millrace` of the provider that is registered with OpenTelemetry. */
  readonly tracer?: Tracer | undefined;
}

/** The turn that an OpenTelemetry context was made for. */
interface TracedTurn {
  readonly grain: GrainAddress;
  running: boolean;
}

const TURN = createContextKey('millrace turn');

/**
 * What a call or a publish is part of. A timer or an activation runs in the async context of whoever happened to wake
 * the scheduler, so inside a grain the active span is believed only if it belongs to a turn that this grain is running.
 */
function parentOf({ from, context }: Pick<CallInfo, 'from' | 'context'>): Context {
  const active = contexts.active();
  if (from === undefined) return extract(active, context);
  const turn = active.getValue(TURN) as TracedTurn | undefined;
  const isOwn = turn?.running && turn.grain.type === from.type && turn.grain.key === from.key;
  return isOwn ? active : extract(ROOT_CONTEXT, context);
}

/** The conventions ask for a name with few values. */
function typeOf(error: unknown): string {
  if (error instanceof MillraceError) return error.code;
  return error instanceof Error ? String(error.name) : '_OTHER';
}

async function ending(span: Span, work: () => Promise<unknown>): Promise<unknown> {
  try {
    return await work();
  } catch (error) {
    if (error instanceof Error) span.recordException(error);
    span.setAttribute('error.type', typeOf(error));
    span.setStatus({ code: SpanStatusCode.ERROR, message: error instanceof Error ? messageOf(error) : 'It threw.' });
    throw error;
  } finally {
    span.end();
  }
}

function asTurn(span: Span, parent: Context, grain: GrainAddress, next: () => Promise<unknown>): Promise<unknown> {
  const turn: TracedTurn = { grain, running: true };
  const inside = trace.setSpan(parent, span).setValue(TURN, turn);
  return ending(span, () => contexts.with(inside, next)).finally(() => {
    turn.running = false;
  });
}

const ofGrain = ({ type, key }: GrainAddress): Attributes => ({
  'millrace.grain.type': type,
  'millrace.grain.key': key,
});

const ofCall = ({ grain, method }: CallInfo): Attributes => ({
  'rpc.system': 'millrace',
  'rpc.service': grain.type,
  'rpc.method': method,
  ...ofGrain(grain),
});

const ofEvents = (
  name: string,
  type: string,
  stream: { namespace: string; key: string } | undefined,
  count: number,
): Attributes => ({
  'messaging.system': 'millrace',
  'messaging.operation.name': name,
  'messaging.operation.type': type,
  'messaging.destination.name': stream?.namespace,
  ...(count > 1 && { 'messaging.batch.message_count': count }),
  'millrace.stream.key': stream?.key,
});

/** Interceptors for `startSilo` that make an OpenTelemetry span of each publish, delivery and call, joined into traces. */
export function tracing(options: TracingOptions = {}): Required<Interceptors> {
  checkOptions('tracing options', options, { tracer: having('an OpenTelemetry tracer', 'startSpan') });
  const tracer = options.tracer ?? trace.getTracer('millrace');
  return {
    publish: [
      (info, next) => {
        const attributes = {
          ...ofEvents('publish', 'send', info.stream, info.items.length),
          'millrace.provider': info.stream.provider,
        };
        const name = `publish ${info.stream.namespace}`;
        const parent = parentOf(info);
        const span = tracer.startSpan(name, { kind: SpanKind.PRODUCER, attributes }, parent);
        info.context = inject(info.context, trace.setSpan(parent, span));
        return ending(span, async () => {
          const result = await next();
          if (typeof result === 'string') span.setAttribute('messaging.message.id', result);
          return result;
        });
      },
    ],
    delivery: [
      ({ grain, events }, next) => {
        // The events of one batch share a context.
        const [first] = events;
        const attributes = {
          ...ofEvents('process', 'process', first?.stream, events.length),
          ...(events.length === 1 && { 'messaging.message.id': first?.token }),
          'messaging.consumer.group.name': grain.type,
          'messaging.destination.subscription.name': first?.subscription,
          ...ofGrain(grain),
          'millrace.attempt': first?.attempt,
        };
        const parent = extract(ROOT_CONTEXT, first?.context);
        const creation = trace.getSpanContext(parent);
        const links = creation === undefined ? [] : [{ context: creation }];
        const name = `process ${first?.stream.namespace}`;
        return asTurn(
          tracer.startSpan(name, { kind: SpanKind.CONSUMER, attributes, links }, parent),
          parent,
          grain,
          next,
        );
      },
    ],
    outgoing: [
      (info, next) => {
        const name = `${info.grain.type}/${info.method}`;
        const parent = parentOf(info);
        const span = tracer.startSpan(name, { kind: SpanKind.CLIENT, attributes: ofCall(info) }, parent);
        info.context = inject(info.context, trace.setSpan(parent, span));
        return ending(span, next);
      },
    ],
    incoming: [
      (info, next) => {
        const name = `${info.grain.type}/${info.method}`;
        const parent = extract(ROOT_CONTEXT, info.context);
        const span = tracer.startSpan(name, { kind: SpanKind.SERVER, attributes: ofCall(info) }, parent);
        info.context = inject(info.context, trace.setSpan(parent, span));
        return asTurn(span, parent, info.grain, next);
      },
    ],
  };
}
