import assert from 'node:assert/strict';
import type { Log, LogEntry, LogInfo, NewEntry, ReadRequest } from '../../core/ports/log.ts';
import { bytes, type CaseScope, latin1 } from './case.ts';

/** One new, empty log. */
export interface LogSubject {
  /** A `Log` over it that is not yet open. A case has one open at a time. */
  create(): Log | Promise<Log>;
  /** Deletes the log while it is closed, so that the next `open` starts a new one. Without it, that is not checked. */
  readonly recreate?: (() => unknown) | undefined;
}

/** Names a new, empty log that has this many partitions. */
export type LogSetup = (scope: CaseScope & { readonly partitions: number }) => LogSubject | Promise<LogSubject>;

/** What to expect of a log. Each is false by default. */
export interface LogTraits {
  /** It refuses an entry whose stream and id it already has. `open` must report the same. */
  readonly deduplicates?: boolean | undefined;
  /** It can read one stream without going through the rest. `open` must report the same. */
  readonly indexesStreams?: boolean | undefined;
  /** An entry's `foreign` and `fault` come back as they were appended. */
  readonly keepsFaults?: boolean | undefined;
}

export interface OpenLog {
  readonly log: Log;
  readonly info: LogInfo;
}

export interface LogFixture extends OpenLog, LogSubject {
  reopen(whileClosed?: () => unknown): Promise<OpenLog>;
}

export async function startLog(setup: LogSetup, scope: CaseScope, partitions: number): Promise<LogFixture> {
  const subject = await setup({ ...scope, partitions });
  let live: Log | undefined;
  scope.defer(() => live?.close());
  const reopen = async (whileClosed?: () => unknown): Promise<OpenLog> => {
    await live?.close();
    live = undefined;
    await whileClosed?.();
    const log = await subject.create();
    const info = await log.open();
    live = log;
    return { log, info };
  };
  return { ...subject, ...(await reopen()), reopen };
}

export function entry(key: string, text = '', fields: Partial<NewEntry> = {}): NewEntry {
  return { namespace: 'ns', key, kind: 'item', payload: bytes(text), ...fields };
}

export const textOf = ({ payload }: NewEntry): string => latin1(payload);
export const offsetsOf = (entries: readonly LogEntry[]): number[] => entries.map((each) => each.offset);
export const outOfRange = { code: 'OFFSET_OUT_OF_RANGE' };

/** The fields that were appended, in a form that compares equal across Buffers and absent fields. */
export function plainEntry({
  namespace,
  key,
  kind,
  payload,
  types,
  context,
  id,
  floor,
  foreign,
  fault,
}: NewEntry): object {
  return {
    namespace,
    key,
    kind,
    types,
    context,
    id,
    floor,
    fault,
    payload: latin1(payload),
    foreign: foreign === true,
  };
}

/** Reads to the end, checking each page's own promises on the way. */
export async function readAll(
  log: Log,
  partition: number,
  { from, stream, limit }: Partial<ReadRequest> = {},
): Promise<LogEntry[]> {
  const { start, end } = await log.bounds(partition);
  const all: LogEntry[] = [];
  for (let at = from ?? start; at < end; ) {
    const { entries, next } = await log.read(partition, { from: at, stream, limit });
    assert.ok(next > at, `A read from ${at}, before the end, gave ${next} as where to read next.`);
    assert.ok(
      entries.every(({ offset }, n) => offset > (entries[n - 1]?.offset ?? at - 1) && offset < next),
      `The offsets of a page must rise from ${at}, and stay below ${next}.`,
    );
    for (const each of entries) {
      if (!stream || (each.namespace === stream.namespace && each.key === stream.key)) all.push(each);
    }
    at = next;
  }
  return all;
}
