// The stream keys of records that others write.
import { isUtf8 } from 'node:buffer';
import { messageOf, quote } from '../../core/errors.ts';
import type { EventCodec } from '../../core/ports/provider.ts';
import { type Fault, keyIn } from './key-field.ts';
import type { Span } from './protocol/record.ts';

const BINARY_PREFIX = 'bytes:';

/** The text of a span, or nothing if it is null or is not UTF-8. */
export function textOf(bytes: Buffer, { start, length }: Span): string | undefined {
  if (length < 0) return undefined;
  const text = bytes.toString(undefined, start, start + length);
  return text.includes('\ufffd') && !isUtf8(bytes.subarray(start, start + length)) ? undefined : text;
}

/**
 * Text for any bytes, and different text for different bytes. Text that begins like the form for binary is given
 * that form too, so that it cannot pass for some binary key.
 */
export function nameOf(bytes: Buffer, span: Span): string {
  if (span.length <= 0) return '';
  const text = textOf(bytes, span);
  if (text !== undefined && !text.startsWith(BINARY_PREFIX)) return text;
  return BINARY_PREFIX + bytes.toString('hex', span.start, span.start + span.length);
}

const utf8 = new TextDecoder('utf-8', { fatal: true });

/** Gives a function that finds the key in a record's value. */
export function keyFromValue(field: string, codec: EventCodec | undefined): (payload: Buffer) => string | Fault {
  return (payload) => {
    try {
      // A codec may change its input, which is decoded again for each subscriber.
      return keyIn(codec === undefined ? JSON.parse(utf8.decode(payload)) : codec.decode(Buffer.from(payload)), field);
    } catch (error) {
      return { fault: `The record's value, which holds its key, cannot be decoded: ${quote(messageOf(error))}` };
    }
  };
}
