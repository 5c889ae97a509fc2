import { encodeValue } from '../values/codec.ts';
import type { ValueContext } from '../values/context.ts';
import { copyValue } from '../values/copy.ts';
import type { Method } from './grain-type.ts';
import type { GrainHost } from './host.ts';
import { Turn } from './turn.ts';

/** One call of a grain's method. */
export class CallTurn extends Turn {
  readonly #method: Method;
  readonly #args: unknown[];
  /** Missing for a caller in another process, who gets the result encoded. */
  readonly #caller: ValueContext | undefined;
  protected override readonly resolve: (result: unknown) => void;
  protected override readonly reject: (error: unknown) => void;

  constructor(
    method: Method,
    args: unknown[],
    caller: ValueContext | undefined,
    resolve: (result: unknown) => void,
    reject: (error: unknown) => void,
  ) {
    super();
    this.#method = method;
    this.#args = args;
    this.#caller = caller;
    this.resolve = resolve;
    this.reject = reject;
  }

  override get title(): string {
    return `The call of ${this.#method.name}`;
  }

  protected override run(host: GrainHost): unknown {
    return this.#method.apply(host.activation.instance, this.#args);
  }

  /** The result is copied before the next turn can change it. */
  protected override conclude(result: unknown, host: GrainHost): unknown {
    return this.#caller === undefined
      ? encodeValue(result, host.classes, 'result')
      : copyValue(result, this.#caller, 'result');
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
