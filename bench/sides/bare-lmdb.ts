import { strictEqual } from 'node:assert';
import { setTimeout as sleep } from 'node:timers/promises';
import { open, type RootDatabase } from 'lmdb';
import { Packr } from 'msgpackr';
import { Load } from '../load.ts';
import type { Sample, Setting, Side } from '../row.ts';
import { median } from '../statistics.ts';
import { KEYS, noTotals, type Reading, Tally, Workload } from '../workload.ts';
import { BATCH_EVENTS, EVENTS_IN_FLIGHT } from './sizes.ts';

/** Log records go under their offsets, and states under their keys. */
type Database = RootDatabase<Buffer, number | string>;

/** A record names its events' fields once. That gains nothing for a lone object, such as a state. */
const records = new Packr();
const objects = new Packr({ useRecords: false });

/** Without overlapping syncs, a write is flushed before it is visible or reported, as in the embedded store. */
const openDatabase = (path: string): Database =>
  open({ path, noSubdir: false, encoding: 'binary', overlappingSync: false });

/** Reads the log, and commits the states that have changed together with its place. */
class Consumer {
  readonly #database: Database;
  readonly #tally = new Tally();
  #offset = 0;
  #end = 0;
  #running: Promise<void> | undefined;

  constructor(database: Database) {
    this.#database = database;
  }

  wake(end: number): void {
    this.#end = Math.max(this.#end, end);
    this.#running ??= this.#run();
  }

  async drain(): Promise<void> {
    await this.#running;
  }

  async #run(): Promise<void> {
    // The other appends of the same flush are about to be reported.
    await undefined;
    while (this.#offset < this.#end) await this.#commit(this.#read());
    this.#running = undefined;
  }

  #read(): Set<string> {
    const changed = new Set<string>();
    for (; this.#offset < this.#end; this.#offset++) {
      for (const reading of records.unpack(this.#database.getBinary(this.#offset) as Buffer) as Reading[]) {
        this.#tally.add(reading);
        changed.add(reading.device);
      }
    }
    return changed;
  }

  /** lmdb puts the writes of one event turn in one transaction. */
  #commit(changed: Set<string>): Promise<unknown> {
    for (const key of changed) void this.#database.put(key, objects.pack(this.#tally.of(key)));
    return this.#database.put('offset', objects.pack(this.#offset));
  }
}

async function appendAndConsume(setting: Setting, runLength: number): Promise<Sample> {
  const workload = new Workload(setting.isTiny ? 20 : KEYS, runLength);
  const database = openDatabase(setting.dataDir);
  const consumer = new Consumer(database);
  const load = new Load({
    inFlight: EVENTS_IN_FLIGHT / BATCH_EVENTS,
    send: (offset) => database.put(offset, records.pack(workload.readings(offset * BATCH_EVENTS, BATCH_EVENTS))),
    onReply: (_, offset) => consumer.wake(offset + 1),
    settle: () => consumer.drain(),
  });
  const rate = (await load.rate(setting, workload.keys.length)) * BATCH_EVENTS;
  await workload.check(load.sent * BATCH_EVENTS, (key) => {
    const stored = database.getBinary(key);
    return stored === undefined ? noTotals() : objects.unpack(stored);
  });
  await database.close();
  return { rate };
}

export const pipeline: Side = (setting) => appendAndConsume(setting, 1);

/** A batch is of one key, so fewer states change in a commit. The yardstick gets the same advantage. */
export const batches: Side = (setting) => appendAndConsume(setting, BATCH_EVENTS);

/** One write at a time, with a pause between them, as a silo has at this pace. */
export const oneWrite: Side = async ({ dataDir, warmUpMs, measureMs }) => {
  const workload = new Workload();
  const database = openDatabase(dataDir);
  const timesMs: number[] = [];
  const measuredFrom = performance.now() + warmUpMs;
  let written = 0;
  while (timesMs.length === 0 || performance.now() < measuredFrom + measureMs) {
    const startedAt = performance.now();
    await database.put(written, objects.pack(workload.reading(written++)));
    if (startedAt >= measuredFrom) timesMs.push(performance.now() - startedAt);
    await sleep(1);
  }
  strictEqual(database.getCount(), written, 'LMDB does not hold all that was written.');
  await database.close();
  return { p50: median(timesMs) };
};
