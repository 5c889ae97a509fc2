// A deploy may change an implicit subscription's `key` function while events are under way. Marks and cursors belong to
// the grain that an event was dealt to, so it has to reach that same grain again. A track therefore stores where it
// sends each stream before it deals it, and its next reader follows that for all that may have been dealt.

import { MillraceError } from '../errors.ts';
import { uniqueId } from '../hashing.ts';
import type { Envelope } from '../log/envelope.ts';
import type { StreamId } from '../ports/log.ts';
import { decodeRecord, encodeRecord } from '../storage/layout.ts';
import type { Records } from '../storage/records.ts';
import { allFinished, recoveryDelayMs, sleep } from '../waiting.ts';
import type { ImplicitRouter } from './implicit.ts';
import type { Offer, Router } from './router.ts';
import type { Subscriber } from './subscription.ts';

/** Past these a new series begins, which lists each stream afresh, so that the records before it can go. */
const MAX_STREAMS_A_SERIES = 10_000;
const MAX_RECORDS_A_SERIES = 256;

/** From this offset on, the stream's events go to this grain. It is empty if the function threw. */
type Route = readonly [namespace: string, key: string, grain: string, offset: number];

interface RoutesRecord {
  /** If it begins a series: nothing from this offset on depends on an earlier record. */
  readonly series?: number | undefined;
  readonly routes: readonly Route[];
  /** The subscription had no `key` function before this offset. */
  readonly unmappedBefore?: number;
  readonly reader?: Reader;
}

/** One taking up of a track: its place in their sequence, and the offset from which no earlier one had dealt anything. */
export type Reader = readonly [sequence: number, dealtTo: number];

const sequenceOf = ({ reader }: RoutesRecord): number => reader?.[0] ?? 0;

const nameOf = ({ namespace, key }: StreamId): string => `${namespace} ${key}`;

/** Routes one partition's events for an implicit subscription that has a `key` function, or had one until lately. */
export class KeyRoutes implements Router {
  readonly empty = false;

  readonly #router: ImplicitRouter;
  readonly #records: Records;
  readonly #prefix: string;
  readonly #reader: Reader;
  /** No earlier reader has dealt anything from here on. */
  readonly #dealtTo: number;
  #unmappedBefore = 0;
  /** The stored routes of the streams that the function now sends elsewhere, oldest first. */
  readonly #changed = new Map<string, Route[]>();
  /** The records in the store, oldest first. */
  readonly #stored: { readonly key: string; readonly series: number | undefined }[] = [];
  /** What the current series says. */
  readonly #listed = new Map<string, string>();
  #seriesLength = 0;
  #caughtUp = false;

  constructor(router: ImplicitRouter, records: Records, prefix: string, reader: Reader) {
    this.#router = router;
    this.#records = records;
    this.#prefix = prefix;
    this.#reader = reader;
    this.#dealtTo = reader[1];
  }

  /** Some events still go where an earlier release sent them. */
  get differs(): boolean {
    return this.#changed.size > 0;
  }

  async load(): Promise<void> {
    const differing = new Set<string>();
    const readers = new Map([this.#reader]);
    const found: { key: string; series: number | undefined; sequence: number; unmappedBefore: number }[] = [];
    for await (const stored of this.#records.scanRecords(this.#prefix)) {
      const record = decodeRecord<RoutesRecord>(stored);
      const { series, routes, reader, unmappedBefore = 0 } = record;
      found.push({ key: stored.key, series, sequence: sequenceOf(record), unmappedBefore });
      if (reader !== undefined) readers.set(...reader);
      for (const [namespace, key, grain] of routes)
        if (grain !== this.#mapped({ namespace, key })) differing.add(nameOf({ namespace, key }));
    }
    // Routes are stored before they are used. What a reader had not dealt when it stopped was its successors' to route.
    const bindsTo = (sequence: number): number =>
      [...readers].reduce((end, [later, dealtTo]) => (later > sequence ? Math.min(end, dealtTo) : end), this.#dealtTo);
    for (const { key, series, sequence, unmappedBefore } of found.sort(
      (left, right) => left.sequence - right.sequence,
    )) {
      this.#stored.push({ key, series });
      if (unmappedBefore > 0) this.#unmappedBefore = Math.min(unmappedBefore, bindsTo(sequence));
    }
    // Only now is it known which streams' routes are worth their memory.
    const binding: (readonly [route: Route, sequence: number])[] = [];
    for await (const record of differing.size > 0 ? this.#records.scan<RoutesRecord>(this.#prefix) : []) {
      const sequence = sequenceOf(record);
      const end = bindsTo(sequence);
      for (const route of record.routes)
        if (route[3] < end && differing.has(nameOf({ namespace: route[0], key: route[1] })))
          binding.push([route, sequence]);
    }
    for (const [route] of binding.sort((left, right) => left[0][3] - right[0][3] || left[1] - right[1])) {
      const name = nameOf({ namespace: route[0], key: route[1] });
      this.#changed.set(name, [...(this.#changed.get(name) ?? []), route]);
    }
  }

  /** The subscription has gained its function with this release. */
  async beginMapping(): Promise<void> {
    await this.#store(0, { routes: [], unmappedBefore: this.#dealtTo });
    this.#unmappedBefore = this.#dealtTo;
  }

  readonly prepare = async (page: readonly Envelope[], signal: AbortSignal): Promise<void> => {
    const from = page[0]?.entry.offset ?? 0;
    const isLong = this.#listed.size >= MAX_STREAMS_A_SERIES || this.#seriesLength >= MAX_RECORDS_A_SERIES;
    const caughtUp = !this.#caughtUp && from >= this.#dealtTo;
    this.#caughtUp ||= caughtUp;
    if (isLong || caughtUp) this.#listed.clear();
    const fresh = this.#listed.size === 0;
    const routes: Route[] = [];
    for (const { entry } of page) {
      if (!this.#router.covers(entry.namespace) || entry.key === '') continue;
      const [name, grain] = [nameOf(entry), this.#grainOf(entry, entry.offset)];
      if (this.#listed.get(name) === grain) continue;
      this.#listed.set(name, grain);
      routes.push([entry.namespace, entry.key, grain, entry.offset]);
    }
    if (routes.length === 0) return;
    this.#seriesLength = fresh ? 1 : this.#seriesLength + 1;
    const record = { series: fresh && from >= this.#dealtTo ? from : undefined, routes };
    // A store that is down has reported itself.
    for (let failures = 1; !signal.aborted; failures++) {
      if (
        await this.#store(from, record).then(
          () => true,
          () => false,
        )
      )
        return;
      await sleep(recoveryDelayMs(failures), signal);
    }
  };

  /** A stored checkpoint says that every subscriber is done with all before `offset`. */
  async passed(offset: number): Promise<void> {
    const keep = this.#stored.findLastIndex(({ series }) => series !== undefined && series <= offset);
    if (keep <= 0) return;
    await allFinished(this.#stored.slice(0, keep).map(({ key }) => this.#records.remove(key)));
    this.#stored.splice(0, keep);
  }

  route(event: Envelope, offer: Offer): void {
    const { offset } = event.entry;
    if (offset >= this.#dealtTo) this.#router.route(event, offer);
    else this.#router.route(event, offer, (stream) => this.#earlier(stream, offset) ?? this.#router.keyOf(stream));
  }

  subscriberOf(): Subscriber {
    return this.#router;
  }

  streamOf(): undefined {
    return undefined;
  }

  narrowedTo(): Router {
    return this;
  }

  /** Throws if the event failed then, so that it becomes the same dead letter, which the new function can replay. */
  #earlier(stream: StreamId, offset: number): string | undefined {
    const grain = this.#storedRoute(stream, offset);
    if (grain !== '') return grain;
    throw new MillraceError('INVALID_KEY', "An earlier release's key function failed on this event's stream.");
  }

  #storedRoute(stream: StreamId, offset: number): string | undefined {
    if (offset < this.#unmappedBefore) return stream.key;
    return this.#changed.size === 0
      ? undefined
      : this.#changed.get(nameOf(stream))?.findLast((route) => route[3] <= offset)?.[2];
  }

  #grainOf(stream: StreamId, offset: number): string {
    return (offset < this.#dealtTo ? this.#storedRoute(stream, offset) : undefined) ?? this.#mapped(stream);
  }

  #mapped(stream: StreamId): string {
    try {
      return this.#router.keyOf(stream);
    } catch {
      return '';
    }
  }

  async #store(offset: number, record: RoutesRecord): Promise<void> {
    const key = `${this.#prefix}${offset.toString(36).padStart(11, '0')}-${uniqueId()}`;
    // One whose write fails may have landed, and is removed with the rest.
    this.#stored.push({ key, series: undefined });
    const value = encodeRecord({ ...record, reader: this.#reader });
    await this.#records.write({ key, version: 0, fence: 0, value });
    this.#stored.splice(-1, 1, { key, series: record.series });
  }
}
