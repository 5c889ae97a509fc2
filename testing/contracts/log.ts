import assert from 'node:assert/strict';
import { flag, shape } from '../../core/options.ts';
import type { NewEntry } from '../../core/ports/log.ts';
import { type Checks, type ContractCase, casesOf, eventually, nth, same, times } from './case.ts';
import {
  entry,
  type LogFixture,
  type LogSetup,
  type LogTraits,
  offsetsOf,
  outOfRange,
  plainEntry,
  readAll,
  startLog,
  textOf,
} from './log-fixture.ts';

type Start = (partitions?: number) => Promise<LogFixture>;

const logTraits = shape({ deduplicates: flag, indexesStreams: flag, keepsFaults: flag });

const checksFor = ({
  deduplicates = false,
  indexesStreams = false,
  keepsFaults = false,
}: LogTraits): Checks<Start> => ({
  async 'starts empty, says what it is, and refuses to read past its end'(start) {
    const { log, info } = await start(3);
    same(info.partitions, 3);
    assert.match(info.incarnation, /./);
    same([!!info.deduplicates, !!info.indexesStreams], [deduplicates, indexesStreams]);
    same((await log.countPartitions?.()) ?? 3, 3);
    const { start: first, end } = await log.bounds(2);
    same(first, end);
    same({ ...(await log.read(2, { from: end })) }, { entries: [], next: end });
    same(await log.offsetAt(2, 0), end);
    await assert.rejects(log.read(2, { from: end + 1 }), outOfRange);
    await assert.rejects(log.read(2, { from: end + 1, wait: true }), outOfRange);
  },

  async 'gives back every field as it was appended, up to the heaviest entry that it admits'(start) {
    const { log, info } = await start();
    const everyByte = Uint8Array.from({ length: 256 }, (_, n) => n);
    const entries = [
      entry('plain', 'one'),
      entry('bytes', '', { payload: everyByte }),
      entry('view', '', { payload: everyByte.subarray(9, 30), types: '[["at","Date"]]' }),
      entry('empty'),
      entry('traced', 'two', { context: '{"trace":"\\u00e9"}' }),
      entry('k', '{"message":"no"}', { kind: 'error', id: 'e', floor: 0 }),
      entry('k', '', { kind: 'complete', id: 'c', floor: 2 ** 40 + 1 }),
      entry('k', '{}', { kind: 'error', types: '[1]', context: `{"a":"${'x'.repeat(8000)}"}`, id: 'all', floor: 1 }),
      entry('\0a\0/é\ufeff😀', 'odd', { namespace: 'other.ns-1', id: '\0é😀' }),
      entry('\ufeffmark', 'odd', { id: '\ufeff' }),
      entry('€'.repeat(4096), 'long', { id: '€'.repeat(512) }),
      entry('K', 'case', { types: 'x'.repeat(70_000) }),
    ];
    if (keepsFaults)
      entries.push(entry('k', '{}', { foreign: true }), entry('', '?', { foreign: true, fault: 'no key é' }));
    const offsets = await log.append(0, entries);
    const read = await readAll(log, 0);
    same(read.map(plainEntry), entries.map(plainEntry));
    same(offsetsOf(read), offsets);

    const payload = Buffer.alloc(info.maxEntryBytes - 'ns'.length - 'heavy'.length, 'millrace!');
    await log.append(1, [entry('heavy', '', { payload })]);
    await log.append(1, [entry('light')]);
    const both = await readAll(log, 1);
    same([Buffer.compare(nth(both, 0).payload, payload), nth(both, 1).key], [0, 'light']);
    // Later reads and appends must leave the first page alone.
    same(read.map(plainEntry), entries.map(plainEntry));
  },

  async 'takes the largest calls on several partitions at once, and reads from the middle of one'(start) {
    const { log } = await start();
    const batch = (tag: string) => times(4096, (n) => entry(`k${n % 50}`, `${tag}${n}`.padEnd(900)));
    const offsets = await Promise.all([log.append(0, batch('a')), log.append(1, batch('b'))]);
    for (const [partition, tag] of ['a', 'b'].entries()) {
      assert.ok((await log.bounds(partition)).end > nth(offsets[partition], -1), 'The end must be past every append.');
      const read = await readAll(log, partition);
      same(offsetsOf(read), offsets[partition]);
      same(read.map(textOf), batch(tag).map(textOf));
    }
    same(offsetsOf(await readAll(log, 0, { from: offsets[0][3001], limit: 100 })), offsets[0].slice(3001));
  },

  async 'finds all of one stream among many, from any offset'(start) {
    const { log } = await start();
    const stream = { namespace: 'ns', key: 'rare' };
    const wanted: number[] = [];
    for (let round = 0; round < 5; round++) {
      const entries = times(2000, (n) => entry(`k${n % 20}`));
      entries.splice(round * 300, 3, entry('rare'), entry('Rare'), entry('rare', '', { namespace: 'nt' }));
      wanted.push(nth(await log.append(0, entries), round * 300));
    }
    same(offsetsOf(await readAll(log, 0, { stream })), wanted);
    if (indexesStreams) {
      const page = await log.read(0, { from: nth(wanted, 0), stream, limit: 2 });
      same(offsetsOf(page.entries), wanted.slice(0, 2));
      same(offsetsOf(await readAll(log, 0, { stream, from: page.next, limit: 1 })), wanted.slice(2));
    }
    same(offsetsOf(await readAll(log, 0, { stream, from: nth(wanted, 1) })), wanted.slice(1));
    same(offsetsOf(await readAll(log, 0, { stream, from: nth(wanted, 1) + 1 })), wanted.slice(2));
    same(await readAll(log, 0, { stream: { namespace: 'ns', key: 'absent' } }), []);
  },

  async 'a waiting read holds up nothing, gets the next append, and ends when it is aborted'(start) {
    const { log } = await start();
    const { end } = await log.bounds(0);
    const follow = async (): Promise<string[]> => {
      for (let from = end; ; ) {
        const page = await log.read(0, { from, wait: true });
        if (page.entries.length > 0) return page.entries.map(textOf);
        from = page.next;
        // A log that never waits would otherwise keep the event loop to itself.
        await new Promise(setImmediate);
      }
    };
    const publish = async (): Promise<void> => {
      await log.append(1, [entry('k', 'elsewhere')]);
      same((await readAll(log, 1)).map(textOf), ['elsewhere']);
      await log.append(0, [entry('k', 'news')]);
    };
    same(await Promise.all([follow(), follow(), publish()]), [['news'], ['news'], undefined]);
    same(await follow(), ['news']);

    const from = (await log.bounds(0)).end;
    const stop = new AbortController();
    const wait = () =>
      log.read(0, { from, wait: true, signal: stop.signal }).then(
        (page) => page.entries,
        () => [],
      );
    const waiting = wait();
    await log.bounds(0);
    stop.abort();
    same([await waiting, await wait()], [[], []]);
  },

  async 'stamps entries with the time, and finds the first at or after a time'(start) {
    const { log } = await start();
    const began = Date.now();
    for (let round = 0; round < 4; round++) {
      await log.append(0, [entry('a'), entry('b'), entry('c')]);
      const now = Date.now();
      await eventually(() => assert.ok(Date.now() > now + 1, 'The clock stands still.'));
    }
    const read = await readAll(log, 0);
    const { end } = await log.bounds(0);
    const stamps = read.map((each) => each.timestamp);
    // A server's clock may differ a little from ours.
    assert.ok(
      stamps.every((stamp) => stamp > began - 60_000 && stamp < Date.now() + 60_000),
      `Not about now: ${stamps}`,
    );
    assert.ok(new Set(stamps).size >= 4, `Four appends at different times were stamped ${stamps}.`);
    for (const time of new Set([0, ...stamps.flatMap((stamp) => [stamp - 1, stamp, stamp + 1])])) {
      same(await log.offsetAt(0, time), read.find((each) => each.timestamp >= time)?.offset ?? end);
    }
  },

  async [deduplicates ? 'leaves out an entry whose stream and id it holds' : 'keeps a repeated id'](start) {
    const { log, reopen } = await start();
    const withId = (key: string, id: string, fields: Partial<NewEntry> = {}) => entry(key, '', { id, ...fields });
    const long = 'i'.repeat(511);
    const distinct = [
      ...[withId('a', '1'), withId('b', '1'), withId('a', '1', { namespace: 'nt' }), entry('a'), entry('a')],
      ...[withId('a', `${long}x`), withId('a', `${long}y`), withId('ab', 'c'), withId('b', 'ca'), withId('a', 'bc')],
    ];
    const first = await log.append(0, [...distinct, withId('a', '1')]);
    const reopened = (await reopen()).log;
    const second = await reopened.append(0, [withId('a', `${long}y`), withId('a', '2'), withId('b', '1')]);
    const stored = offsetsOf(await readAll(reopened, 0));
    if (!deduplicates) return same(stored, [...first, ...second]);
    same([first.at(-1), second[0], second[2]], [first[0], first[6], first[1]]);
    same(stored, [...first.slice(0, -1), second[1]]);
  },

  async 'keeps its entries and incarnation when opened again, and neither when it is created again'(start) {
    const { log, info, reopen, recreate } = await start();
    const offset = nth(await log.append(1, [entry('k', 'before')]), 0);
    await log.reportProgress?.(1, offset + 1);
    const before = nth(await readAll(log, 1), 0);
    const again = await reopen();
    same(again.info, info);
    const [later] = await again.log.append(1, [entry('k', 'after')]);
    const read = await readAll(again.log, 1);
    same(read.map(textOf), ['before', 'after']);
    same([offsetsOf(read), nth(read, 0).timestamp], [[offset, later], before.timestamp]);
    if (!recreate) return;
    const fresh = await reopen(recreate);
    assert.notEqual(fresh.info.incarnation, info.incarnation);
    same(await readAll(fresh.log, 1), []);
  },
});

/** What every `Log` must do. Its offsets may have gaps. */
export function logCases(setup: LogSetup, traits: LogTraits = {}): ContractCase[] {
  logTraits(traits, "A log's traits");
  return casesOf<Start>(
    setup,
    (scope) =>
      (partitions = 2) =>
        startLog(setup, scope, partitions),
    checksFor(traits),
  );
}
