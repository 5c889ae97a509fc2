import { Packr } from 'msgpackr';
import { wrapError } from '../errors.ts';
import { dropsMarks, withSpareMarks } from './byte-order-mark.ts';
import type { ClassRegistry, ValueContext } from './context.ts';
import { lower } from './lower.ts';
import { quickPack } from './quick-pack.ts';
import { raise } from './raise.ts';
import type { Shape } from './shape.ts';
import { refuseExtensions } from './survey.ts';

// Standard MessagePack with no records or shared structures, so the bytes need no outside table.
const packr = new Packr({ useRecords: false, mapsAsObjects: true, variableMapSize: true });
const needsSpareMarks = dropsMarks((text) => packr.unpack(packr.pack(text)));
const readable = (bytes: Uint8Array): Uint8Array => (needsSpareMarks ? withSpareMarks(bytes) : bytes);

/** Encodes plain data. */
export function pack(data: unknown): Uint8Array {
  return quickPack(data, true, false) ?? packr.pack(data);
}

/** Encoded bytes are views of a shared buffer, all of which they keep alive. This is for those that are held for long. */
export function unshared(bytes: Uint8Array): Uint8Array {
  return bytes.length < bytes.buffer.byteLength / 2 ? new Uint8Array(bytes) : bytes;
}

/** Bytes in the result are views of `bytes`. */
export function unpack(bytes: Uint8Array): unknown {
  return packr.unpack(readable(bytes));
}

const scratch = Buffer.allocUnsafeSlow(1024);

/** For data with no bytes in it. The decoder makes a DataView of each new buffer, which costs more than this copy. */
export function unpackPlain(bytes: Uint8Array): unknown {
  const source = readable(bytes);
  if (source.length > scratch.length) return packr.unpack(source);
  scratch.set(source);
  return packr.unpack(scratch, source.length);
}

/** Decodes values that were packed one after another. */
export function unpackAll(bytes: Uint8Array): unknown[] {
  refuseExtensions(bytes);
  return packr.unpackMultiple(readable(bytes));
}

/** Encodes any storable value, or throws `NOT_STORABLE` with a path that starts at `root`. */
export function encodeValue(value: unknown, classes: ClassRegistry, root: string): Uint8Array {
  const plain = quickPack(value, false, true);
  if (plain !== undefined) return plain;
  const { data, shape } = lower(value, classes, 'binary', root);
  return pack(shape === undefined ? [data] : [data, shape]);
}

export function decodeValue(bytes: Uint8Array, context: ValueContext): unknown {
  try {
    const holdsBytes = refuseExtensions(bytes);
    const [data, shape] = (holdsBytes ? unpack : unpackPlain)(bytes) as [unknown, Shape?];
    return raise(data, shape, context);
  } catch (error) {
    throw wrapError('CORRUPT_DATA', 'A value cannot be decoded', error);
  }
}
