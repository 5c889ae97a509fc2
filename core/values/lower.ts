// A value is lowered to plain data, which MessagePack or JSON can hold, and a shape that says what was lost on the way.
// Plain data is its own lowered form and has no shape, so other tools read it as it is.
import { ADDRESS, type ClassRegistry, type GrainAddress } from './context.ts';
import { describeError, errorPrototype } from './error-details.ts';
import { checkExpansion, SHAPE_BYTES, UNMEASURED_BYTES } from './expansion.ts';
import { classNameOf, hasHiddenContents, Loss } from './losses.ts';
import { errorFields, isEnumerable, namedFields } from './own-fields.ts';
import { MAX_DEPTH, Refusal, tooDeep } from './refusal.ts';
import { isOrdinaryName, type Lowered, objectOf, type Shape, TYPED_ARRAYS, withImpliedCause } from './shape.ts';
import { OBJECT_BYTES, SLOT_BYTES } from './survey.ts';

export { MAX_DEPTH };

/** The room for what a built-in kind carries beside its data. What does not fit is left out, with a warning. */
const MAX_EXTRA_BYTES = 256 * 1024;
const NO_CARRIERS: readonly object[] = [];

/** `data` may share objects with `value`, so encode it before anything else runs. `root` starts the path in errors. */
export function lower(value: unknown, classes: ClassRegistry, target: 'binary' | 'json', root: string): Lowered {
  const lowering = new Lowering(classes, target === 'json', () => checkExpansion(value, true, root));
  try {
    return { data: lowering.visit(value, 0), shape: lowering.shape };
  } catch (error) {
    throw error instanceof Refusal ? error.toError(root) : error;
  }
}

/** It asks nothing of a subclass, whose iterator may give something else. */
const plainCopy = (list: readonly unknown[]): unknown[] => [...Array.prototype.values.call(list)];

class Lowering {
  /** The shape of the value that was visited last. */
  shape: Shape | undefined;
  readonly #classes: ClassRegistry;
  readonly #measure: () => void;
  #json: boolean;
  /** Whether the data is bound for a shape, which travels as JSON or as MessagePack. */
  #inShape = false;
  /** How much more may be lowered before the value is measured, or within `#carriers` before a field is left out. */
  #roomBytes = UNMEASURED_BYTES;
  /** The built-in objects whose fields are being lowered, outermost first. */
  #carriers: readonly object[] = NO_CARRIERS;

  constructor(classes: ClassRegistry, json: boolean, measure: () => void) {
    this.#classes = classes;
    this.#json = json;
    this.#measure = measure;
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
        this.#spend(value.length);
        // Half a surrogate pair has no UTF-8 form. JSON escapes it, and MessagePack would replace it.
        return (this.#json && !this.#inShape) || value.isWellFormed()
          ? value
          : this.#as('escaped', JSON.stringify(value));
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

  #spend(bytes: number): void {
    this.#roomBytes -= bytes;
    if (this.#roomBytes >= 0) return;
    if (this.#carriers.length > 0) throw new Refusal('is too large');
    this.#measure();
    this.#roomBytes = Number.POSITIVE_INFINITY;
  }

  #as(kind: string, data: unknown): unknown {
    this.#spend(SHAPE_BYTES);
    this.shape = this.shape === undefined ? [kind] : [kind, this.shape];
    return data;
  }

  #member(value: unknown, member: unknown, depth: number): unknown {
    try {
      return this.visit(value, depth);
    } catch (error) {
      if (error instanceof Refusal) error.within(member);
      throw error;
    }
  }

  #object(value: object, depth: number): unknown {
    if (depth > MAX_DEPTH) throw tooDeep();
    this.#spend(OBJECT_BYTES);
    const prototype: object | null = Object.getPrototypeOf(value);
    if (prototype === Object.prototype) return this.#fields(value, depth);
    if (Array.isArray(value)) return this.#list(value, prototype, depth);
    if (prototype === null) return this.#as('bare', this.#fields({ ...value }, depth));
    if (value instanceof Date) {
      const text = this.#as('date', new Date(Date.prototype.getTime.call(value)).toJSON());
      return this.#builtIn(value, Date.prototype, text, depth);
    }
    if (value instanceof Map && (prototype === Map.prototype || this.#classes.nameOf(prototype) !== undefined)) {
      const pairs = this.#as('map', this.#pairs(Map.prototype.entries.call(value), depth));
      return this.#builtIn(value, Map.prototype, pairs, depth);
    }
    if (value instanceof Set && (prototype === Set.prototype || this.#classes.nameOf(prototype) !== undefined)) {
      const members = this.#as('set', this.#elements([...Set.prototype.values.call(value)], depth));
      return this.#builtIn(value, Set.prototype, members, depth);
    }
    if (value instanceof ArrayBuffer)
      return this.#builtIn(value, ArrayBuffer.prototype, this.#bytes('ArrayBuffer', new Uint8Array(value)), depth);
    const view = Buffer.isBuffer(value) ? Buffer : TYPED_ARRAYS.find((type) => value instanceof type);
    if (view !== undefined) {
      const bytes = this.#bytes(view === Buffer ? 'Buffer' : view.name, value as ArrayBufferView);
      return prototype === view.prototype ? bytes : this.#builtIn(value, view.prototype, bytes, depth);
    }
    if (ADDRESS in value) {
      const { type, key } = value[ADDRESS] as GrainAddress;
      return this.#as('grain', { type, key });
    }
    return value instanceof Error ? this.#error(value, depth) : this.#instance(value, prototype, depth);
  }

  #instance(value: object, prototype: object, depth: number): unknown {
    const name = this.#classes.nameOf(prototype);
    if (name !== undefined) {
      if (hasHiddenContents(value)) this.#classes.warnOnce(Loss.contents(value));
      return this.#as(`class ${name}`, this.#fields({ ...value }, depth));
    }
    const className = classNameOf(value);
    // A plain object from another realm, such as a test runner's sandbox.
    if (className === 'Object' && Object.getPrototypeOf(prototype) === null) return this.#fields({ ...value }, depth);
    throw new Refusal(
      `is a ${className}, which cannot be stored. Use plain data, or list a class of your own in startSilo({ classes })`,
    );
  }

  #list(value: readonly unknown[], prototype: object | null, depth: number): unknown {
    const data = this.#elements(value, depth);
    // Every realm's `Array.prototype` is itself an array, and no subclass's is.
    if (prototype === null || Array.isArray(prototype)) return data;
    // An encoder would call a subclass's `toJSON`.
    const plain = data === value ? plainCopy(value) : data;
    if (this.#classes.nameOf(prototype) !== undefined) return this.#builtIn(value, Array.prototype, plain, depth);
    this.#classes.warnOnce(Loss.ofClass(value));
    return plain;
  }

  /** Adds to the shape of a built-in kind's `data` the value's class, if that is not `base`, and its own `fields`. */
  #builtIn(
    value: object,
    base: object,
    data: unknown,
    depth: number,
    fields = namedFields(value, this.#classes),
  ): unknown {
    const prototype: object = Object.getPrototypeOf(value);
    const name = prototype === base ? undefined : this.#classes.nameOf(prototype);
    if (name !== undefined) this.#as(`class ${name}`, data);
    else if (prototype !== base) this.#classes.warnOnce(Loss.ofClass(value));
    if (fields.length === 0) return data;

    const [kind, inner = {}] = this.shape as readonly [string, Shape?];
    const outer = [this.#json, this.#inShape] as const;
    [this.#json, this.#inShape] = [true, true];
    try {
      const own = this.#carried(value, fields, {}, depth);
      const hidden = fields.filter((field) => !isEnumerable(value, field));
      const extra = { data: own, ...(this.shape && { shape: this.shape }), ...(hidden.length > 0 && { hidden }) };
      this.shape = [kind, inner, extra];
    } finally {
      [this.#json, this.#inShape] = outer;
    }
    return data;
  }

  #error(error: Error, depth: number): unknown {
    const described = describeError(error);
    const { inData, others } = errorFields(error);
    const data = this.#carried(error, inData, described, depth);
    this.shape = withImpliedCause(this.shape);
    return this.#builtIn(error, errorPrototype(described.name), this.#as('error', data), depth, others);
  }

  /**
   * Lowers `standIns`, with each of the carrier's `fields` laid over them if it can be stored and there is room.
   * A field that cannot is no reason to refuse: an error, above all, must be recorded whatever it holds.
   */
  #carried(carrier: object, fields: readonly string[], standIns: Record<string, unknown>, depth: number): unknown {
    const [carriers, roomBytes] = [this.#carriers, this.#roomBytes];
    if (carriers.includes(carrier)) throw tooDeep();
    const kept = new Map<string, Lowered>();
    this.#carriers = [...carriers, carrier];
    if (carriers.length === 0) this.#roomBytes = MAX_EXTRA_BYTES;
    for (const field of fields) {
      try {
        kept.set(field, { data: this.visit(Reflect.get(carrier, field), depth), shape: this.shape });
      } catch {
        const standIn = standIns[field];
        if (standIn === undefined || standIn !== Object.getOwnPropertyDescriptor(carrier, field)?.value)
          this.#classes.warnOnce(Loss.field(carrier, field));
      }
    }
    this.#carriers = carriers;
    if (carriers.length === 0) {
      const usedBytes = this.#roomBytes < 0 ? 0 : MAX_EXTRA_BYTES - this.#roomBytes;
      this.#roomBytes = roomBytes;
      this.#spend(usedBytes);
    }
    const members = new Map<string, Lowered>();
    for (const [field, member] of Object.entries(standIns))
      members.set(field, kept.get(field) ?? { data: this.visit(member, depth), shape: this.shape });
    for (const [field, member] of kept) members.set(field, member);
    const { data, shape } = objectOf(members, (name) => ({ data: this.visit(name, depth), shape: this.shape }));
    this.shape = shape;
    return data;
  }

  #bytes(kind: string, view: ArrayBufferView): unknown {
    this.#spend(view.byteLength);
    const bytes = Buffer.from(view.buffer, view.byteOffset, view.byteLength);
    return this.#as(kind, this.#json ? bytes.toString('base64') : bytes);
  }

  #fields(value: object, depth: number): unknown {
    const source = value as Record<string, unknown>;
    let data = source;
    let shapes: Record<string, Shape> | undefined;
    for (const field in source) {
      if (!isOrdinaryName(field)) return this.#as('entries', this.#pairs(Object.entries(source), depth));
      this.#spend(SLOT_BYTES + field.length);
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
    this.#spend(SLOT_BYTES * source.length);
    let data = source as unknown[];
    let shapes: Record<number, Shape> | undefined;
    for (let index = 0; index < source.length; index++) {
      const member = this.#member(source[index], labels === undefined ? index : labels(index), depth);
      if (this.shape === undefined && member === source[index]) continue;
      if (data === source) data = plainCopy(source);
      if (!(index in source)) this.#classes.warnOnce(Loss.holes);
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
