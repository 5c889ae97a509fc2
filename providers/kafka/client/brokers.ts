import type { Logger } from '../../../core/ports/logger.ts';
import { type Address, addressText, type ConnectionSettings } from '../options.ts';
import { METADATA } from '../protocol/metadata.ts';
import { Broker } from './broker.ts';
import type { Connection } from './connection.ts';
import { isTransient, reasonOf } from './driver.ts';

const QUOTA_WARNING_INTERVAL_MS = 60_000;

/** The connections to a cluster, which the logs of several topics may share. They close when the last log leaves. */
export class Brokers {
  readonly #settings: ConnectionSettings;
  readonly #brokers = new Map<string, Broker>();
  readonly #users = new Map<object, Logger>();
  #members: ReadonlyMap<number, Address> = new Map();
  #informant: Promise<Address> | undefined;
  #quietUntil = 0;

  constructor(settings: ConnectionSettings) {
    this.#settings = settings;
  }

  join(user: object, logger: Logger): void {
    this.#users.set(user, logger);
  }

  /** The user's waiting reads end with `error`. */
  leave(user: object, error: Error): void {
    this.#users.delete(user);
    for (const broker of this.#brokers.values()) broker.poll.dismiss(user, error);
    if (this.#users.size > 0) return;
    for (const broker of this.#brokers.values()) broker.close();
    this.#brokers.clear();
    this.#informant = undefined;
  }

  at({ host, port }: Address): Broker {
    if (this.#users.size === 0) throw new Error('The connections are closed');
    const key = addressText({ host, port });
    let broker = this.#brokers.get(key);
    if (broker === undefined) {
      broker = new Broker({ host, port }, this.#settings, (pauseMs) => this.#warnOfQuota(key, pauseMs));
      this.#brokers.set(key, broker);
    }
    return broker;
  }

  /** Asks the broker that answered last. After a failure it looks for another, by asking them all about `topic`. */
  async any<T>(topic: string, work: (connection: Connection) => Promise<T>): Promise<T> {
    this.#informant ??= this.#findLiveBroker(topic);
    const informant = this.#informant;
    try {
      return await this.at(await informant).pools.control.use(work, this.#settings.connectTimeoutMs);
    } catch (error) {
      // A broker that is cut off from its cluster answers too, so any failure is a reason to look for another.
      if (this.#informant === informant) this.#informant = undefined;
      throw error;
    }
  }

  /** A host that vanishes closes no sockets, so requests to one that has left would otherwise wait out their timeouts. */
  noteMembers(members: ReadonlyMap<number, Address>): void {
    for (const [id, address] of this.#members) {
      if (members.has(id)) continue;
      this.#brokers.get(addressText(address))?.close();
      this.#brokers.delete(addressText(address));
    }
    this.#members = members;
  }

  async #findLiveBroker(topic: string): Promise<Address> {
    const known = [...this.#settings.seeds, ...this.#members.values()];
    const attempts = [...new Map(known.map((address) => [addressText(address), address])).values()].map((address) =>
      this.at(address)
        .pools.control.use((connection) => connection.send(METADATA, topic), this.#settings.connectTimeoutMs)
        .then(() => address),
    );
    try {
      return await Promise.any(attempts);
    } catch (error) {
      const errors: unknown[] = (error as AggregateError).errors;
      throw errors.find((one) => !isTransient(one)) ?? new Error(errors.map(reasonOf).join('; '), { cause: errors[0] });
    }
  }

  #warnOfQuota(broker: string, pauseMs: number): void {
    if (performance.now() < this.#quietUntil) return;
    this.#quietUntil = performance.now() + QUOTA_WARNING_INTERVAL_MS;
    const fields = { broker, clientId: this.#settings.clientId, pauseMs };
    for (const logger of new Set(this.#users.values())) {
      logger.warn(fields, 'A Kafka broker is throttling this client for passing its quota.');
    }
  }
}
