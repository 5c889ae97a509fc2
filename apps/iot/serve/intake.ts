import { defineStream, MillraceError } from 'millrace';
import { quoted } from '../../shared/terminal.ts';
import { type Reading, Readings } from '../grains/streams.ts';
import { isShortName, LIMITS } from '../limits.ts';
import { JsonRecords } from '../read/json-record.ts';
import { cleanName } from '../read/row.ts';

const records = new JsonRecords({ encoding: 'utf-8', note: () => {} });

/** The reading that a device's JSON holds, read as a file's record is, or what is wrong with it. */
export function readingOf(json: string): Reading | string {
  // Many sensors send a bare number.
  const text = /^\s*-?\d[\d.eE+-]*\s*$/.test(json) ? `{"value":${json}}` : json;
  const { problem, fields } = records.read({ line: 0, text, open: false });
  return problem ?? { fields: fields.filter(([name]) => name !== 'messageId') };
}

/** A device's name, spelt as it would be from a file. */
export function deviceKey(given: string): string {
  const key = cleanName(given);
  if (key !== '' && isShortName(key)) return key;
  throw new MillraceError('INVALID_KEY', `A device's name has 1 to ${LIMITS.nameBytes} bytes, unlike ${quoted(key)}.`);
}

/** The same streams as `Readings`, with a schema that turns a device's own JSON into a reading. */
export const SentReadings = defineStream<Reading>(Readings.namespace, {
  schema: {
    '~standard': {
      version: 1,
      vendor: 'millrace',
      validate(sent) {
        const value = readingOf(JSON.stringify(sent));
        return typeof value === 'string' ? { issues: [{ message: value }] } : { value };
      },
    },
  },
});
