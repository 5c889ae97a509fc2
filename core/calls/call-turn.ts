import type { GrainHost } from '../grains/host.ts';
import { Turn } from '../grains/turn.ts';
import type { Access } from '../grains/work.ts';
import { encodeValue } from '../values/codec.ts';
import type { GrainAddress, ValueContext } from '../values/context.ts';
import { copyValue } from '../values/copy.ts';
import { extendContext, NO_CONTEXT } from '../values/request-context.ts';
import { aborted } from '../waiting.ts';
import type { CallChain, CallInfo } from './chain.ts';
import { runChainInTurn } from './chain.ts';
import type { Method } from './method.ts';

/** One call of a grain's method. */
export class CallTurn extends Turn {
  /** The caller's signal, and the arguments that stand for it. */
  signal: AbortSignal | undefined;
  signalAt: readonly number[] | undefined;
  /** The grain that made the call, if one did. */
  from: GrainAddress | undefined;
  readonly #method: Method;
  readonly #chain: CallChain;
  readonly #args: unknown[];
  /** Missing for a caller in another process, who gets the result encoded. */
  readonly #caller: ValueContext | undefined;
  protected override readonly resolve: (result: unknown) => void;
  protected override readonly reject: (error: unknown) => void;

  constructor(
    method: Method,
    chain: CallChain,
    args: unknown[],
    caller: ValueContext | undefined,
    resolve: (result: unknown) => void,
    reject: (error: unknown) => void,
  ) {
    super();
    this.#method = method;
    this.#chain = chain;
    this.#args = args;
    this.#caller = caller;
    this.resolve = resolve;
    this.reject = reject;
  }

  override get title(): string {
    return `The call of ${this.#method.name}`;
  }

  override get access(): Access {
    return this.#method.access;
  }

  override needsActivation(): boolean {
    return this.signal?.aborted !== true;
  }

  protected override run(host: GrainHost): unknown {
    const method = this.#method;
    const { signal, signalAt } = this;
    if (signal?.aborted) throw aborted(signal);
    if (signalAt !== undefined) for (const index of signalAt) this.#args[index] = signal;
    const { activation } = host;
    if (this.#chain.length === 0 || method.step) return method.invoke(activation, this.#args, this);

    const call: CallInfo = {
      grain: host.address,
      method: method.name,
      from: this.from && { ...this.from },
      args: this.#args,
      context: this.context ?? NO_CONTEXT,
    };
    return runChainInTurn(this.#chain, call, () => {
      this.context = extendContext(undefined, call.context);
      return method.invoke(activation, call.args, this);
    });
  }

  /** The result is copied before the next turn can change it. */
  protected override conclude(result: unknown, host: GrainHost): unknown {
    if (this.#caller === undefined) return encodeValue(result, host.classes, 'result');
    return this.#method.immutable ? result : copyValue(result, this.#caller, 'result');
  }

  /** An error keeps its class and stack, but its fields may be parts of the state, so they are copied. */
  protected override isolate(error: unknown, host: GrainHost): unknown {
    const copy = (value: unknown): unknown => {
      try {
        return value instanceof Error ? value : copyValue(value, this.#caller ?? host, 'error');
      } catch {
        // What cannot be stored is no part of a state.
        return value;
      }
    };
    if (!(error instanceof Error)) return copy(error);
    for (const [field, { value }] of Object.entries(Object.getOwnPropertyDescriptors(error))) {
      if (typeof value === 'object') Reflect.set(error, field, copy(value));
    }
    return error;
  }
}
