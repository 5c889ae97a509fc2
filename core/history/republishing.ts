// A store that is restored beside a log that is not has its grains handle events again, and publish again what the log
// holds already. So what a handler publishes is named after its event. The store remembers where each log ended, and
// before a publish goes out it is looked for among those that were appended after that and before this start.
import { isDeepStrictEqual } from 'node:util';
import type { LogEntry, NewEntry } from '../ports/log.ts';
import { recordKeys } from '../storage/record-keys.ts';
import { type Records, UNCHANGED } from '../storage/records.ts';
import { ignore } from '../waiting.ts';
import type { Loss } from './loss.ts';
import { fingerprintsOf } from './publish-names.ts';
import type { Ends, EndsRecord, Stretch } from './stretches.ts';
import { closedBy, endIn, endsWithin, furthest, isOpen, topOf, withStretch } from './stretches.ts';

/** What it needs of the silo's logs. */
export interface Logs {
  /** A partition that has not answered yet has `UNKNOWN`. */
  knownEnds(): Ends;
  /** Asks the partitions again that have not answered yet, and does not wait for them. */
  reach(): void;
  /** How far the checkpoints show that the logs had got. It gives nothing for a store that has read none. */
  checkpointedEnds(): Promise<Ends | undefined>;
  /** It stops at the partition's end. */
  scan(provider: string, partition: number, from: number, to: number): AsyncIterable<readonly LogEntry[]>;
  /** Gives a test, to be repeated until it holds, that all before the stretch's end has been handled and its effects sent. */
  watch(stretch: Stretch): () => Promise<boolean>;
}

/** Where an event lies. */
export interface Place {
  readonly provider: string;
  readonly partition: number;
  readonly offset: number;
}

/** Keeps a restored store's grains from publishing twice. */
export class Republishing {
  /** The silo has a log that outlives its store. */
  active = false;

  readonly #records: Records;
  readonly #logs: Logs;
  readonly #record: (loss: Loss) => Promise<void>;
  readonly #warn: (provider: string) => void;
  #stretches: readonly Stretch[] = [];
  #watched: { readonly stretch: Stretch; readonly isOver: () => Promise<boolean> } | undefined;
  #noted: Ends | undefined;
  #openedAt = 0;
  #warned = false;
  /** The sorted fingerprints in each partition's stretches. They are read when a grain first publishes there. */
  readonly #names = new Map<string, Promise<BigUint64Array>>();

  constructor(records: Records, logs: Logs, record: (loss: Loss) => Promise<void>, warn: (provider: string) => void) {
    this.#records = records;
    this.#logs = logs;
    this.#record = record;
    this.#warn = warn;
  }

  async open(): Promise<void> {
    this.active = true;
    this.#openedAt = Date.now();
    const now = this.#logs.knownEnds();
    // Release 0.1.0 kept no such record, and its store may be a backup all the same.
    const unnoted = (await this.#records.read(recordKeys.ends)) === undefined;
    const ends = unnoted ? await this.#logs.checkpointedEnds() : undefined;
    const stored = await this.#records.update<EndsRecord>(recordKeys.ends, (record) => {
      if (record !== undefined) return withStretch(record, now) ?? UNCHANGED;
      return (ends && withStretch({ ends, stretches: [] }, now)) ?? { ends: furthest({}, now), stretches: [] };
    });
    this.#stretches = stored?.stretches ?? [];
  }

  /** Notes where the logs end now, and forgets the oldest stretch once nothing in it can be published again. */
  readonly note = async (): Promise<void> => {
    this.#logs.reach();
    const ends = this.#logs.knownEnds();
    const over = await this.#finished().catch(() => undefined);
    const open = this.#stretches.some(isOpen);
    if (over === undefined && !open && isDeepStrictEqual(ends, this.#noted)) return;
    const stored = await this.#records.update<EndsRecord>(recordKeys.ends, (record) => {
      const stretches = (record?.stretches ?? [])
        .map((stretch) => closedBy(stretch, ends))
        .filter((stretch) => over === undefined || !endsWithin(stretch, over));
      const next = { ends: furthest(record?.ends ?? {}, ends), stretches };
      return isDeepStrictEqual(next, record) ? UNCHANGED : next;
    });
    this.#noted = ends;
    // Another silo may have been the one to learn an end.
    if (open) this.#stretches = stored?.stretches ?? [];
    else if (over !== undefined) this.#stretches = this.#stretches.filter((stretch) => !endsWithin(stretch, over));
    if (this.#stretches.length === 0) this.#names.clear();
  };

  /** Some publish may be in a log already. */
  get watchful(): boolean {
    return this.#stretches.length > 0;
  }

  /** For an event, given by its place or time, that may have been handled before a restore: ends reached by then. */
  endsBefore(event: Place | number): Ends | undefined {
    if (typeof event === 'number') return event < this.#openedAt ? this.#stretches[0]?.from : undefined;
    const { provider, partition, offset } = event;
    return this.#stretches.find((stretch) => offset < topOf(stretch, provider, partition))?.from;
  }

  /** Whether the partition holds this publish from before a restore. */
  async isPublished(provider: string, partition: number, entry: NewEntry): Promise<boolean> {
    const last = this.#stretches.at(-1);
    const [exact, any] = fingerprintsOf(entry) ?? [];
    if (last === undefined || exact === undefined || any === undefined) return false;
    const names = await this.#namesIn(provider, partition);
    if (!includes(names, any)) return false;
    // One with a lower floor may have been committed before this start, so a crash explains its first copy just as well.
    if (!this.#warned && (entry.floor ?? 0) >= topOf(last, provider, partition)) {
      this.#warned = true;
      this.#warn(provider);
    }
    if (includes(names, exact)) return true;
    const message = `The store seems older than the log of the provider "${provider}". Events are being handled again by batch handlers, or through subscriptions that were made anew. What these publish cannot be matched with what they published before, and counts twice.`;
    await this.#record({ name: `republished ${JSON.stringify(last.from)}`, message, provider });
    return false;
  }

  async #finished(): Promise<Stretch | undefined> {
    const [stretch] = this.#stretches;
    if (stretch === undefined) return undefined;
    if (this.#watched === undefined || !isDeepStrictEqual(this.#watched.stretch, stretch))
      this.#watched = { stretch, isOver: this.#logs.watch(stretch) };
    return (await this.#watched.isOver()) ? stretch : undefined;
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
    let readTo = 0;
    for (const stretch of this.#stretches) {
      const from = Math.max(readTo, endIn(stretch.from, provider, partition));
      readTo = Math.max(readTo, topOf(stretch, provider, partition));
      for await (const page of this.#logs.scan(provider, partition, from, readTo)) {
        for (const entry of page) {
          const [exact, any] = fingerprintsOf(entry) ?? [];
          if (exact === undefined || any === undefined) continue;
          if (count + 2 > names.length) {
            const larger = new BigUint64Array(2 * names.length);
            larger.set(names);
            names = larger;
          }
          names[count++] = exact;
          if (any !== exact) names[count++] = any;
        }
      }
    }
    return names.subarray(0, count).sort();
  }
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
