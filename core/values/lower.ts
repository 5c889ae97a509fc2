// A value is lowered to plain data, which MessagePack or JSON can hold, and a shape that says what was lost on the way.
// Plain data is its own lowered form and has no shape, so other tools read it as it is.
import { MillraceError } from '../errors.ts';
import { ADDRESS, type ClassRegistry, type GrainAddress } from './context.ts';
import { describeError } from './error-details.ts';

export const MAX_DEPTH = 100;

/** Either a kind, with the shape of the data that stands for it, or the shapes of a container's special members. */
export type Shape = readonly [kind: string, inner?: Shape] | { readonly [member: string]: Shape };

export const TYPED_ARRAYS = [
  Uint8Array,
  Uint8ClampedArray,
  Int8Array,
  Uint16Array,
  Int16Array,
  Uint32Array,
  Int32Array,
  Float32Array,
  Float64Array,
  BigInt64Array,
  BigUint64Array,
] as const;

export interface Lowered {
  readonly data: unknown;
  readonly shape: Shape | undefined;
}

/** `data` may share objects with `value`, so encode it before anything else runs. `root` starts the path in errors. */
export function lower(value: unknown, classes: ClassRegistry, target: 'binary' | 'json', root: string): Lowered {
  const lowering = new Lowering(classes, target === 'json');
  try {
    return { data: lowering.visit(value, 0), shape: lowering.shape };
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    const steps = error.steps.length > 12 ? [...error.steps.slice(0, 12), '…'] : error.steps;
    throw new MillraceError('NOT_STORABLE', `${root}${steps.join('')} ${error.reason}.`);
  }
}

/** Gathers its path as it unwinds, so that a value with nothing wrong pays nothing for paths. */
class Refusal {
  readonly steps: string[] = [];
  readonly reason: string;

  constructor(reason: string) {
    this.reason = reason;
  }
}

function step(member: unknown): string {
  if (typeof member !== 'string') return `[${typeof member === 'object' ? '…' : String(member)}]`;
  return /^[A-Za-z_$][\w$]{0,60}$/.test(member) ? `.${member}` : `[${JSON.stringify(member.slice(0, 60))}]`;
}

class Lowering {
  /** The shape of the value that was visited last. */
  shape: Shape | undefined;
  readonly #classes: ClassRegistry;
  readonly #json: boolean;

  constructor(classes: ClassRegistry, json: boolean) {
    this.#classes = classes;
    this.#json = json;
  }

  visit(value: unknown, depth: number): unknown {
    this.shape = undefined;
    switch (typeof value) {
      case 'boolean':
        return value;
      case 'number':
        if (Object.is(value, -0)) return this.#as('-0', 0);
        return this.#json && !Number.isFinite(value) ? this.#as('number', String(value)) : value;
      case 'string':
        // Half a surrogate pair has no UTF-8 form. JSON escapes it, and MessagePack would replace it.
        return this.#json || value.isWellFormed() ? value : this.#as('escaped', JSON.stringify(value));
      case 'undefined':
        return this.#as('undefined', this.#json ? undefined : null);
      case 'bigint':
        return this.#as('bigint', String(value));
      case 'object':
        return value === null ? null : this.#object(value, depth + 1);
      default:
        throw new Refusal(`is a ${typeof value}, which cannot be stored`);
    }
  }

  #as(kind: string, data: unknown): unknown {
    this.shape = this.shape === undefined ? [kind] : [kind, this.shape];
    return data;
  }

  #member(value: unknown, member: unknown, depth: number): unknown {
    try {
      return this.visit(value, depth);
    } catch (error) {
      if (error instanceof Refusal) error.steps.unshift(step(member));
      throw error;
    }
  }

  #object(value: object, depth: number): unknown {
    if (depth > MAX_DEPTH) throw new Refusal(`is circular, or nests more than ${MAX_DEPTH} deep`);
    const prototype: object | null = Object.getPrototypeOf(value);
    if (prototype === Object.prototype) return this.#fields(value, depth);
    if (Array.isArray(value)) return this.#elements(value, depth);
    if (prototype === null) return this.#as('bare', this.#fields({ ...value }, depth));
    if (value instanceof Date) return this.#as('date', value.toJSON());
    if (prototype === Map.prototype) return this.#as('map', this.#pairs(value as Map<unknown, unknown>, depth));
    if (prototype === Set.prototype) return this.#as('set', this.#elements([...(value as Set<unknown>)], depth));
    if (Buffer.isBuffer(value)) return this.#bytes('Buffer', value);
    if (value instanceof ArrayBuffer) return this.#bytes('ArrayBuffer', new Uint8Array(value));
    const typedArray = TYPED_ARRAYS.find((type) => value instanceof type);
    if (typedArray !== undefined) return this.#bytes(typedArray.name, value as ArrayBufferView);
    if (ADDRESS in value) {
      const { type, key } = value[ADDRESS] as GrainAddress;
      return this.#as('grain', { type, key });
    }
    if (value instanceof Error) return this.#as('error', this.#fields(describeError(value), depth));
    return this.#instance(value, prototype, depth);
  }

  #instance(value: object, prototype: object, depth: number): unknown {
    const name = this.#classes.nameOf(prototype);
    if (name !== undefined && !(value instanceof Map || value instanceof Set)) {
      return this.#as(`class ${name}`, this.#fields({ ...value }, depth));
    }
    const className = String(prototype.constructor?.name);
    // A plain object from another realm, such as a test runner's sandbox.
    if (className === 'Object' && Object.getPrototypeOf(prototype) === null) return this.#fields({ ...value }, depth);
    throw new Refusal(
      `is a ${className}, which cannot be stored. Use plain data, or list a class of your own in startSilo({ classes })`,
    );
  }

  #bytes(kind: string, view: ArrayBufferView): unknown {
    const bytes = Buffer.from(view.buffer, view.byteOffset, view.byteLength);
    return this.#as(kind, this.#json ? bytes.toString('base64') : bytes);
  }

  #fields(value: object, depth: number): unknown {
    const source = value as Record<string, unknown>;
    let data = source;
    let shapes: Record<string, Shape> | undefined;
    for (const field in source) {
      // Encoders and decoders treat these names specially, so such an object travels as a list of pairs.
      if (field === '__proto__' || field === 'constructor' || !field.isWellFormed()) {
        return this.#as('entries', this.#pairs(Object.entries(source), depth));
      }
    }
    for (const field in source) {
      const member = this.#member(source[field], field, depth);
      if (this.shape === undefined && member === source[field]) continue;
      if (data === source) data = { ...source };
      data[field] = member;
      if (this.shape !== undefined) {
        shapes ??= {};
        shapes[field] = this.shape;
      }
    }
    this.shape = shapes;
    return data;
  }

  #elements(source: readonly unknown[], depth: number, labels?: (index: number) => unknown): unknown {
    let data = source as unknown[];
    let shapes: Record<number, Shape> | undefined;
    for (let index = 0; index < source.length; index++) {
      const member = this.#member(source[index], labels === undefined ? index : labels(index), depth);
      if (this.shape === undefined && member === source[index]) continue;
      if (data === source) data = Array.from(source);
      data[index] = member;
      if (this.shape !== undefined) {
        shapes ??= {};
        shapes[index] = this.shape;
      }
    }
    this.shape = shapes;
    return data;
  }

  /** Keys and values in turn, in one flat list. */
  #pairs(pairs: Iterable<readonly [unknown, unknown]>, depth: number): unknown {
    const flat: unknown[] = [];
    for (const [key, value] of pairs) flat.push(key, value);
    return this.#elements(flat, depth, (index) => flat[index - (index % 2)]);
  }
}
