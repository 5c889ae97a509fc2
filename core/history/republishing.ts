// A store that is restored beside a log that is not has its grains handle events again, and publish again what the log
// holds already. So what a handler publishes is named after its event. The store remembers where each log ended, and
// before a publish goes out it is looked for among those that were appended after that and before this start.
import { hash } from 'node:crypto';
import { uniqueId } from '../hashing.ts';
import type { LogEntry, NewEntry } from '../ports/log.ts';
import { recordKeys } from '../storage/layout.ts';
import { type Records, UNCHANGED } from '../storage/records.ts';
import { ignore } from '../waiting.ts';
import type { Loss } from './loss.ts';

const PREFIX = '~~=';
const NAME_LENGTH = 22;
const MAX_STRETCHES = 16;

/** Names a publish after its cause. One that would not be the same a second time, as a batch's, is only noticed. */
export function derivedId(cause: string, repeatable: boolean): string {
  const id = PREFIX + hash('sha256', cause, 'base64url').slice(0, NAME_LENGTH);
  return repeatable ? id : id + uniqueId();
}

const nameIn = (id: string): bigint =>
  Buffer.from(id.slice(PREFIX.length, PREFIX.length + 12), 'base64url').readBigUInt64LE();

/** Each durable provider's partitions' ends. */
export type Ends = Readonly<Record<string, readonly number[]>>;

/** What was appended between the store's last note of the ends and a start. */
interface Stretch {
  readonly from: Ends;
  readonly to: Ends;
}

interface EndsRecord {
  readonly ends: Ends;
  readonly stretches: readonly Stretch[];
}

/** What it needs of the silo's logs. */
export interface Logs {
  knownEnds(): Ends;
  scan(provider: string, partition: number, from: number, to: number): AsyncIterable<readonly LogEntry[]>;
  /** Whether every subscriber is done with all before these ends. */
  havePassed(ends: Ends): Promise<boolean>;
}

/** Keeps a restored store's grains from publishing twice. */
export class Republishing {
  readonly #records: Records;
  readonly #logs: Logs;
  readonly #record: (loss: Loss) => Promise<void>;
  readonly #warn: (provider: string) => void;
  #stretches: readonly Stretch[] = [];
  #noted = '';
  #warned = false;
  /** The sorted names in each partition's stretches. They are read when a grain first publishes there. */
  readonly #names = new Map<string, Promise<BigUint64Array>>();

  constructor(records: Records, logs: Logs, record: (loss: Loss) => Promise<void>, warn: (provider: string) => void) {
    this.#records = records;
    this.#logs = logs;
    this.#record = record;
    this.#warn = warn;
  }

  async open(): Promise<void> {
    const to = this.#logs.knownEnds();
    const stored = await this.#records.update<EndsRecord>(recordKeys.ends, (record) => {
      if (record === undefined) return { ends: to, stretches: [] };
      const ends = furthest(record.ends, to);
      if (JSON.stringify(ends) === JSON.stringify(record.ends)) return UNCHANGED;
      const stretches = [...record.stretches, { from: record.ends, to: ends }];
      // A subscriber that is stuck keeps every stretch alive, so the oldest two become one.
      const [first, second] = stretches as [Stretch, Stretch];
      if (stretches.length > MAX_STRETCHES) stretches.splice(0, 2, { from: first.from, to: second.to });
      return { ends, stretches };
    });
    this.#stretches = stored?.stretches ?? [];
  }

  /** Notes where the logs end now, and forgets the stretches whose causes have all been handled. */
  readonly note = async (): Promise<void> => {
    const ends = this.#logs.knownEnds();
    const oldest = this.#stretches[0];
    const passed = oldest !== undefined && (await this.#logs.havePassed(oldest.to)) ? JSON.stringify(oldest.to) : '';
    if (passed === '' && JSON.stringify(ends) === this.#noted) return;
    await this.#records.update<EndsRecord>(recordKeys.ends, (record = { ends, stretches: [] }) => ({
      ends: furthest(record.ends, ends),
      stretches: record.stretches.filter(({ to }) => JSON.stringify(to) !== passed),
    }));
    this.#noted = JSON.stringify(ends);
    if (passed !== '') this.#stretches = this.#stretches.slice(1);
    if (this.#stretches.length === 0) this.#names.clear();
  };

  /** Some publish may be in a log already. */
  get watchful(): boolean {
    return this.#stretches.length > 0;
  }

  /** Whether the partition holds this publish from before a restore. */
  async isPublished(provider: string, partition: number, { id, floor = 0 }: NewEntry): Promise<boolean> {
    const last = this.#stretches.at(-1)?.to;
    if (!id?.startsWith(PREFIX) || !includes(await this.#namesIn(provider, partition), nameIn(id))) return false;
    // One with a lower floor was committed before this start, so a crash explains its first copy just as well.
    if (floor < (last?.[provider]?.[partition] ?? 0)) return id.length === PREFIX.length + NAME_LENGTH;
    if (!this.#warned) this.#warn(provider);
    this.#warned = true;
    if (id.length === PREFIX.length + NAME_LENGTH) return true;
    const message = `The store is older than the log of the provider "${provider}". What batch handlers publish as they handle events again cannot be matched with what they published before, and counts twice.`;
    await this.#record({ name: `republished ${JSON.stringify(last)}`, message, provider });
    return false;
  }

  #namesIn(provider: string, partition: number): Promise<BigUint64Array> {
    const key = `${provider} ${partition}`;
    let names = this.#names.get(key);
    if (names === undefined) {
      names = this.#read(provider, partition);
      this.#names.set(key, names);
      names.catch(() => this.#names.delete(key)).catch(ignore);
    }
    return names;
  }

  async #read(provider: string, partition: number): Promise<BigUint64Array> {
    let names = new BigUint64Array(1024);
    let count = 0;
    for (const { from, to } of this.#stretches) {
      const end = to[provider]?.[partition] ?? 0;
      for await (const page of this.#logs.scan(provider, partition, from[provider]?.[partition] ?? 0, end)) {
        for (const { id } of page) {
          if (!id?.startsWith(PREFIX) || id.length < PREFIX.length + NAME_LENGTH) continue;
          if (count === names.length) {
            const larger = new BigUint64Array(2 * count);
            larger.set(names);
            names = larger;
          }
          names[count++] = nameIn(id);
        }
      }
    }
    return names.subarray(0, count).sort();
  }
}

function furthest(stored: Ends, now: Ends): Ends {
  const raised = Object.entries(now).map(([provider, ends]) => [
    provider,
    ends.map((end, partition) => Math.max(end, stored[provider]?.[partition] ?? 0)),
  ]);
  return { ...stored, ...Object.fromEntries(raised) };
}

function includes(sorted: BigUint64Array, name: bigint): boolean {
  let low = 0;
  for (let high = sorted.length; low < high; ) {
    const middle = (low + high) >>> 1;
    if ((sorted[middle] as bigint) < name) low = middle + 1;
    else high = middle;
  }
  return sorted[low] === name;
}
