import { MillraceError } from '../errors.ts';
import type { LogInfo } from '../ports/log.ts';
import { recordKeys } from '../storage/layout.ts';
import type { Records } from '../storage/records.ts';
import { logTag } from './token.ts';

/** Over how many of a partition's offsets a caller's id is checked, in a log that does not check ids itself. */
export const ID_WINDOW = 100_000;

/** What is fixed about a log when a service first uses it. */
interface ProviderRecord {
  readonly incarnation: string;
  /** Keys hash over this many. Partitions that are added later are read but not written, so no stream ever moves. */
  readonly partitions: number;
  readonly idWindow: number;
}

export interface LogLayout {
  readonly tag: number;
  readonly writtenPartitions: number;
  readonly idWindow: number | undefined;
  readonly maxEntryBytes: number;
  readonly indexesStreams: boolean;
  readonly spansPartitions: boolean;
}

/** Refuses a log other than the one that the store's cursors and checkpoints refer to. */
export async function layoutOf(records: Records, provider: string, info: LogInfo): Promise<LogLayout> {
  const { incarnation, partitions } = info;
  const stored = await records.create<ProviderRecord>(recordKeys.provider(provider), {
    incarnation,
    partitions,
    idWindow: ID_WINDOW,
  });
  if (stored.incarnation !== incarnation || stored.partitions > partitions) {
    throw new MillraceError(
      'LOG_REPLACED',
      `The provider "${provider}" has another log than when this store last saw it, so the stored positions would skip or repeat events. Point it back at the old log, or give the new one a new provider name or serviceId.`,
    );
  }
  return {
    tag: logTag(incarnation),
    writtenPartitions: stored.partitions,
    idWindow: info.deduplicates ? undefined : stored.idWindow,
    maxEntryBytes: info.maxEntryBytes,
    indexesStreams: info.indexesStreams === true,
    spansPartitions: info.spansPartitions === true,
  };
}
