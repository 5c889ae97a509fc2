import type { Method } from '../calls/method.ts';
import { isProbe } from '../calls/reference.ts';
import type { OpenStreams } from '../calls/streaming.ts';
import { NEXT, RETURN } from '../calls/streaming.ts';
import { MillraceError, quote } from '../errors.ts';
import type { Activation } from '../grains/activation.ts';
import { bound, flag, shape, suggest } from '../options.ts';
import { Grain, type GrainClass, RESERVED_MEMBERS } from './grain.ts';

/** How one method of a grain runs. */
export interface MethodOptions {
  /** It may not change anything, and overlaps other read-only calls. It sees the state as the last finished turn left it. */
  readonly readOnly?: boolean | undefined;
  /** It runs at once, beside whatever is running. Unless it is also read-only, it waits for a running event's turn. */
  readonly interleave?: boolean | undefined;
  /** Its calls resolve, with no result, once they are in the mailbox. Its errors go to the logger. */
  readonly oneWay?: boolean | undefined;
  /** Its arguments and result are never changed by either side, so within a silo they are not copied. */
  readonly immutable?: boolean | undefined;
  /** Replaces the type's `callTimeoutMs`. `Infinity` switches it off. */
  readonly timeoutMs?: number | undefined;
}

const methodOptions = shape({
  readOnly: flag,
  interleave: flag,
  oneWay: flag,
  immutable: flag,
  timeoutMs: bound,
});

type Body = (this: Grain, ...args: unknown[]) => unknown;

export function redefined(type: GrainClass, member: string): MillraceError {
  return new MillraceError(
    'INVALID_GRAIN',
    `${type.name} redefines "${member}", which belongs to Grain. Rename it, or make it #${member}.`,
  );
}

/** What a method needs of the activations that `GrainProgram` makes. */
interface Target {
  readonly instance: Grain;
  readonly runtime: { readonly streams: OpenStreams };
}

const own = (activation: Activation): Target => activation as Activation & Target;
const streamsOf = (activation: Activation): OpenStreams => own(activation).runtime.streams;

export function methodsOf(type: GrainClass): Map<string, Method> {
  const bodies = callableBodies(type);
  const { methods: options = {}, reentrant, statelessWorkers = 1 } = type.options ?? {};
  for (const [name, given] of Object.entries(options)) {
    if (!bodies.has(name)) {
      throw new MillraceError(
        'INVALID_OPTION',
        `${type.name}.options.methods names no method: ${quote(name)}. ${suggest(name, [...bodies.keys()])}`,
      );
    }
    methodOptions(given, `${type.name}.options.methods.${name}`);
  }

  const methods = new Map<string, Method>();
  for (const [name, body] of bodies) {
    const {
      readOnly,
      interleave,
      oneWay = false,
      immutable = false,
      timeoutMs,
    } = (Object.hasOwn(options, name) && options[name]) || {};
    const access = interleave ? (readOnly ? 'peek' : 'interleave') : readOnly ? 'read' : reentrant ? 'shared' : 'alone';
    const common = { name, access, oneWay, immutable, timeoutMs, step: false } as const;
    if (Reflect.get(body, Symbol.toStringTag) !== 'AsyncGeneratorFunction') {
      methods.set(name, { ...common, invoke: (activation, args) => body.apply(own(activation).instance, args) });
      continue;
    }
    if (oneWay || statelessWorkers > 1) {
      throw new MillraceError(
        'INVALID_GRAIN',
        `${type.name}.${name} streams its results, so it cannot be one-way, or a method of several stateless workers.`,
      );
    }
    methods.set(name, {
      ...common,
      invoke: (activation, args, turn) =>
        streamsOf(activation).open(
          args,
          turn,
          (given) => body.apply(own(activation).instance, given) as AsyncGenerator,
        ),
    });
    methods.set(name + NEXT, {
      ...common,
      step: true,
      invoke: (activation, [id], turn) => streamsOf(activation).next(id, turn),
    });
    methods.set(name + RETURN, {
      ...common,
      step: true,
      invoke: (activation, [id]) => streamsOf(activation).close(id),
      arrive: (host, [id]) => host.active && streamsOf(host.activation).abort(id),
    });
  }
  return methods;
}

function callableBodies(type: GrainClass): Map<string, Body> {
  const bodies = new Map<string, Body>();
  const seen = new Set(['onActivate', 'onDeactivate']);
  for (let prototype = type.prototype; prototype !== Grain.prototype; prototype = Object.getPrototypeOf(prototype)) {
    for (const [name, { value }] of Object.entries(Object.getOwnPropertyDescriptors(prototype))) {
      if ((RESERVED_MEMBERS as readonly string[]).includes(name)) throw redefined(type, name);
      if (typeof value === 'function' && !seen.has(name) && !name.startsWith('_') && !isProbe(name))
        bodies.set(name, value);
      seen.add(name);
    }
  }
  return bodies;
}
