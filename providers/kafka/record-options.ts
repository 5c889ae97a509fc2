// The options that say what a record holds, and which stream it belongs to.
import { MillraceError } from '../../core/errors.ts';
import type { BrokerRecord } from '../../core/log/record.ts';
import { callable, oneOf, rule, withMethods } from '../../core/options.ts';
import type { DurableProvider, EventCodec } from '../../core/ports/provider.ts';
import type { Key } from '../../core/values/keys.ts';
import { oneNamespace } from './key-field.ts';

/** Another program's record, as the `key` function sees it. */
export interface KafkaRecord extends BrokerRecord {
  /** The record's own key, as the stream key that it would otherwise be. */
  readonly key: string | undefined;
  /** The decoded value, which no schema has checked. Reading it throws if it cannot be decoded. */
  readonly value: unknown;
  /** The record has no value, so `value` is null. */
  readonly tombstone: boolean;
  /** In milliseconds since the epoch. */
  readonly timestamp: number;
}

/** How items are written as records, and how records that other programs write are read. */
export interface KafkaRecordOptions {
  /** For a topic that others write: the namespace of the streams that their records belong to. Without it they are dead letters. */
  readonly namespace?: string | undefined;
  /** The header of a foreign record that holds its stream key, in place of the record's key. It needs `namespace`. */
  readonly keyHeader?: string | undefined;
  /** The field of a foreign record's body that holds its stream key. Dots reach into nested objects. Not with `keyHeader`. */
  readonly keyField?: string | undefined;
  /** Gives a foreign record's stream key, at once, and the same one each time. Not with `keyHeader` or `keyField`. */
  readonly key?: ((record: KafkaRecord) => Key) | undefined;
  /**
   * Whose record it is that has a `millrace-namespace` header and no `millrace-check`: a silo's of release 0.1.0 (`'own'`,
   * the default), or another program's that copied the headers of one (`'foreign'`). It needs `namespace`.
   */
  readonly uncheckedRecords?: 'own' | 'foreign' | undefined;
  /** What a foreign record with a null value becomes: a dead letter (the default), or its stream's `complete` mark. */
  readonly tombstones?: 'dead-letter' | 'complete' | undefined;
  /** Turns items into record values and back, at once or asynchronously. JSON by default. */
  readonly codec?: EventCodec | undefined;
}

const name = rule(
  'a string of 1 to 255 characters',
  (value) => typeof value === 'string' && value !== '' && value.length <= 255,
);

/** The rule of each option by itself. */
export const recordRules = {
  namespace: oneNamespace,
  keyHeader: name,
  keyField: name,
  key: callable,
  uncheckedRecords: oneOf('own', 'foreign'),
  tombstones: oneOf('dead-letter', 'complete'),
  codec: withMethods('an object with encode and decode methods', 'encode', 'decode'),
};

/** Checks that options which have passed their own rules go together. */
export function checkRecordOptions(options: KafkaRecordOptions, path: string): void {
  if (options.keyHeader !== undefined && options.keyField !== undefined) {
    throw new MillraceError('INVALID_OPTION', `${path} may have keyHeader or keyField, but not both.`);
  }
  if (options.key !== undefined && (options.keyHeader ?? options.keyField) !== undefined) {
    throw new MillraceError(
      'INVALID_OPTION',
      `${path}.key takes the place of keyHeader and keyField, so set only one.`,
    );
  }
  for (const option of ['keyHeader', 'keyField', 'key', 'uncheckedRecords', 'tombstones'] as const) {
    if (options[option] !== undefined && options.namespace === undefined) {
      throw new MillraceError(
        'INVALID_OPTION',
        `${path}.${option} is for records that others write, so set namespace too.`,
      );
    }
  }
}

/** The members of the provider that these options decide. */
export const recordTraits = ({ codec }: KafkaRecordOptions): Pick<DurableProvider, 'encoding' | 'writes'> => ({
  encoding: codec ?? 'json',
  writes: { headers: true, tombstones: true },
});
