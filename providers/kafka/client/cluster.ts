import { setTimeout as delay } from 'node:timers/promises';
import { MillraceError } from '../../../core/errors.ts';
import type { Logger } from '../../../core/ports/logger.ts';
import type { Address, Settings } from '../options.ts';
import { METADATA, type Metadata } from '../protocol/metadata.ts';
import type { TopicName } from '../protocol/wire.ts';
import type { Broker } from './broker.ts';
import type { Brokers } from './brokers.ts';
import type { Connection } from './connection.ts';
import { brokerError, errorType, isTransient, reasonOf } from './driver.ts';

/** Long enough for a leader to hand over, and short enough for the silo to hear of an outage. */
export const BRIEF_RETRY_MS = 3000;

/** A partition that has had no leader for this long is offline, and not between two leaders. */
const ELECTION_MS = 1000;

export interface Leader {
  readonly broker: Broker;
  /** It is -1 if the brokers do not tell. */
  readonly epoch: number;
}

class NoLeader extends Error {
  readonly isOffline: boolean;

  constructor(partition: number, isOffline: boolean) {
    super(`Partition ${partition} has no leader, since none of its in-sync replicas is up`);
    this.isOffline = isOffline;
  }
}

/** The brokers, and what they last said about one topic. */
export class Cluster {
  readonly settings: Settings;
  readonly logger: Logger;
  readonly #brokers: Brokers;
  #metadata: Metadata | undefined;
  #topic: TopicName;
  /** It outlasts brokers that stop telling it. */
  #knownId: Buffer | undefined;
  #leaderlessSince = new Map<number, number>();
  #refreshing: Promise<Metadata> | undefined;
  #closed = false;

  constructor(settings: Settings, brokers: Brokers, logger: Logger) {
    this.settings = settings;
    this.logger = logger;
    this.#brokers = brokers;
    this.#topic = { name: settings.topic, id: undefined };
    brokers.join(this, logger);
  }

  get topic(): TopicName {
    return this.#topic;
  }

  get partitions(): number {
    return this.#metadata?.partitions.size ?? 0;
  }

  broker(address: Address): Broker {
    if (this.#closed) throw this.#closedError();
    return this.#brokers.at(address);
  }

  epochOf(partition: number): number {
    return this.#metadata?.partitions.get(partition)?.epoch ?? -1;
  }

  leader(partition: number): Leader {
    const known = this.#metadata?.partitions.get(partition);
    const address = known && this.#metadata?.brokers.get(known.leader);
    if (known === undefined) throw new Error(`There is no partition ${partition}`);
    if (address !== undefined) return { broker: this.broker(address), epoch: known.epoch };
    throw new NoLeader(partition, performance.now() - (this.#leaderlessSince.get(partition) ?? 0) >= ELECTION_MS);
  }

  async anyBroker<T>(work: (connection: Connection) => Promise<T>): Promise<T> {
    if (this.#closed) throw this.#closedError();
    return this.#brokers.any(this.settings.topic, work);
  }

  /** Reads the topic's leaders again, and rejects with `LOG_REPLACED` if it is not the topic that was first seen. */
  refresh(): Promise<Metadata> {
    this.#refreshing ??= this.#readMetadata().finally(() => {
      this.#refreshing = undefined;
    });
    return this.#refreshing;
  }

  /**
   * Runs `work` until it succeeds, following the leaders. What it rejects with says that it could not do `what`.
   * A brief retry does not wait for a partition that is offline.
   */
  async retry<T>(what: string, forMs: number, work: () => Promise<T>): Promise<T> {
    const deadline = performance.now() + forMs;
    for (let attempt = 0; ; attempt++) {
      try {
        if (attempt > 0) await this.refresh();
        return await work();
      } catch (error) {
        if (this.#closed) throw this.#closedError();
        const isOffline = error instanceof NoLeader && error.isOffline && attempt > 0 && forMs <= BRIEF_RETRY_MS;
        if (isOffline || !isTransient(error) || performance.now() >= deadline) throw this.failure(what, error);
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
    this.#brokers.leave(this, this.#closedError());
  }

  #closedError(): MillraceError {
    return new MillraceError('LOG_UNAVAILABLE', `The log of the Kafka topic "${this.settings.topic}" is closed.`);
  }

  async #readMetadata(): Promise<Metadata> {
    const name = this.settings.topic;
    const metadata = await this.anyBroker(async (connection) => {
      const answer = await connection.send(METADATA, name);
      if (answer.errorCode !== 0) throw brokerError(answer.errorCode);
      return answer;
    });
    this.#knownId ??= metadata.topicId;
    if (this.#knownId !== undefined && metadata.topicId?.equals(this.#knownId) === false) {
      const advice = 'Its offsets no longer mean what the silo has stored.';
      throw new MillraceError('LOG_REPLACED', `The Kafka topic "${name}" was deleted and created again. ${advice}`);
    }
    this.#brokers.noteMembers(metadata.brokers);
    const leaderless = [...metadata.partitions].filter(([, { leader }]) => !metadata.brokers.has(leader));
    this.#leaderlessSince = new Map(
      leaderless.map(([partition]) => [partition, this.#leaderlessSince.get(partition) ?? performance.now()]),
    );
    this.#topic = { name, id: metadata.topicId };
    this.#metadata = metadata;
    return metadata;
  }
}

export const isMissingTopic = (error: unknown): boolean => errorType(error) === 'UNKNOWN_TOPIC_OR_PARTITION';
