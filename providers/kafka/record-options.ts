// The options that say what a record holds, and which stream it belongs to.
import { MillraceError } from '../../core/errors.ts';
import { oneOf, rule, withMethods } from '../../core/options.ts';
import type { EventCodec } from '../../core/ports/provider.ts';
import { oneNamespace } from './key-field.ts';

/** How items are written as records, and how records that other programs write are read. */
export interface KafkaRecordOptions {
  /** For a topic that others write: the namespace of the streams that their records belong to. Without it they are dead letters. */
  readonly namespace?: string | undefined;
  /** The header of a foreign record that holds its stream key, in place of the record's key. It needs `namespace`. */
  readonly keyHeader?: string | undefined;
  /** The field of a foreign record's body that holds its stream key. Dots reach into nested objects. Not with `keyHeader`. */
  readonly keyField?: string | undefined;
  /** What a foreign record with a null value becomes: a dead letter (the default), or its stream's `complete` mark. */
  readonly tombstones?: 'dead-letter' | 'complete' | undefined;
  /** Turns items into record values and back. JSON by default. */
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
  tombstones: oneOf('dead-letter', 'complete'),
  codec: withMethods('an object with encode and decode methods', 'encode', 'decode'),
};

/** Checks that options which have passed their own rules go together. */
export function checkRecordOptions(options: KafkaRecordOptions, path: string): void {
  if (options.keyHeader !== undefined && options.keyField !== undefined) {
    throw new MillraceError('INVALID_OPTION', `${path} may have keyHeader or keyField, but not both.`);
  }
  for (const option of ['keyHeader', 'keyField', 'tombstones'] as const) {
    if (options[option] !== undefined && options.namespace === undefined) {
      throw new MillraceError(
        'INVALID_OPTION',
        `${path}.${option} is for records that others write, so set namespace too.`,
      );
    }
  }
}

/** The members of the provider that these options decide. */
export const recordTraits = ({ codec }: KafkaRecordOptions): { encoding: EventCodec | 'json' } => ({
  encoding: codec ?? 'json',
});
