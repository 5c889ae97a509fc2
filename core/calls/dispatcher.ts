import { MillraceError, messageOf, quote } from '../errors.ts';
import { onBehalfOf, type Parent, Wait } from '../grains/cycles.ts';
import { type GrainType, unknownType } from '../grains/grain-type.ts';
import type { GrainHost } from '../grains/host.ts';
import { Moved } from '../grains/moved.ts';
import { suggest } from '../options.ts';
import type { Services } from '../silo/services.ts';
import { decodeValue, encodeValue } from '../values/codec.ts';
import type { GrainAddress, ValueContext } from '../values/context.ts';
import { copyValue } from '../values/copy.ts';
import { extendContext } from '../values/request-context.ts';
import { deferred, ignore } from '../waiting.ts';
import { CallTurn } from './call-turn.ts';
import { CALLBACK_TYPE } from './callbacks.ts';
import type { Method } from './method.ts';
import { type CallOptions, type CallTerms, callOptions, isPlainCall, placeCall } from './outgoing.ts';
import { answerHoldup, HOLDUP, RemoteHoldup } from './remote-holdup.ts';
import { NEXT } from './streaming.ts';

/** A call in the form in which it goes between processes. A silo passes on no `from` that a client sends. */
export type EncodedCall = [method: string, args: Uint8Array, terms: CallTerms | undefined, from?: GrainName];
type GrainName = [type: string, key: string];

/** Turns calls into work for grains, here or on other silos. */
export class Dispatcher {
  readonly #services: Services;

  constructor(services: Services) {
    this.#services = services;
  }

  /** A call from code outside any grain. */
  fromOutside(
    grain: GrainAddress,
    method: string,
    args: unknown[],
    options: CallOptions | undefined,
  ): Promise<unknown> {
    const { outside, settings } = this.#services;
    const chain = settings.chains.outgoing;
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

  fromGrain(
    host: GrainHost,
    grain: GrainAddress,
    method: string,
    args: unknown[],
    options: CallOptions | undefined,
  ): Promise<unknown> {
    const turn = host.current;
    const chain = host.type.chains.outgoing;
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
        this.#services.catalog.typeNamed(grain.type)?.hosts.get(grain.key),
        parent,
        terms && checked(terms),
      );
    const from = name && { type: String(name[0]), key: String(name[1]) };
    return this.#enqueue(grain, method, args, undefined, from, parent, terms && checked(terms), signal);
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
    const { cluster } = this.#services;
    return grain.type !== CALLBACK_TYPE && (cluster === undefined || cluster.isHere(grain))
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
    const { cluster, callbacks } = this.#services;
    const payload: EncodedCall = [method, encodeValue(args, caller.classes, 'arguments'), terms];
    if (from !== undefined) payload[3] = [from.type, from.key];
    if (parent instanceof Wait && cluster !== undefined && grain.type !== CALLBACK_TYPE && !terms?.oneWay)
      parent.remote = new RemoteHoldup(grain, (call) =>
        cluster.routes.send(grain, { operation: 'call', payload: call, parent }),
      );
    const reply =
      grain.type === CALLBACK_TYPE
        ? callbacks.call(grain.key, payload, signal)
        : cluster?.routes.send(grain, { operation: 'call', payload, parent, signal });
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
      const { catalog, classes, monitors } = this.#services;
      const type = catalog.typeNamed(grain.type);
      if (type === undefined) throw unknownType(grain.type);
      const method = type.methods.get(name) ?? refuseMethod(type, name);
      if (monitors.current !== undefined && !method.step) this.#measure(grain, name, promise);
      if (terms?.oneWay && type.methods.has(name + NEXT))
        throw new MillraceError('NOT_SUPPORTED', `${type.name}.${name} streams its results, so it cannot be one-way.`);
      host = catalog.hostOf(type, grain.key);
      let own = args as unknown[];
      if (caller === undefined) own = decodeArguments(args as Uint8Array, host, terms);
      else if (!method.immutable) own = copyValue(own, host, 'arguments');
      const oneWay = method.oneWay || terms?.oneWay === true;
      const turn = oneWay
        ? this.#oneWayTurn(host, method, own, from, terms, signal)
        : new CallTurn(method, own, caller, resolve, reject);
      turn.from = from;
      turn.parent = oneWay ? undefined : parent;
      turn.timeoutMs = terms?.timeoutMs ?? method.timeoutMs;
      if (terms !== undefined) Object.assign(turn, { context: terms.context, signalAt: terms.signalAt, signal });
      method.arrive?.(host, own);
      const refusal = host.refusalOf(turn);
      if (refusal !== undefined) throw refusal;
      host.enqueue(turn);
      if (oneWay) resolve(caller === undefined ? encodeValue(undefined, classes, 'result') : undefined);
    } catch (error) {
      host?.resume();
      reject(error);
    }
    return promise;
  }

  /** Only a method that exists is reported, so that a monitor's labels are bounded by the program. */
  #measure(grain: GrainAddress, name: string, reply: Promise<unknown>): void {
    const { monitors } = this.#services;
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
    args: unknown[],
    from: GrainAddress | undefined,
    terms: CallTerms | undefined,
    signal: AbortSignal | undefined,
  ): CallTurn {
    const { logger, outside, cluster } = this.#services;
    const report = (error: unknown): void =>
      logger.warn({ grain: host.label, method: method.name, error: messageOf(error) }, 'A one-way call failed.');
    return new CallTurn(method, args, outside, ignore, (error) => {
      if (!(error instanceof Moved)) return report(error);
      if (error.to !== undefined) cluster?.directory.remember(host.address, error.to);
      this.#send(host.address, method.name, args, outside, from, undefined, terms, signal).catch(report);
    });
  }
}

function refuseMethod(type: GrainType, name: string): never {
  const callable = [...type.methods].flatMap(([other, { step }]) => (step ? [] : other));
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
