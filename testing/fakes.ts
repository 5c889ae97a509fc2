import { CALLBACK_TYPE } from '../core/calls/callbacks.ts';
import type { CallInfo, Interceptor } from '../core/calls/chain.ts';
import type { Dispatcher } from '../core/calls/dispatcher.ts';
import { MillraceError, quote } from '../core/errors.ts';
import { Grain, type GrainClass } from '../core/model/grain.ts';
import { type Rule, rule } from '../core/options.ts';
import type { GrainAddress } from '../core/values/context.ts';

/** The methods of a grain type that stands in for another. Each runs as a grain's does, so `this.key` says which. */
export type Fake = Readonly<Record<string, (...args: never[]) => unknown>> & ThisType<Grain>;

/** A call that the grain under test has made. */
export interface RecordedCall {
  /** The grain that was called. */
  readonly grain: GrainAddress;
  /** The name of its method. */
  readonly method: string;
  /** Copies, as they were at the time of the call. */
  readonly args: readonly unknown[];
}

export const fakeRule: Rule = rule(
  'a plain object of functions',
  (value) =>
    value instanceof Object &&
    Object.getPrototypeOf(value) === Object.prototype &&
    Object.values(value).every((member) => typeof member === 'function'),
);

/** One silo cannot have two classes of a type, so a fake of the tested grain's own goes by this name. */
const SIBLING_TYPE = 'millrace.fake';

/** A fake is a real grain, so its arguments, results, errors and signals go the way that the real one's would. */
function fakeClass(type: string, methods: Fake): GrainClass {
  const Faked = class extends Grain {
    static readonly type = type;
  };
  Object.defineProperty(Faked, 'name', { value: `The fake of ${type}` });
  Object.assign(Faked.prototype, methods);
  return Faked;
}

/** The grains around one that is under test, and its calls to them. */
export class Neighbours {
  readonly calls: RecordedCall[] = [];
  readonly classes: readonly GrainClass[];
  readonly #subject: GrainAddress;
  readonly #faked: ReadonlySet<string>;

  constructor(subject: GrainAddress, fakes: Readonly<Record<string, Fake>>) {
    this.#subject = subject;
    this.#faked = new Set(Object.keys(fakes));
    this.classes = Object.entries(fakes).map(([type, fake]) =>
      fakeClass(type === subject.type ? SIBLING_TYPE : type, fake),
    );
  }

  interceptor(dispatcher: () => Dispatcher): Interceptor<CallInfo> {
    const subject = this.#subject;
    return ({ grain, from, method, args, context }, next) => {
      const { type, key } = grain;
      if (from?.type === subject.type && from.key === subject.key)
        this.calls.push({ grain: { type, key }, method, args });
      if (type === subject.type) {
        const faked = key !== subject.key && this.#faked.has(type);
        return faked ? dispatcher().fromOutside({ type: SIBLING_TYPE, key }, method, args, { context }) : next();
      }
      if (this.#faked.has(type) || type === SIBLING_TYPE || type === CALLBACK_TYPE) return next();
      throw new MillraceError(
        'UNKNOWN_GRAIN_TYPE',
        `${method} was called on ${type} ${quote(key)}, which has no fake. Add it to testGrain's fakes.`,
      );
    };
  }
}
