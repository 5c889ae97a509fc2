// A resent event has a new offset, so cursors cannot catch it. An entry is a duplicate when its stream and id occur
// earlier in its partition, at or after its floor. That depends on the log alone, so every reader agrees on it.
import { hash } from 'node:crypto';
import type { LogEntry } from '../ports/log.ts';

/** Reads the retained entries from `from` up to `to`, a page at a time. */
export type Scan = (from: number, to: number) => AsyncIterable<readonly LogEntry[]>;

/** Starts each id that an outbox makes up. An id's form alone picks its judge, so all copies meet the same one. */
export const OUTBOX_ID_PREFIX = '~~';

/** An outbox's floor is usually just behind its entry, so its ids need not be remembered for long. */
const OUTBOX_SPAN = 20_000;
const MAX_REMEMBERED_DUPLICATES = 100_000;
const MAX_REMEMBERED_BLOCKS = 64;

function identity({ namespace, key, id }: LogEntry): string {
  const text = `${namespace} ${key.length} ${key}${id}`;
  return text.length <= 64 ? text : hash('sha256', text, 'base64');
}

/** Finds the duplicates among one kind of entry, in consecutive pages. It remembers between one and two spans of ids. */
class Judge {
  readonly #scan: Scan;
  readonly #span: number;
  readonly #window: number;
  readonly #concerns: (entry: LogEntry) => boolean;
  #newer = new Map<string, number>();
  #older = new Map<string, number>();
  #newerFrom: number;
  /** Every id from here on is remembered. */
  #knownFrom: number;

  constructor(scan: Scan, from: number, span: number, window: number, concerns: (entry: LogEntry) => boolean) {
    this.#scan = scan;
    this.#span = span;
    this.#window = window;
    this.#concerns = concerns;
    this.#newerFrom = this.#knownFrom = from;
  }

  /** Does the part that can fail, and returns the rest, so that a page that is read again is judged only once. */
  async prepare(page: readonly LogEntry[]): Promise<(duplicates: Set<number>) => void> {
    const entries = page.filter(this.#concerns);
    // An entry lies below its floor only if the log has lost its tail, and then an earlier copy may do so too.
    const floorOf = ({ offset, floor = offset - this.#window }: LogEntry): number =>
      Math.max(0, floor > offset ? offset - this.#span : floor);
    const names = entries.map(identity);
    const lowest = entries.reduce((low, entry) => Math.min(low, floorOf(entry)), this.#knownFrom);
    const farBack =
      lowest < this.#knownFrom ? await this.#scanBack(lowest, (entries[0] as LogEntry).offset, names) : undefined;

    return (duplicates) => {
      for (const [index, entry] of entries.entries()) {
        const name = names[index] as string;
        const earlier = this.#newer.get(name) ?? this.#older.get(name) ?? farBack?.get(name);
        if (earlier !== undefined && earlier >= floorOf(entry)) duplicates.add(entry.offset);
        this.#newer.set(name, entry.offset);
      }
      const next = (page.at(-1)?.offset ?? -1) + 1;
      if (next - this.#newerFrom < this.#span) return;
      this.#older = this.#newer;
      this.#newer = new Map();
      this.#knownFrom = this.#newerFrom;
      this.#newerFrom = next;
    };
  }

  /** Remembers the ids within a span of `offset`. Of those further back, it returns just the `wanted`. */
  async #scanBack(from: number, offset: number, wanted: readonly string[]): Promise<Map<string, number>> {
    const keepFrom = Math.min(this.#knownFrom, Math.max(from, offset - this.#span));
    const names = new Set(wanted);
    const farBack = new Map<string, number>();
    for await (const page of this.#scan(from, this.#knownFrom)) {
      for (const entry of page.filter(this.#concerns)) {
        const name = identity(entry);
        if (entry.offset >= keepFrom) this.#older.set(name, Math.max(entry.offset, this.#older.get(name) ?? 0));
        else if (names.has(name)) farBack.set(name, entry.offset);
      }
    }
    this.#knownFrom = keepFrom;
    return farBack;
  }
}

/** Judges consecutive pages: an outbox's ids back to their floors, and callers' own over the log's window. */
class Pass {
  readonly #judges: Judge[];

  constructor(scan: Scan, from: number, window: number) {
    this.#judges = [
      new Judge(scan, from, OUTBOX_SPAN, window, (entry) => entry.id?.startsWith(OUTBOX_ID_PREFIX) === true),
      new Judge(scan, from, window, window, (entry) => entry.id?.startsWith(OUTBOX_ID_PREFIX) === false),
    ];
  }

  async judge(page: readonly LogEntry[], duplicates: Set<number>): Promise<void> {
    for (const finish of await Promise.all(this.#judges.map((judge) => judge.prepare(page)))) finish(duplicates);
  }
}

/** Takes the duplicates out of one partition's pages, for a log that does not refuse them itself. */
export class Duplicates {
  readonly #scan: Scan;
  readonly #window: number;
  readonly #live: Pass;
  /** The live feed's verdicts, which are complete from `#liveFrom` on. */
  readonly #liveDuplicates = new Set<number>();
  #liveFrom: number;
  /** Verdicts on history are reached a window-sized block at a time, so that readers that jump about share them. */
  readonly #blocks = new Map<number, Promise<Set<number>>>();
  #lastHistory: { pass: Pass; end: number } | undefined;

  constructor(scan: Scan, liveFrom: number, window: number) {
    this.#scan = scan;
    this.#window = window;
    this.#live = new Pass(scan, liveFrom, window);
    this.#liveFrom = liveFrom;
  }

  /** For the live feed's next page. */
  async withoutLive(page: readonly LogEntry[]): Promise<readonly LogEntry[]> {
    if (!page.some((entry) => entry.id !== undefined)) return page;
    if (this.#liveDuplicates.size > MAX_REMEMBERED_DUPLICATES) {
      this.#liveDuplicates.clear();
      this.#blocks.clear();
      this.#liveFrom = (page[0] as LogEntry).offset;
    }
    await this.#live.judge(page, this.#liveDuplicates);
    return page.filter((entry) => !this.#liveDuplicates.has(entry.offset));
  }

  /** For any entries that the live feed has gone past. */
  async withoutPast(page: readonly LogEntry[]): Promise<readonly LogEntry[]> {
    if (!page.some((entry) => entry.id !== undefined)) return page;
    const kept: LogEntry[] = [];
    for (const entry of page) {
      const live = entry.id === undefined || entry.offset >= this.#liveFrom;
      const duplicates = live ? this.#liveDuplicates : await this.#block(Math.floor(entry.offset / this.#window));
      if (!duplicates.has(entry.offset)) kept.push(entry);
    }
    return kept;
  }

  #block(number: number): Promise<Set<number>> {
    let verdicts = this.#blocks.get(number);
    if (verdicts === undefined) {
      verdicts = this.#judgeBlock(number * this.#window, Math.min((number + 1) * this.#window, this.#liveFrom));
      verdicts.catch(() => this.#blocks.delete(number));
      if (this.#blocks.size >= MAX_REMEMBERED_BLOCKS) this.#blocks.delete(this.#blocks.keys().next().value as number);
      this.#blocks.set(number, verdicts);
    }
    return verdicts;
  }

  async #judgeBlock(from: number, end: number): Promise<Set<number>> {
    const pass = this.#lastHistory?.end === from ? this.#lastHistory.pass : new Pass(this.#scan, from, this.#window);
    this.#lastHistory = undefined;
    const duplicates = new Set<number>();
    for await (const page of this.#scan(from, end)) await pass.judge(page, duplicates);
    if (end < this.#liveFrom) this.#lastHistory = { pass, end };
    return duplicates;
  }
}
