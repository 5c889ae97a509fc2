// The stream keys of records that others write.
import { isUtf8 } from 'node:buffer';
import { hasCode, messageOf, quote } from '../../core/errors.ts';
import { codecAnswer } from '../../core/log/user-codec.ts';
import type { EventCodec } from '../../core/ports/provider.ts';
import { type Key, keyText } from '../../core/values/keys.ts';
import { type Awaitable, ignore, isThenable } from '../../core/waiting.ts';
import { type Fault, keyIn } from './key-field.ts';
import type { Span } from './protocol/record.ts';
import type { KafkaRecord, KafkaRecordOptions } from './record-options.ts';

type KeyFunction = NonNullable<KafkaRecordOptions['key']>;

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

/** Finds a foreign record's stream key. It answers later only if the codec does, and rejects only in the codec's outage. */
export type KeyFinder = (payload: Buffer, record: () => Omit<KafkaRecord, 'value'>) => Awaitable<string | Fault>;

const undecodable = (error: unknown): Fault => ({
  fault: `The record's value, which holds its key, cannot be decoded: ${quote(messageOf(error))}`,
});

/** Calls `use` with a function that gives the decoded value, or throws why there is none. */
function withValue<T>(payload: Buffer, codec: EventCodec | undefined, use: (value: () => unknown) => T): Awaitable<T> {
  if (codec === undefined) {
    let parsed: unknown;
    return use(() => {
      parsed ??= JSON.parse(utf8.decode(payload));
      return parsed;
    });
  }
  const failed = (error: unknown): T =>
    use(() => {
      throw error;
    });
  // A codec may change its input, which is decoded again for subscribers.
  const decode = (): unknown => codec.decode(Buffer.from(payload));
  let value: unknown;
  try {
    value = decode();
  } catch (error) {
    return failed(error);
  }
  if (!isThenable(value)) return use(() => value);
  return codecAnswer(value, decode).then(
    (decoded) => use(() => decoded),
    (error: unknown) => (hasCode(error, 'LOG_UNAVAILABLE') ? Promise.reject(error) : failed(error)),
  );
}

export function keyFromField(field: string, codec: EventCodec | undefined): KeyFinder {
  const find = (value: () => unknown): string | Fault => {
    try {
      return keyIn(value(), field);
    } catch (error) {
      return undecodable(error);
    }
  };
  return (payload) => withValue(payload, codec, find);
}

/** A value that cannot be decoded matters only to a function that reads it. */
export function keyFromFunction(keyOf: KeyFunction, codec: EventCodec | undefined): KeyFinder {
  return (payload, record) => {
    const known = record();
    const find = (value: () => unknown): string | Fault => {
      try {
        const key: unknown = keyOf(Object.defineProperty(known, 'value', { get: value }) as KafkaRecord);
        if (!isThenable(key)) return keyText(key as Key);
        key.then(undefined, ignore);
        return { fault: 'The key function of kafkaStreams returned a promise. It must answer at once.' };
      } catch (error) {
        return {
          fault: `The key function of kafkaStreams gave no key: ${JSON.stringify(messageOf(error).slice(0, 300))}`,
        };
      }
    };
    return known.tombstone ? find(() => null) : withValue(payload, codec, find);
  };
}
