/** Either a kind, with the shape of the data that stands for it, or the shapes of a container's special members. */
export type Shape = readonly [kind: string, inner?: Shape, fields?: OwnFields] | { readonly [member: string]: Shape };

/** Fields for which a kind's data has no place. They lie in the shape, where 0.1.0 passes over them. */
export interface OwnFields {
  /** An object, lowered so that both JSON and MessagePack can hold it. */
  readonly data: unknown;
  readonly shape?: Shape;
  /** Those that are not enumerable. */
  readonly hidden?: readonly string[];
}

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

/** Encoders and decoders treat the other names specially, so an object with one travels as a list of pairs. */
export const isOrdinaryName = (field: string): boolean =>
  field !== '__proto__' && field !== 'constructor' && field.isWellFormed();

/** An object of members that are lowered already. */
export function objectOf(members: ReadonlyMap<string, Lowered>, lowerName: (name: string) => Lowered): Lowered {
  const ordinary = [...members.keys()].every(isOrdinaryName);
  const parts: [place: string, member: Lowered][] = ordinary
    ? [...members]
    : Object.entries([...members].flatMap(([name, member]) => [lowerName(name), member]));
  const shapes = parts.flatMap(([place, { shape }]) => (shape === undefined ? [] : [[place, shape] as const]));
  const shape = shapes.length === 0 ? undefined : Object.fromEntries(shapes);
  if (ordinary) return { data: Object.fromEntries(parts.map(([name, { data }]) => [name, data])), shape };
  return { data: parts.map(([, { data }]) => data), shape: shape === undefined ? ['entries'] : ['entries', shape] };
}

/** The shape of an error's data, less any word that its cause is an error too, which goes without saying. */
export function withImpliedCause(shape: Shape | undefined): Shape | undefined {
  if (shape === undefined || Array.isArray(shape)) return shape;
  const { cause, ...others } = shape as Record<string, Shape>;
  if (!Array.isArray(cause) || cause[0] !== 'error' || cause.length > 2) return shape;
  if (cause[1] !== undefined) return { ...shape, cause: cause[1] };
  return Object.keys(others).length === 0 ? undefined : others;
}
