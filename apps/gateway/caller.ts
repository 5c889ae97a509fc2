import type { IncomingHttpHeaders } from 'node:http';
import { ROOT_CONTEXT, trace } from '@opentelemetry/api';
import type { RequestContext } from 'millrace';
import { extract, fits, toW3c } from '../telemetry/trace-context.ts';
import { hasFields } from './checks.ts';

/** An answer of the `authorize` hook that lets a request in, and says who made it. */
export interface Admission {
  /** Any other object refuses the request. */
  readonly allow: true;
  /** Replaces the listed token's name. Grains see it as `context.caller`, and it owns idempotency keys and cached answers. */
  readonly caller?: string | undefined;
  /** Added to the request context of the call or the publish. It cannot hold `caller`. */
  readonly context?: RequestContext | undefined;
}

/** Who made a request. */
export interface Caller {
  readonly name: string | undefined;
  /** For one that a hook let in with no name: its Authorization header, or empty text. */
  readonly credentials: string | undefined;
  /** Its name and what the hook added. Nothing in it is taken from the request. */
  readonly context: RequestContext | undefined;
}

export const isAdmission = (answer: unknown): answer is Admission =>
  (answer as Partial<Admission> | null | undefined)?.allow === true;

/** A bad admission is the server's fault, so it is a plain error: the caller gets a 500, and the log the reason. */
function insist(condition: boolean, expected: string): void {
  if (!condition) throw new TypeError(`What authorize returns must have ${expected}.`);
}

/** `admission` is missing if there is no hook. */
export function callerFrom(
  headers: IncomingHttpHeaders,
  listed: string | undefined,
  admission: Admission | undefined,
): Caller {
  if (admission === undefined)
    return { name: listed, credentials: undefined, context: listed === undefined ? undefined : { caller: listed } };
  const { caller, context: added = {} } = admission;
  insist(caller === undefined || (typeof caller === 'string' && caller !== ''), 'text that is not empty as its caller');
  insist(
    hasFields(added) && Object.values(added).every((value) => typeof value === 'string'),
    'an object of strings as its context',
  );
  insist(!Object.hasOwn(added, 'caller'), 'its caller beside its context, and not in it');
  const name = caller ?? listed;
  const context = name === undefined ? added : { ...added, caller: name };
  insist(fits(context), 'at most 4096 characters of caller and context, as JSON');
  return {
    name,
    credentials: name === undefined ? (headers.authorization ?? '') : undefined,
    context: Object.keys(context).length === 0 ? undefined : context,
  };
}

/** The context of a request's call or publish. Of what the caller sends, only the trace gets in, and no baggage. */
export function contextOf({ context }: Caller, headers: IncomingHttpHeaders): RequestContext | undefined {
  const sent = trace.getSpanContext(extract(ROOT_CONTEXT, headers));
  if (sent === undefined) return context;
  // A server that is instrumented has made a span for the request, which comes between.
  const active = trace.getActiveSpan()?.spanContext();
  const traced = { ...toW3c(active?.traceId === sent.traceId ? active : sent), ...context };
  return fits(traced) ? traced : context;
}
