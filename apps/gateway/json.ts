import { addressOf, type GrainRef, type StreamEvent } from 'millrace';

/**
 * JSON text for anything that Millrace can store. A Date is its ISO text, a bigint its digits as text, bytes are
 * base64, a Set is an array, a Map an array of `[key, value]` pairs, an Error `{ name, message, code }`, and a grain
 * reference `{ type, key }`. NaN and the infinities are text, and `undefined` is null or left out.
 */
export function toJson(value: unknown): string {
  return JSON.stringify(plain(value)) ?? 'null';
}

/** What `toJson` writes, as data. */
export function plain(value: unknown): unknown {
  if (typeof value === 'bigint' || (typeof value === 'number' && !Number.isFinite(value))) return String(value);
  if (typeof value !== 'object' || value === null) return value;
  if (Array.isArray(value)) return value.map(plain);
  if (Object.getPrototypeOf(value) === Object.prototype) return fields(value);
  if (value instanceof Date) return value.toJSON();
  if (value instanceof Map || value instanceof Set) return Array.from(value as Iterable<unknown>, plain);
  if (value instanceof ArrayBuffer) return Buffer.from(value).toString('base64');
  if (ArrayBuffer.isView(value)) {
    // Only bytes are opaque. Any other typed array is a list of numbers.
    if (value instanceof Uint8Array)
      return Buffer.from(value.buffer, value.byteOffset, value.length).toString('base64');
    return Array.from(value as Float64Array, plain);
  }
  if (value instanceof Error)
    return { name: value.name, message: value.message, code: plain(Reflect.get(value, 'code')) };
  const own: unknown = Reflect.get(value, 'toJSON');
  if (typeof own === 'function') return plain(own.call(value));
  try {
    return addressOf(value as GrainRef);
  } catch {
    return fields(value);
  }
}

/** Unlike assignment, `fromEntries` takes a field named `__proto__` for a field. */
const fields = (value: object): object =>
  Object.fromEntries(Object.entries(value).map(([name, member]) => [name, plain(member)]));

/** Writes events as frames. It remembers the latest, since all live readers of a stream ask for it in turn. */
export class Frames {
  #latest: { readonly event: StreamEvent; readonly text: string } | undefined;

  textOf(type: string, event: StreamEvent, fields: object | undefined): string {
    const { token, timestamp } = event;
    if (this.#latest === undefined || !isSame(this.#latest.event, event))
      this.#latest = { event, text: toJson({ type, token, timestamp, ...fields }) };
    return this.#latest.text;
  }
}

const isSame = (one: StreamEvent, other: StreamEvent): boolean =>
  one.token === other.token &&
  one.timestamp === other.timestamp &&
  one.stream.key === other.stream.key &&
  one.stream.namespace === other.stream.namespace;
