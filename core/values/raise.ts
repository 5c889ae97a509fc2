import { MillraceError, quote } from '../errors.ts';
import type { GrainAddress, ValueContext } from './context.ts';
import { type ErrorDetails, reviveStoredError } from './error-details.ts';
import { isIndex } from './own-fields.ts';
import { type OwnFields, type Shape, TYPED_ARRAYS } from './shape.ts';

/** Undoes `lower`, in place, on freshly decoded data. A shape can come from a broker, so it is not trusted. */
export function raise(data: unknown, shape: Shape | undefined, context: ValueContext): unknown {
  if (shape === undefined) return data;
  if (Array.isArray(shape)) {
    const value = revive(String(shape[0]), raise(data, shape[1] as Shape | undefined, context), context);
    return shape[2] === undefined ? value : withFields(value, shape[2] as OwnFields, context);
  }

  const container = data as Record<string, unknown>;
  for (const [member, inner] of Object.entries(shape)) {
    const present = Object.hasOwn(container, member);
    if (member === '__proto__' || (!present && Array.isArray(data))) throw mismatch(member);
    container[member] = raise(present ? container[member] : undefined, inner as Shape, context);
  }
  return container;
}

function withFields(value: unknown, { data, shape, hidden = [] }: OwnFields, context: ValueContext): unknown {
  if (!isBuiltInKind(value) || !Array.isArray(hidden)) throw mismatch('fields');
  for (const [field, member] of Object.entries(raise(data, shape, context) as object)) {
    // An array's length would make a few bytes stand for a great many.
    if (Array.isArray(value) && (field === 'length' || isIndex(field))) throw mismatch(field);
    const enumerable = !hidden.includes(field);
    Object.defineProperty(value, field, { value: member, enumerable, writable: true, configurable: true });
  }
  return value;
}

const isBuiltInKind = (value: unknown): boolean =>
  ArrayBuffer.isView(value) || [Array, Date, Map, Set, ArrayBuffer, Error].some((type) => value instanceof type);

/** A subclass of a built-in kind is still of use as that kind, to a reader that does not list it. */
function asClass(name: string, data: unknown, { classes }: ValueContext): unknown {
  if (classes.knows(name) || !isBuiltInKind(data)) return Object.setPrototypeOf(data, classes.prototypeOf(name));
  classes.warnOnce(`A stored ${quote(name)} comes back without its class. List that class in \`classes\`.`);
  return data;
}

function mismatch(what: string): MillraceError {
  return new MillraceError('CORRUPT_DATA', `A value's type information names ${quote(what)}, which does not fit it.`);
}

function* pairs(flat: unknown): Iterable<[unknown, unknown]> {
  if (!Array.isArray(flat)) throw mismatch('pairs');
  for (let index = 0; index < flat.length; index += 2) yield [flat[index], flat[index + 1]];
}

/** A copy of the bytes in memory of their own, since decoded bytes are views of the input. */
function ownBytes(data: unknown): ArrayBuffer {
  if (typeof data === 'string') return new Uint8Array(Buffer.from(data, 'base64')).buffer;
  if (data instanceof Uint8Array) return new Uint8Array(data).buffer;
  throw mismatch('bytes');
}

function revive(kind: string, data: unknown, context: ValueContext): unknown {
  switch (kind) {
    case 'undefined':
      return undefined;
    case '-0':
      return -0;
    case 'number':
      return Number(data);
    case 'bigint':
      return BigInt(data as string);
    case 'escaped':
      return JSON.parse(data as string);
    case 'date':
      return new Date((data as string | null) ?? Number.NaN);
    case 'map':
      return new Map(pairs(data));
    case 'set':
      return new Set(data as unknown[]);
    case 'entries':
      return Object.fromEntries(pairs(data));
    case 'bare':
      return Object.setPrototypeOf(data, null);
    case 'Buffer':
      return Buffer.from(ownBytes(data));
    case 'ArrayBuffer':
      return ownBytes(data);
    case 'error':
      return reviveStoredError(data as ErrorDetails);
    case 'grain':
      return context.reference(String((data as GrainAddress).type), String((data as GrainAddress).key));
  }
  if (kind.startsWith('class ')) return asClass(kind.slice(6), data, context);
  const typedArray = TYPED_ARRAYS.find((type) => type.name === kind);
  if (typedArray === undefined) throw mismatch(kind);
  return Reflect.construct(typedArray, [ownBytes(data)]);
}
