import { setTimeout as delay } from 'node:timers/promises';
import { MillraceError } from '../../../core/errors.ts';
import { type Address, addressText, type Settings } from '../options.ts';
import { METADATA, type Metadata } from '../protocol/metadata.ts';
import type { TopicName } from '../protocol/wire.ts';
import type { Connection } from './connection.ts';
import { brokerError, errorType, isTransient, reasonOf } from './driver.ts';
import { Pool } from './pool.ts';

/** The most connections to one broker, by purpose. They are apart so that one kind of work never waits for another. */
export const POOL_SIZES = { poll: 9, read: 4, append: 8, offsets: 2, control: 1, progress: 1 };

/** Long enough for a leader to hand over, and short enough for the silo to hear of an outage. */
export const BRIEF_RETRY_MS = 3000;

export interface Leader extends Address {
  readonly epoch: number;
}

const poolKey = (address: Address, purpose: string): string => `${purpose} ${addressText(address)}`;

/** The brokers, and what they last said about one topic. */
export class Cluster {
  readonly settings: Settings;
  readonly #pools = new Map<string, Pool>();
  #metadata: Metadata | undefined;
  #identity: TopicName | undefined;
  #informant: Address | undefined;
  #refreshing: Promise<Metadata> | undefined;
  #closed = false;

  constructor(settings: Settings) {
    this.settings = settings;
  }

  get topic(): TopicName {
    return this.#identity ?? { name: this.settings.topic, id: undefined };
  }

  get partitions(): number {
    return this.#metadata?.partitions.size ?? 0;
  }

  pool(address: Address, purpose: keyof typeof POOL_SIZES): Pool {
    if (this.#closed) throw this.#closedError();
    const key = poolKey(address, purpose);
    let pool = this.#pools.get(key);
    if (pool === undefined) {
      pool = new Pool({ host: address.host, port: address.port }, this.settings, POOL_SIZES[purpose]);
      this.#pools.set(key, pool);
    }
    return pool;
  }

  leader(partition: number): Leader {
    const known = this.#metadata?.partitions.get(partition);
    const address = known && this.#metadata?.brokers.get(known.leader);
    if (known === undefined) throw new Error(`There is no partition ${partition}`);
    if (address === undefined) throw new Error(`Partition ${partition} has no leader`);
    return { ...address, epoch: known.epoch };
  }

  /** Asks the broker that answered last. After a failure it looks for another, among all of them at once. */
  async anyBroker<T>(work: (connection: Connection) => Promise<T>): Promise<T> {
    this.#informant ??= await this.#findLiveBroker();
    try {
      return await this.pool(this.#informant, 'control').use(work, this.settings.connectTimeoutMs);
    } catch (error) {
      // A broker that is cut off from its cluster answers too, so any failure is a reason to look for another.
      this.#informant = undefined;
      throw error;
    }
  }

  /** Reads the topic's leaders again, and rejects with `LOG_REPLACED` if it is not the topic that was first seen. */
  refresh(): Promise<Metadata> {
    this.#refreshing ??= this.#readMetadata().finally(() => {
      this.#refreshing = undefined;
    });
    return this.#refreshing;
  }

  /** Runs `work` until it succeeds, following the leaders. What it rejects with says that it could not do `what`. */
  async retry<T>(what: string, forMs: number, work: () => Promise<T>): Promise<T> {
    const deadline = performance.now() + forMs;
    for (let attempt = 0; ; attempt++) {
      try {
        if (attempt > 0) await this.refresh();
        return await work();
      } catch (error) {
        if (this.#closed) throw this.#closedError();
        if (!isTransient(error) || performance.now() >= deadline) throw this.failure(what, error);
        await delay(Math.min(10 * 2 ** attempt, 250));
      }
    }
  }

  failure(what: string, cause: unknown): MillraceError {
    if (cause instanceof MillraceError) return cause;
    const { brokers, topic } = this.settings;
    const message = `Could not ${what} the Kafka topic "${topic}" at ${brokers.join(', ')}: ${reasonOf(cause)}`;
    return new MillraceError('LOG_UNAVAILABLE', message, { cause });
  }

  close(): void {
    this.#closed = true;
    for (const pool of this.#pools.values()) pool.close();
    this.#pools.clear();
  }

  #closedError(): MillraceError {
    return new MillraceError('LOG_UNAVAILABLE', `The log of the Kafka topic "${this.settings.topic}" is closed.`);
  }

  async #findLiveBroker(): Promise<Address> {
    const known = [...this.settings.seeds, ...(this.#metadata?.brokers.values() ?? [])];
    const attempts = [...new Map(known.map((address) => [addressText(address), address])).values()].map((address) =>
      this.pool(address, 'control')
        .use((connection) => connection.send(METADATA, this.settings.topic), this.settings.connectTimeoutMs)
        .then(() => address),
    );
    try {
      return await Promise.any(attempts);
    } catch (error) {
      const errors: unknown[] = (error as AggregateError).errors;
      throw errors.find((one) => !isTransient(one)) ?? new Error(errors.map(reasonOf).join('; '), { cause: errors[0] });
    }
  }

  async #readMetadata(): Promise<Metadata> {
    const name = this.settings.topic;
    const metadata = await this.anyBroker(async (connection) => {
      const answer = await connection.send(METADATA, name);
      if (answer.errorCode !== 0) throw brokerError(answer.errorCode);
      return answer;
    });
    this.#identity ??= { name, id: metadata.topicId };
    if (this.#identity.id !== undefined && metadata.topicId?.equals(this.#identity.id) === false) {
      const advice = 'Its offsets no longer mean what the silo has stored.';
      throw new MillraceError('LOG_REPLACED', `The Kafka topic "${name}" was deleted and created again. ${advice}`);
    }
    for (const [id, address] of this.#metadata?.brokers ?? []) if (!metadata.brokers.has(id)) this.#abandon(address);
    this.#metadata = metadata;
    return metadata;
  }

  /** A host that vanishes closes no sockets, so its requests would otherwise wait out their timeouts. */
  #abandon(address: Address): void {
    for (const purpose of Object.keys(POOL_SIZES)) {
      this.#pools.get(poolKey(address, purpose))?.close();
      this.#pools.delete(poolKey(address, purpose));
    }
  }
}

export const isMissingTopic = (error: unknown): boolean => errorType(error) === 'UNKNOWN_TOPIC_OR_PARTITION';
