import type { Address, ConnectionSettings } from '../options.ts';
import { FETCH, type Fetched, type FetchPosition } from '../protocol/fetch.ts';
import { END_OF_EPOCH, LIST_OFFSETS, type OffsetAnswer, type OffsetQuestion } from '../protocol/offsets.ts';
import { type PartitionBatch, PRODUCE, type Produced } from '../protocol/produce.ts';
import { Batcher } from './batcher.ts';
import { brokerError } from './driver.ts';
import { LongPoll } from './long-poll.ts';
import { POOL_SIZES, Pool, type Purpose } from './pool.ts';

export interface Append extends PartitionBatch {
  /** Hears that the batch is leaving, after which it may be written whatever else happens. */
  onSend(): void;
}

export type OffsetBatcher = Batcher<OffsetQuestion, OffsetAnswer>;

/** The connections to one broker, and the requests that the partitions which it leads share. */
export class Broker {
  readonly pools: Readonly<Record<Purpose, Pool>>;
  readonly appends: Batcher<Append, Produced>;
  readonly fetches: Batcher<FetchPosition, Fetched>;
  readonly poll: LongPoll;
  readonly committedOffsets: OffsetBatcher;
  readonly heldOffsets: OffsetBatcher;
  readonly epochEnds: OffsetBatcher;

  constructor(address: Address, settings: ConnectionSettings, onThrottle: (pauseMs: number) => void) {
    const { timeoutMs } = settings;
    const pools = Object.fromEntries(
      Object.entries(POOL_SIZES).map(([purpose, size]) => [purpose, new Pool(address, settings, size, onThrottle)]),
    ) as Record<Purpose, Pool>;
    this.pools = pools;

    // An answer waits for the replicas of its slowest partition, so appends keep apart while there are connections.
    this.appends = new Batcher({
      pool: pools.append,
      isEager: true,
      sizeOf: ({ batch }) => batch.length,
      send(connection, batches) {
        for (const { onSend } of batches) onSend();
        return connection.send(PRODUCE, { batches, timeoutMs });
      },
    });
    this.fetches = new Batcher({
      pool: pools.read,
      send: (connection, positions) => connection.send(FETCH, { waitMs: 0, positions }),
    });
    this.poll = new LongPoll(async (positions, waitMs) => {
      const request = { waitMs, positions };
      const answer = await pools.poll.use((connection) => connection.send(FETCH, request), timeoutMs + waitMs);
      if (answer.errorCode) throw brokerError(answer.errorCode);
      return answer.partitions;
    });

    const offsets = (committed: boolean): OffsetBatcher =>
      new Batcher({
        pool: pools.offsets,
        send: (connection, questions) => connection.send(LIST_OFFSETS, { committed, questions }),
      });
    this.committedOffsets = offsets(true);
    this.heldOffsets = offsets(false);
    this.epochEnds = new Batcher({
      pool: pools.offsets,
      send: (connection, questions) => connection.send(END_OF_EPOCH, questions),
    });
  }

  close(): void {
    for (const pool of Object.values(this.pools)) pool.close();
  }
}
