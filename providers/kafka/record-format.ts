// How an entry is laid out as a Kafka record. docs/kafka.md describes it for other programs, so it must not change.
import type { NewEntry } from '../../core/ports/log.ts';
import type { NewRecord } from './protocol/record.ts';

export const HEADERS = {
  namespace: Buffer.from('millrace-namespace'),
  id: Buffer.from('millrace-id'),
  floor: Buffer.from('millrace-floor'),
  types: Buffer.from('millrace-types'),
  context: Buffer.from('millrace-context'),
  kind: Buffer.from('millrace-kind'),
  foreign: Buffer.from('millrace-foreign'),
  fault: Buffer.from('millrace-fault'),
};

export const MAX_ID_LENGTH = 512;

/** More than a batch of one record adds to an entry's weight: its header, our headers' names, and all lengths. */
export const ENTRY_OVERHEAD_BYTES = 512;

export function recordOf(entry: NewEntry): NewRecord {
  const headers: [Buffer, string][] = [[HEADERS.namespace, entry.namespace]];
  if (entry.id !== undefined) headers.push([HEADERS.id, entry.id]);
  if (entry.floor !== undefined) headers.push([HEADERS.floor, String(entry.floor)]);
  if (entry.types !== undefined) headers.push([HEADERS.types, entry.types]);
  if (entry.context !== undefined) headers.push([HEADERS.context, entry.context]);
  if (entry.kind !== 'item') headers.push([HEADERS.kind, entry.kind]);
  if (entry.foreign) headers.push([HEADERS.foreign, 'true']);
  if (entry.fault !== undefined) headers.push([HEADERS.fault, entry.fault]);
  return { key: entry.key, value: entry.payload, headers };
}
