import { MillraceError, messageOf, quote } from '../errors.ts';
import type { Activation } from '../grains/activation.ts';
import type { Catalog } from '../grains/catalog.ts';
import { onBehalfOf, type Parent, Wait } from '../grains/cycles.ts';
import { leftOver } from '../grains/failed-turns.ts';
import { unknownType } from '../grains/grain-type.ts';
import type { GrainHost } from '../grains/host.ts';
import { Moved } from '../grains/moved.ts';
import type { RemoteGrains } from '../grains/router.ts';
import { suggest } from '../options.ts';
import type { Logger } from '../ports/logger.ts';
import type { Monitors } from '../ports/monitor.ts';
import { decodeValue, encodeValue } from '../values/codec.ts';
import type { GrainAddress, ValueContext } from '../values/context.ts';
import { copyValue } from '../values/copy.ts';
import { extendContext } from '../values/request-context.ts';
import { deferred, ignore } from '../waiting.ts';
import { CallTurn } from './call-turn.ts';
import type { CallbackRouter } from './callback-router.ts';
import { CALLBACK_TYPE } from './callbacks.ts';
import type { CallChain } from './chain.ts';
import type { CallableType, Method } from './method.ts';
import type { EncodedCall } from './outgoing.ts';
import { type CallOptions, type CallTerms, callOptions, isPlainCall, placeCall } from './outgoing.ts';
import type { Caller } from './reference.ts';
import { answerHoldup, HOLDUP, RemoteHoldup } from './remote-holdup.ts';
import { NEXT, RETURN } from './streaming.ts';

export interface DispatcherParts {
  readonly catalog: Catalog;
  /** Missing for a silo that runs alone. */
  readonly remote: RemoteGrains | undefined;
  readonly callbacks: CallbackRouter;
  /** Stands for all code outside grains. */
  readonly outside: ValueContext;
  /** The silo's own interceptors of outgoing calls. */
  readonly outgoing: CallChain;
  readonly monitors: Monitors;
  readonly logger: Logger;
}

/** Turns calls into work for grains, here or on other silos. */
export class Dispatcher {
  readonly #parts: DispatcherParts;
  readonly #types = new Map<string, CallableType>();

  constructor(parts: DispatcherParts) {
    this.#parts = parts;
  }

  add(callable: CallableType): void {
    this.#types.set(callable.type.name, callable);
  }

  /** The caller behind a reference that reached a grain in an argument, a state or an event. */
  callerFor(host: GrainHost): Caller {
    return {
      classes: host.classes,
      reference: (type, key) => host.reference(type, key),
      call: (grain, method, args, options) => this.fromGrain(host, grain, method, args, options),
    };
  }

  /** A call from code outside any grain. */
  fromOutside(
    grain: GrainAddress,
    method: string,
    args: unknown[],
    options: CallOptions | undefined,
  ): Promise<unknown> {
    const { outside, outgoing: chain } = this.#parts;
    if (isPlainCall(args, options, chain, undefined))
      return this.#send(grain, method, args, outside, undefined, undefined);
    return placeCall(
      { values: outside, chain, from: undefined, inherited: undefined },
      grain,
      method,
      args,
      options,
      (plain, terms, signal) => this.#send(grain, method, plain, outside, undefined, undefined, terms, signal),
    );
  }

  /** `from` is the activation that made the reference, if one did. */
  fromGrain(
    host: GrainHost,
    grain: GrainAddress,
    method: string,
    args: unknown[],
    options: CallOptions | undefined,
    from?: Activation,
  ): Promise<unknown> {
    // Closing a stream of results is all that is left for a failed turn's code to do.
    if (host.isLeftOver(from) && !method.endsWith(RETURN)) return this.#refuse(host, method);
    const turn = host.current;
    const chain = this.#types.get(host.type.name)?.outgoing ?? this.#parts.outgoing;
    const inherited = turn?.context;
    return onBehalfOf(turn, (parent) =>
      isPlainCall(args, options, chain, inherited)
        ? this.#send(grain, method, args, host, host.address, parent)
        : placeCall(
            { values: host, chain, from: host.address, inherited },
            grain,
            method,
            args,
            options,
            (plain, terms, signal) => this.#send(grain, method, plain, host, host.address, parent, terms, signal),
          ),
    );
  }

  /** A call from another process, whose result goes back encoded. */
  fromWire(
    grain: GrainAddress,
    [method, args, terms, name]: EncodedCall,
    parent: Parent | undefined,
    signal: AbortSignal | undefined,
  ): Promise<unknown> {
    if (method === HOLDUP)
      return answerHoldup(
        this.#parts.catalog.typeNamed(grain.type)?.hosts.get(grain.key),
        parent,
        terms && checked(terms),
      );
    const from = name && { type: String(name[0]), key: String(name[1]) };
    return this.#enqueue(grain, method, args, undefined, from, parent, terms && checked(terms), signal);
  }

  /** It is logged as well, since nobody may be waiting for the call, and that is no reason to end the process. */
  #refuse({ label }: GrainHost, method: string): Promise<never> {
    const refusal = Promise.reject(leftOver(label));
    refusal.catch(() =>
      this.#parts.logger.warn({ grain: label, method }, 'A call by code of a failed turn was not sent.'),
    );
    return refusal;
  }

  #send(
    grain: GrainAddress,
    method: string,
    args: unknown[],
    caller: ValueContext,
    from: GrainAddress | undefined,
    parent: Parent | undefined,
    terms?: CallTerms,
    signal?: AbortSignal,
  ): Promise<unknown> {
    const { remote } = this.#parts;
    return grain.type !== CALLBACK_TYPE && (remote === undefined || remote.isHere(grain))
      ? this.#enqueue(grain, method, args, caller, from, parent, terms, signal)
      : this.#sendEncoded(grain, method, args, caller, from, parent, terms, signal);
  }

  async #sendEncoded(
    grain: GrainAddress,
    method: string,
    args: unknown[],
    caller: ValueContext,
    from: GrainAddress | undefined,
    parent: Parent | undefined,
    terms: CallTerms | undefined,
    signal: AbortSignal | undefined,
  ): Promise<unknown> {
    const { remote, callbacks } = this.#parts;
    const payload: EncodedCall = [method, encodeValue(args, caller.classes, 'arguments'), terms];
    if (from !== undefined) payload[3] = [from.type, from.key];
    if (parent instanceof Wait && remote !== undefined && grain.type !== CALLBACK_TYPE && !terms?.oneWay)
      parent.remote = new RemoteHoldup(grain, (call) =>
        remote.send(grain, { operation: 'call', payload: call, parent }),
      );
    const reply =
      grain.type === CALLBACK_TYPE
        ? callbacks.call(grain.key, payload, signal)
        : remote?.send(grain, { operation: 'call', payload, parent, signal });
    return decodeValue((await reply) as Uint8Array, caller);
  }

  #enqueue(
    grain: GrainAddress,
    name: string,
    args: unknown[] | Uint8Array,
    caller: ValueContext | undefined,
    from: GrainAddress | undefined,
    parent: Parent | undefined,
    terms: CallTerms | undefined,
    signal: AbortSignal | undefined,
  ): Promise<unknown> {
    const { promise, resolve, reject } = deferred<unknown>();
    let host: GrainHost | undefined;
    try {
      const { catalog, monitors } = this.#parts;
      const callable = this.#types.get(grain.type);
      if (callable === undefined) throw unknownType(grain.type);
      const { type, methods, incoming } = callable;
      const method = methods.get(name) ?? refuseMethod(callable, name);
      if (monitors.current !== undefined && !method.step) this.#measure(grain, name, promise);
      if (terms?.oneWay && methods.has(name + NEXT))
        throw new MillraceError('NOT_SUPPORTED', `${type.name}.${name} streams its results, so it cannot be one-way.`);
      host = catalog.hostOf(type, grain.key);
      let own = args as unknown[];
      if (caller === undefined) own = decodeArguments(args as Uint8Array, host, terms);
      else if (!method.immutable) own = copyValue(own, host, 'arguments');
      const oneWay = method.oneWay || terms?.oneWay === true;
      const turn = oneWay
        ? this.#oneWayTurn(host, method, incoming, own, from, terms, signal)
        : new CallTurn(method, incoming, own, caller, resolve, reject);
      turn.from = from;
      turn.parent = oneWay ? undefined : parent;
      turn.timeoutMs = terms?.timeoutMs ?? method.timeoutMs;
      if (terms !== undefined) Object.assign(turn, { context: terms.context, signalAt: terms.signalAt, signal });
      method.arrive?.(host, own);
      const refusal = host.refusalOf(turn);
      if (refusal !== undefined) throw refusal;
      host.enqueue(turn);
      if (oneWay) resolve(caller === undefined ? encodeValue(undefined, host.classes, 'result') : undefined);
    } catch (error) {
      host?.resume();
      reject(error);
    }
    return promise;
  }

  /** Only a method that exists is reported, so that a monitor's labels are bounded by the program. */
  #measure(grain: GrainAddress, name: string, reply: Promise<unknown>): void {
    const { monitors } = this.#parts;
    const began = performance.now();
    const report = (failed: boolean): void => monitors.current?.called(grain, name, performance.now() - began, failed);
    reply.then(
      () => report(false),
      (error: unknown) => error instanceof Moved || report(true),
    );
  }

  /** Nobody waits for it, so this silo has to send it on if its grain turns out to be elsewhere. */
  #oneWayTurn(
    host: GrainHost,
    method: Method,
    chain: CallChain,
    args: unknown[],
    from: GrainAddress | undefined,
    terms: CallTerms | undefined,
    signal: AbortSignal | undefined,
  ): CallTurn {
    const { logger, outside, remote } = this.#parts;
    const report = (error: unknown): void =>
      logger.warn({ grain: host.label, method: method.name, error: messageOf(error) }, 'A one-way call failed.');
    return new CallTurn(method, chain, args, outside, ignore, (error) => {
      if (!(error instanceof Moved)) return report(error);
      remote?.moved(host.address, error);
      this.#send(host.address, method.name, args, outside, from, undefined, terms, signal).catch(report);
    });
  }
}

function refuseMethod({ type, methods }: CallableType, name: string): never {
  const callable = [...methods].flatMap(([other, { step }]) => (step ? [] : other));
  const message = `${type.name} has no callable method ${quote(name)}. ${suggest(name, callable)}`;
  throw new MillraceError('UNKNOWN_METHOD', message);
}

function decodeArguments(args: Uint8Array, host: GrainHost, terms: CallTerms | undefined): unknown[] {
  const own = decodeValue(args, host);
  if (Array.isArray(own) && (terms?.signalAt ?? []).every((index) => index in own)) return own;
  throw new MillraceError('INVALID_ARGUMENT', "A call's arguments are not a list.");
}

function checked({ signalAt, timeoutMs, oneWay, context }: CallTerms): CallTerms {
  callOptions({ timeoutMs, oneWay }, "The call's options");
  return {
    signalAt: signalAt?.map((index) => Number(index) >>> 0),
    timeoutMs,
    oneWay,
    context: extendContext(undefined, context),
  };
}
