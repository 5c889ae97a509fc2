import { MillraceError } from '../errors.ts';
import { hashKey, uniqueId } from '../hashing.ts';
import { recordKeys } from '../storage/layout.ts';
import { type Records, UNCHANGED } from '../storage/records.ts';
import { ignore, sleep } from '../waiting.ts';

/** It has many divisors, so for most numbers of partitions all of a shard's keys lie in one partition. */
const SHARDS = 240;
const HEARTBEAT_MS = 1000;
/** How long a silo that left no word of stopping has to stay silent before another takes its place. */
const SILENCE_MS = 3500;
const LOOK_INTERVAL_MS = 100;

/** The service's one record. */
interface Service {
  readonly shards: number;
  /** Rises with each start, and is the fencing number of all that the silo then writes. */
  readonly fence: number;
  readonly holder: string | undefined;
  readonly beat: number;
}

/** Makes one silo the owner of all a service's grains. Fencing keeps that safe, and the heartbeat only makes it polite. */
export class Ownership {
  fence = 0;
  readonly #records: Records;
  readonly #id = uniqueId();
  #shards = SHARDS;
  #timer: NodeJS.Timeout | undefined;

  constructor(records: Records) {
    this.#records = records;
  }

  shardOf(key: string): number {
    return hashKey(key) % this.#shards;
  }

  shards(): number[] {
    return Array.from({ length: this.#shards }, (_, shard) => shard);
  }

  fenceOf(_key: string): number {
    return this.fence;
  }

  /** An `exclusive` store has seen to it that no other silo runs. `onLost` hears that one has taken over after all. */
  async take(exclusive: boolean, onLost: (error: MillraceError) => void): Promise<void> {
    const before = exclusive ? undefined : await this.#waitForSilence();
    const taken = await this.#records.update<Service>(recordKeys.service, (service) => {
      if (!exclusive && service?.holder !== undefined && service.fence !== before?.fence) throw alreadyRunning();
      return { shards: service?.shards ?? SHARDS, fence: (service?.fence ?? 0) + 1, holder: this.#id, beat: 0 };
    });
    ({ fence: this.fence, shards: this.#shards } = taken as Service);
    if (exclusive) return;
    const beat = async (): Promise<void> => {
      const service = await this.#change((held) => ({ ...held, beat: held.beat + 1 })).catch(ignore);
      if (this.#timer === undefined) return;
      if (service && service.holder !== this.#id)
        onLost(new MillraceError('ALREADY_RUNNING', 'Another silo has taken over this service.'));
      else this.#timer.refresh();
    };
    this.#timer = setTimeout(beat, HEARTBEAT_MS).unref();
  }

  stopBeating(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
  }

  async release(): Promise<void> {
    this.stopBeating();
    if (this.fence > 0) await this.#change((held) => ({ ...held, holder: undefined }));
  }

  #change(change: (held: Service) => Service): Promise<Service | undefined> {
    return this.#records.update<Service>(recordKeys.service, (service) =>
      service?.holder === this.#id ? change(service) : UNCHANGED,
    );
  }

  async #waitForSilence(): Promise<Service | undefined> {
    const first = await this.#records.get<Service>(recordKeys.service);
    const began = performance.now();
    for (
      let service = first;
      service?.holder !== undefined;
      service = await this.#records.get<Service>(recordKeys.service)
    ) {
      if (service.beat !== first?.beat || service.fence !== first.fence) throw alreadyRunning();
      if (performance.now() - began >= SILENCE_MS) break;
      await sleep(LOOK_INTERVAL_MS);
    }
    return first;
  }
}

function alreadyRunning(): MillraceError {
  return new MillraceError(
    'ALREADY_RUNNING',
    'Another silo is running this service on this store. Stop it, or use another serviceId.',
  );
}
