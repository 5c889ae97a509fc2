// A message comes again when its delete failed, or its silo died first. Readers drop a repeated id within their window,
// but a busy partition can move further than that while the message is hidden, so the pump looks at the rest itself.
import { hashKey } from '../../core/hashing.ts';
import { ID_WINDOW } from '../../core/log/log-identity.ts';
import type { Log, LogInfo, NewEntry } from '../../core/ports/log.ts';

/** How far a silo's clock may be behind the queue's. */
const CLOCK_SLACK_MS = 5 * 60_000;

const identity = ({ namespace, key, id }: NewEntry): string => JSON.stringify([namespace, key, id]);

/** Finds the entries that a log has had since long ago. */
export class Redeliveries {
  /** The log for the silo to open, so that we hear what it says of itself. */
  readonly log: Log;
  #info: LogInfo | undefined;

  constructor(log: Log) {
    this.log = {
      open: async () => {
        this.#info = await log.open();
        return this.#info;
      },
      append: (partition, entries) => log.append(partition, entries),
      read: (partition, request) => log.read(partition, request),
      bounds: (partition) => log.bounds(partition),
      offsetAt: (partition, timestamp) => log.offsetAt(partition, timestamp),
      close: () => log.close(),
    };
  }

  /** Those of `entries`, which were queued at or after `queuedAt`, that the log holds too far back for its readers. */
  async find(entries: readonly NewEntry[], queuedAt: number, signal: AbortSignal): Promise<Set<NewEntry>> {
    const { deduplicates, partitions } = this.#info as LogInfo;
    if (deduplicates) return new Set();
    const ids = new Set(entries.map((entry) => entry.id));
    const held = new Set<string>();
    for (const partition of new Set(entries.map((entry) => hashKey(entry.key) % partitions))) {
      // Half the window is left for what others append before we do, and the end moves on while we read.
      const horizon = async (): Promise<number> => (await this.log.bounds(partition)).end - ID_WINDOW / 2;
      let until = await horizon();
      let from = until > 0 ? await this.log.offsetAt(partition, queuedAt - CLOCK_SLACK_MS) : 0;
      while (from < until) {
        signal.throwIfAborted();
        const page = await this.log.read(partition, { from });
        for (const entry of page.entries) if (ids.has(entry.id)) held.add(identity(entry));
        from = page.next;
        if (from >= until) until = await horizon();
      }
    }
    return new Set(entries.filter((entry) => held.has(identity(entry))));
  }
}
