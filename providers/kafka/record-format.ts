// How an entry is laid out as a Kafka record. docs/kafka-records.md describes it for other programs, so it must not change.
import { crc32 } from 'node:zlib';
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
  check: Buffer.from('millrace-check'),
  origin: Buffer.from('millrace-origin'),
};

export const HEADER_PREFIX = Buffer.from('millrace-');

export const MAX_ID_LENGTH = 512;

/** More than a batch of one record adds to an entry's weight: its header, our headers' names, and all lengths. */
export const ENTRY_OVERHEAD_BYTES = 512;

/** Ties our headers to the key and value that they describe. Stream processors copy headers to all that they derive. */
export const checkOf = (key: string | Uint8Array, value: Uint8Array): number =>
  // For an empty buffer that has no memory, zlib gives 0 and not the running value.
  value.length === 0 ? crc32(key) : crc32(value, crc32(key));

/** Ties them to the topic, in fewer bytes than its name. */
export const originOf = (topic: string): number => crc32(topic);

export function recordOf(entry: NewEntry, origin: number): NewRecord {
  const headers: [Buffer, string][] = [[HEADERS.namespace, entry.namespace]];
  if (entry.id !== undefined) headers.push([HEADERS.id, entry.id]);
  if (entry.floor !== undefined) headers.push([HEADERS.floor, String(entry.floor)]);
  if (entry.types !== undefined) headers.push([HEADERS.types, entry.types]);
  if (entry.context !== undefined) headers.push([HEADERS.context, entry.context]);
  if (entry.kind !== 'item') headers.push([HEADERS.kind, entry.kind]);
  if (entry.foreign) headers.push([HEADERS.foreign, 'true']);
  if (entry.fault !== undefined) headers.push([HEADERS.fault, entry.fault]);
  headers.push([HEADERS.check, String(checkOf(entry.key, entry.payload))], [HEADERS.origin, String(origin)]);
  for (const [name, value] of entry.headers ?? []) headers.push([Buffer.from(name), value]);
  return { key: entry.key, value: entry.tombstone ? null : entry.payload, headers };
}
