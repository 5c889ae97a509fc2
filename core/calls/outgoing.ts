// The caller's side of a call, which is the same in a silo and in a client.

import { setMaxListeners } from 'node:events';
import { abortSignal, bound, flag, type Rule, shape } from '../options.ts';
import type { GrainAddress, ValueContext } from '../values/context.ts';
import { copyValue } from '../values/copy.ts';
import { contextRule, extendContext, NO_CONTEXT, type RequestContext } from '../values/request-context.ts';
import { abortable } from '../waiting.ts';
import type { CallChain, CallInfo } from './chain.ts';
import { runChain } from './chain.ts';
import { isStep } from './streaming.ts';

/** What a caller can choose for the calls that it makes through one reference. */
export interface CallOptions {
  /** Releases the caller, and keeps a call that has not started from running. To tell the method too, pass it as an argument. */
  readonly signal?: AbortSignal | undefined;
  /** Replaces the method's own. `Infinity` switches it off. */
  readonly timeoutMs?: number | undefined;
  /** The call resolves, with no result, once it is in the grain's mailbox. Its error goes to that silo's logger. */
  readonly oneWay?: boolean | undefined;
  /** Added to the context that the call inherits. */
  readonly context?: RequestContext | undefined;
}

export const callOptions: Rule = shape({ signal: abortSignal, timeoutMs: bound, oneWay: flag, context: contextRule });

/** All that goes with a call beside its arguments and its signal, as plain data. */
export interface CallTerms {
  /** The arguments that were signals. The callee puts one of its own there. */
  readonly signalAt?: readonly number[] | undefined;
  readonly timeoutMs?: number | undefined;
  readonly oneWay?: boolean | undefined;
  readonly context?: RequestContext | undefined;
}

/** Where a call comes from. */
export interface CallSource {
  readonly values: ValueContext;
  readonly chain: CallChain;
  readonly from: GrainAddress | undefined;
  readonly inherited: RequestContext | undefined;
}

export type SendCall = (args: unknown[], terms: CallTerms, signal: AbortSignal | undefined) => Promise<unknown>;

const isSignal = (arg: unknown): arg is AbortSignal => typeof arg === 'object' && arg instanceof AbortSignal;

/** Most calls have no options, context, interceptors or signal, and go straight to the mailbox. */
export function isPlainCall(
  args: readonly unknown[],
  options: CallOptions | undefined,
  chain: CallChain,
  inherited: unknown,
): boolean {
  return options === undefined && inherited === undefined && chain.length === 0 && !args.some(isSignal);
}

/** Runs the outgoing interceptors, takes the signals out of the arguments, and releases the caller when one aborts. */
export async function placeCall(
  source: CallSource,
  grain: GrainAddress,
  method: string,
  args: unknown[],
  options: CallOptions = {},
  send: SendCall,
): Promise<unknown> {
  const { timeoutMs, oneWay } = options;
  const dispatch = (given: unknown[], context: RequestContext | undefined): Promise<unknown> => {
    const signalAt = given.flatMap((arg, index) => (isSignal(arg) ? index : []));
    const signal = signalOf(given, options);
    const plain = signalAt.length === 0 ? given : given.map((arg) => (isSignal(arg) ? undefined : arg));
    return abortable(signal, () =>
      send(plain, { signalAt: signalAt.length === 0 ? undefined : signalAt, timeoutMs, oneWay, context }, signal),
    );
  };
  const context = extendContext(source.inherited, options.context);
  if (source.chain.length === 0 || isStep(method)) return dispatch(args, context);

  // An interceptor may wait before it lets the call through, while the caller goes on to change its arguments.
  const own = args.map((arg) => (isSignal(arg) ? arg : copyValue(arg, source.values, 'argument')));
  const call: CallInfo = { grain: { ...grain }, method, from: source.from, args: own, context: context ?? NO_CONTEXT };
  return runChain(source.chain, call, () => dispatch(call.args, extendContext(undefined, call.context)));
}

/** Node holds a joined signal's sources weakly, and one from `AbortSignal.timeout` that is collected never aborts. */
const sources = new WeakMap<AbortSignal, AbortSignal[]>();

/** One signal for all that a call was given. */
export function signalOf(args: readonly unknown[], options: CallOptions | undefined): AbortSignal | undefined {
  const signals = [...args, options?.signal].filter(isSignal);
  const signal = signals.length > 1 ? AbortSignal.any(signals) : signals[0];
  if (signal === undefined) return undefined;
  if (signals.length > 1) sources.set(signal, signals);
  // Each open call listens until it ends. Node would take more than ten for a leak, and print a warning.
  setMaxListeners(0, signal);
  return signal;
}

/** A call in the form in which it goes between processes. A silo passes on no `from` that a client sends. */
export type EncodedCall = [method: string, args: Uint8Array, terms: CallTerms | undefined, from?: GrainName];

type GrainName = [type: string, key: string];
