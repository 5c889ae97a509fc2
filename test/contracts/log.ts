// What every Log must do.
//
//   logContract('kafkaStreams', async ({ partitions }) => ({ create, trim, recreate }), { keepsFaults: false });
//   storeLogContract('mongoStore', async () => () => mongoStore({ url, database }));
//
// `setup({ partitions })` runs inside each test, about ten times in all, so it may use `onTestFinished`. It names a new,
// empty log, and gives:
//   create()                 A Log over it that is not yet open. The suite opens and closes it, one at a time.
//   trim(partition, before)  Optional. Removes every entry before that offset, as a broker's retention would.
//   recreate()               Optional. Deletes the log while it is closed, so that the next `open` starts a new one.
//
// `traits` says what to expect:
//   deduplicates, indexesStreams  What `open` must report. Both are false by default.
//   keepsFaults                   `foreign` and `fault` come back as they were appended. False by default.
//
// Offsets may have gaps. `storeLogContract` takes the `setup` of `storeContract`, runs this suite on the store's log,
// and adds what only such a log promises: names, services, a fixed number of partitions, and retention.
import fc from 'fast-check';
import { describe, expect, onTestFinished, test } from 'vitest';
import { newContext } from './store.ts';

export const entry = (key, text = '', fields = {}) => ({
  namespace: 'ns',
  key,
  kind: 'item',
  payload: new TextEncoder().encode(text),
  ...fields,
});

export const textOf = ({ payload }) => Buffer.from(payload).toString('latin1');

/** The fields that were appended, in a form that compares equal across Buffers and absent fields. */
const plain = ({ namespace, key, kind, payload, types, id, floor, foreign, fault }) => ({
  ...{ namespace, key, kind, types, id, floor, fault },
  payload: textOf({ payload }),
  foreign: foreign === true,
});

/** Reads to the end, checking each page's own promises on the way. */
export async function readAll(log, partition, { from = undefined, stream = undefined, limit = undefined } = {}) {
  const { start, end } = await log.bounds(partition);
  const all = [];
  for (let at = from ?? start; at < end; ) {
    const { entries, next } = await log.read(partition, { from: at, stream, limit });
    expect(next).toBeGreaterThan(at);
    expect(entries.every(({ offset }, n) => offset > (entries[n - 1]?.offset ?? at - 1) && offset < next)).toBe(true);
    for (const each of entries) {
      if (!stream || (each.namespace === stream.namespace && each.key === stream.key)) all.push(each);
    }
    at = next;
  }
  return all;
}

const offsetsOf = (entries) => entries.map((each) => each.offset);
const outOfRange = { code: 'OFFSET_OUT_OF_RANGE' };

export function logContract(name, setup, { deduplicates = false, indexesStreams = false, keepsFaults = false } = {}) {
  async function start(partitions = 2) {
    const { create, ...hooks } = await setup({ partitions });
    let live: { close(): Promise<void> } | undefined;
    onTestFinished(() => live?.close());
    const reopen = async (whileClosed = undefined) => {
      await live?.close();
      live = undefined;
      await whileClosed?.();
      const log = await create();
      const info = await log.open();
      live = log;
      return { log, info };
    };
    return { ...(await reopen()), reopen, ...hooks };
  }

  describe(`${name} as a Log`, () => {
    test('starts empty, says what it is, and refuses to read past its end', async () => {
      const { log, info } = await start(3);
      expect(info).toMatchObject({ partitions: 3, incarnation: expect.stringMatching(/./) });
      expect([!!info.deduplicates, !!info.indexesStreams]).toEqual([deduplicates, indexesStreams]);
      expect((await log.countPartitions?.()) ?? 3).toBe(3);
      const { start: first, end } = await log.bounds(2);
      expect(first).toBe(end);
      expect(await log.read(2, { from: end })).toEqual({ entries: [], next: end });
      expect(await log.offsetAt(2, 0)).toBe(end);
      await expect(log.read(2, { from: end + 1 })).rejects.toMatchObject(outOfRange);
      await expect(log.read(2, { from: end + 1, wait: true })).rejects.toMatchObject(outOfRange);
    });

    test('gives back every field as it was appended, up to the heaviest entry that it admits', async () => {
      const { log, info } = await start();
      const everyByte = Uint8Array.from({ length: 256 }, (_, n) => n);
      const entries = [
        entry('plain', 'one'),
        entry('bytes', '', { payload: everyByte }),
        entry('view', '', { payload: everyByte.subarray(9, 30), types: '[["at","Date"]]' }),
        entry('empty'),
        entry('k', '{"message":"no"}', { kind: 'error', id: 'e', floor: 0 }),
        entry('k', '', { kind: 'complete', id: 'c', floor: 2 ** 40 + 1 }),
        entry('\0a\0/é\ufeff😀', 'odd', { namespace: 'other.ns-1', id: '\0é😀' }),
        entry('\ufeffmark', 'odd', { id: '\ufeff' }),
        entry('€'.repeat(4096), 'long', { id: '€'.repeat(512) }),
        entry('K', 'case', { types: 'x'.repeat(70_000) }),
      ];
      if (keepsFaults)
        entries.push(entry('k', '{}', { foreign: true }), entry('', '?', { foreign: true, fault: 'no key é' }));
      const offsets = await log.append(0, entries);
      const read = await readAll(log, 0);
      expect(read.map(plain)).toEqual(entries.map(plain));
      expect(offsetsOf(read)).toEqual(offsets);

      const payload = Buffer.alloc(info.maxEntryBytes - 'ns'.length - 'heavy'.length, 'millrace!');
      await log.append(1, [entry('heavy', '', { payload })]);
      await log.append(1, [entry('light')]);
      const [heavy, light] = await readAll(log, 1);
      expect([Buffer.compare(heavy.payload, payload), light.key]).toEqual([0, 'light']);
      // Later reads and appends must leave the first page alone.
      expect(read.map(plain)).toEqual(entries.map(plain));
    });

    test('takes the largest calls on several partitions at once, and reads from the middle of one', async () => {
      const { log } = await start();
      const batch = (tag) => Array.from({ length: 4096 }, (_, n) => entry(`k${n % 50}`, `${tag}${n}`.padEnd(900)));
      const offsets = await Promise.all([log.append(0, batch('a')), log.append(1, batch('b'))]);
      for (const [partition, tag] of ['a', 'b'].entries()) {
        expect((await log.bounds(partition)).end).toBeGreaterThan(offsets[partition].at(-1));
        const read = await readAll(log, partition);
        expect(offsetsOf(read)).toEqual(offsets[partition]);
        expect(read.map(textOf)).toEqual(batch(tag).map(textOf));
      }
      expect(offsetsOf(await readAll(log, 0, { from: offsets[0][3001], limit: 100 }))).toEqual(offsets[0].slice(3001));
    });

    test('finds all of one stream among many, from any offset', async () => {
      const { log } = await start();
      const stream = { namespace: 'ns', key: 'rare' };
      const wanted = [];
      for (let round = 0; round < 5; round++) {
        const entries = Array.from({ length: 2000 }, (_, n) => entry(`k${n % 20}`));
        entries.splice(round * 300, 3, entry('rare'), entry('Rare'), entry('rare', '', { namespace: 'nt' }));
        wanted.push((await log.append(0, entries))[round * 300]);
      }
      expect(offsetsOf(await readAll(log, 0, { stream }))).toEqual(wanted);
      if (indexesStreams) {
        const page = await log.read(0, { from: wanted[0], stream, limit: 2 });
        expect(offsetsOf(page.entries)).toEqual(wanted.slice(0, 2));
        expect(offsetsOf(await readAll(log, 0, { stream, from: page.next, limit: 1 }))).toEqual(wanted.slice(2));
      }
      expect(offsetsOf(await readAll(log, 0, { stream, from: wanted[1] }))).toEqual(wanted.slice(1));
      expect(offsetsOf(await readAll(log, 0, { stream, from: wanted[1] + 1 }))).toEqual(wanted.slice(2));
      expect(await readAll(log, 0, { stream: { namespace: 'ns', key: 'absent' } })).toEqual([]);
    });

    test('a waiting read holds up nothing, gets the next append, and ends when it is aborted', async () => {
      const { log } = await start();
      const { end } = await log.bounds(0);
      const follow = async () => {
        for (let from = end; ; ) {
          const page = await log.read(0, { from, wait: true });
          if (page.entries.length > 0) return page.entries.map(textOf);
          from = page.next;
        }
      };
      const followers = [follow(), follow()];
      await log.append(1, [entry('k', 'elsewhere')]);
      expect((await readAll(log, 1)).map(textOf)).toEqual(['elsewhere']);
      await log.append(0, [entry('k', 'news')]);
      expect(await Promise.all(followers)).toEqual([['news'], ['news']]);
      expect(await follow()).toEqual(['news']);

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
      expect([await waiting, await wait()]).toEqual([[], []]);
    });

    test('stamps entries with the time, and finds the first at or after a time', async () => {
      const { log } = await start();
      const began = Date.now();
      for (let round = 0; round < 4; round++) {
        await log.append(0, [entry('a'), entry('b'), entry('c')]);
        const now = Date.now();
        await expect.poll(Date.now, { interval: 2 }).toBeGreaterThan(now + 1);
      }
      const read = await readAll(log, 0);
      const { end } = await log.bounds(0);
      // A server's clock may differ a little from ours.
      expect(read.every(({ timestamp }) => timestamp > began - 60_000 && timestamp < Date.now() + 60_000)).toBe(true);
      expect(new Set(read.map((each) => each.timestamp)).size).toBeGreaterThanOrEqual(4);
      for (const time of new Set([0, ...read.flatMap(({ timestamp }) => [timestamp - 1, timestamp, timestamp + 1])])) {
        expect(await log.offsetAt(0, time)).toBe(read.find((each) => each.timestamp >= time)?.offset ?? end);
      }
    });

    test(deduplicates ? 'leaves out an entry whose stream and id it holds' : 'keeps a repeated id', async () => {
      const { log, reopen } = await start();
      const withId = (key, id, fields = {}) => entry(key, '', { id, ...fields });
      const long = 'i'.repeat(511);
      const distinct = [
        withId('a', '1'),
        withId('b', '1'),
        withId('a', '1', { namespace: 'nt' }),
        entry('a'),
        entry('a'),
      ];
      distinct.push(
        withId('a', `${long}x`),
        withId('a', `${long}y`),
        withId('ab', 'c'),
        withId('b', 'ca'),
        withId('a', 'bc'),
      );
      const first = await log.append(0, [...distinct, withId('a', '1')]);
      const reopened = (await reopen()).log;
      const second = await reopened.append(0, [withId('a', `${long}y`), withId('a', '2'), withId('b', '1')]);
      const stored = offsetsOf(await readAll(reopened, 0));
      if (!deduplicates) return expect(stored).toEqual([...first, ...second]);
      expect([first.at(-1), second[0], second[2]]).toEqual([first[0], first[6], first[1]]);
      expect(stored).toEqual([...first.slice(0, -1), second[1]]);
    });

    test('keeps its entries and incarnation when opened again, and neither when it is created again', async () => {
      const { log, info, reopen, recreate } = await start();
      const [offset] = await log.append(1, [entry('k', 'before')]);
      await log.reportProgress?.(1, offset + 1);
      const [before] = await readAll(log, 1);
      const again = await reopen();
      expect(again.info).toEqual(info);
      const [later] = await again.log.append(1, [entry('k', 'after')]);
      const read = await readAll(again.log, 1);
      expect(read.map(textOf)).toEqual(['before', 'after']);
      expect([offsetsOf(read), read[0].timestamp]).toEqual([[offset, later], before.timestamp]);
      if (!recreate) return;
      const fresh = await reopen(recreate);
      expect(fresh.info.incarnation).not.toBe(info.incarnation);
      expect(await readAll(fresh.log, 1)).toEqual([]);
    });

    test('agrees with a simple model over random appends, reads, trims and reopenings', async () => {
      const { log: first, reopen, trim } = await start();
      let log = first;
      const model = [[], []];
      const optional = (arbitrary) => fc.option(arbitrary, { nil: undefined, freq: 2 });
      const stream = fc.record({ namespace: fc.constantFrom('n', 'ns'), key: fc.constantFrom('a', 'A', 'sa', '\0😀') });
      const fields = fc.record({
        kind: fc.constantFrom('item', 'error'),
        payload: fc.uint8Array({ maxLength: 200 }),
        types: optional(fc.constant('[1]')),
        id: optional(fc.nat(60).map(String)),
        floor: optional(fc.maxSafeNat()),
      });
      const step = fc.record({
        partition: fc.nat(1),
        entries: fc.array(fc.tuple(stream, fields), { minLength: 1, maxLength: 160, size: 'max' }),
        stream: optional(stream),
        pick: fc.nat(),
      });
      for (const [n, { partition, pick, ...each }] of fc.sample(step, { seed: 20_260_302, numRuns: 40 }).entries()) {
        const held = model[partition];
        const entries = each.entries.map(([id, rest]) => ({ ...id, ...rest }));
        const offsets = await log.append(partition, entries);
        expect(offsets).toHaveLength(entries.length);
        for (const [index, added] of entries.entries()) {
          const same = (old) => old.id === added.id && old.key === added.key && old.namespace === added.namespace;
          const original = deduplicates && added.id !== undefined && held.find(same);
          if (original) expect(offsets[index]).toBe(original.offset);
          else held.push({ ...plain(added), offset: offsets[index] });
        }
        if (n % 20 === 10) log = (await reopen()).log;
        const position = pick % held.length;
        const from = held[position].offset;
        const wanted = (old) =>
          !each.stream || (old.key === each.stream.key && old.namespace === each.stream.namespace);
        const read = await readAll(log, partition, { from, stream: each.stream });
        expect(read.map((got) => ({ ...plain(got), offset: got.offset }))).toEqual(held.slice(position).filter(wanted));
        if (trim && n % 15 === 14 && position > 0) {
          await trim(partition, from);
          const [gone] = held.splice(0, position);
          await expect.poll(async () => (await log.bounds(partition)).start).toBe(from);
          await expect(log.read(partition, { from: gone.offset })).rejects.toMatchObject(outOfRange);
          expect(await log.offsetAt(partition, 0)).toBe(from);
        }
      }
    });
  });
}

export const keepAll = { maxAgeMs: Number.POSITIVE_INFINITY, maxBytes: Number.POSITIVE_INFINITY };

export function storeLogContract(name, setup, traits = {}) {
  async function start() {
    const store = (await setup())();
    const context = newContext();
    const logs = [];
    const stop = async () => {
      for (const log of logs.splice(0)) await log.close();
      await store.close();
    };
    await store.open(context);
    onTestFinished(stop);
    const restart = async (serviceId = context.serviceId) => {
      await stop();
      await store.open({ ...context, serviceId });
    };
    const open = async (logName, { partitions = 2, ...retention } = {}) => {
      const log = store.log(logName, { partitions, retention: { ...keepAll, ...retention } });
      const info = await log.open();
      logs.push(log);
      return { log, info };
    };
    return { store, context, open, restart };
  }

  const oneLog = async ({ partitions }) => {
    const { store, restart } = await start();
    const create = async () => {
      await restart();
      return store.log('events', { partitions, retention: keepAll });
    };
    return { create };
  };
  logContract(`the log of ${name}`, oneLog, { keepsFaults: true, ...traits });

  describe(`the logs that ${name} keeps`, () => {
    test('stay apart from each other, from records and from other services, and keep their partitions', async () => {
      const { store, context, open, restart } = await start();
      const [one, two] = [await open('a', { partitions: 3 }), await open('a1')];
      await one.log.append(0, [entry('k', 'one', { id: 'x' })]);
      await two.log.append(0, [entry('k', 'two', { id: 'x' })]);
      expect((await readAll(two.log, 0)).map(textOf)).toEqual(['two']);
      expect(await store.scan('', { limit: 9 })).toEqual([]);
      await restart(`${context.serviceId}x`);
      const foreign = await open('a');
      expect(await readAll(foreign.log, 0)).toEqual([]);
      expect(foreign.info.incarnation).not.toBe(one.info.incarnation);
      await restart();
      const again = await open('a', { partitions: 5 });
      expect(again.info).toEqual({ ...one.info, partitions: 3 });
      expect((await readAll(again.log, 0)).map(textOf)).toEqual(['one']);
    });

    test('drop their oldest entries once all partitions together pass maxBytes', async () => {
      const { open } = await start();
      const { log } = await open('events', { maxBytes: 1_000_000 });
      const offsets = [[], []];
      // Each partition gets 800 KB, so neither passes the bound alone.
      for (let round = 0; round < 40; round++) {
        const entries = Array.from({ length: 20 }, () => entry('k', 'x'.repeat(2000)));
        offsets[round % 2].push(...(await log.append(round % 2, entries)));
      }
      const count = async (partition) => {
        const { start: first } = await log.bounds(partition);
        return offsets[partition].filter((offset) => offset >= first).length;
      };
      await expect.poll(async () => (await count(0)) + (await count(1))).toBeLessThanOrEqual(500);
      for (const partition of [0, 1]) {
        await expect(log.read(partition, { from: offsets[partition][0] })).rejects.toMatchObject(outOfRange);
        const from = offsets[partition].at(-150);
        expect(offsetsOf(await readAll(log, partition, { from }))).toEqual(offsets[partition].slice(-150));
      }
    });

    test('drop entries past maxAgeMs with no append to prompt them, and never use an offset again', async () => {
      const { open, restart } = await start();
      const { log, info } = await open('events', { maxAgeMs: 200 });
      expect((await log.bounds(0)).droppedUntil).toBeUndefined();
      const began = Date.now();
      const offsets = await log.append(0, [entry('k', 'old', { id: 'x' }), entry('k', 'old')]);
      const { end } = await log.bounds(0);
      const acknowledged = Date.now();
      await expect.poll(() => log.bounds(0)).toMatchObject({ start: end, end });
      const { droppedUntil } = await log.bounds(0);
      expect(droppedUntil).toBeGreaterThanOrEqual(began);
      expect(droppedUntil).toBeLessThanOrEqual(acknowledged);
      await expect(log.read(0, { from: offsets[0] })).rejects.toMatchObject(outOfRange);
      expect(await log.offsetAt(0, 0)).toBe(end);
      await restart();
      const again = await open('events');
      expect(again.info.incarnation).toBe(info.incarnation);
      expect(await again.log.bounds(0)).toEqual({ start: end, end, droppedUntil });
      // The id went with its entry, so this is no duplicate.
      const [offset] = await again.log.append(0, [entry('k', 'new', { id: 'x' })]);
      expect(offset).toBeGreaterThanOrEqual(end);
      expect((await readAll(again.log, 0)).map(textOf)).toEqual(['new']);
    });
  });
}

/** What the silos of a cluster need of a store and its log. It takes the `setup` of `storeContract`. */
export function sharedContract(name, setup) {
  async function start(retention = {}) {
    const create = await setup();
    const context = { ...newContext(), shared: true };
    async function join() {
      const store = create();
      await store.open(context);
      const log = store.log('events', { partitions: 2, retention: { ...keepAll, ...retention } });
      let closing: Promise<void> | undefined;
      const close = () => (closing ??= log.close().then(() => store.close()));
      onTestFinished(close);
      return { store, log, close, info: await log.open() };
    }
    return { silos: await Promise.all([join(), join(), join()]), create, context };
  }

  describe(`${name} shared by a cluster`, () => {
    test('each silo at once sees what another has written and appended', async () => {
      const { silos } = await start();
      expect(new Set(silos.map(({ info }) => info.incarnation)).size).toBe(1);
      for (let n = 0; n < 12; n++) {
        const [writer, reader] = [silos[n % 3], silos[(n + 1) % 3]];
        await writer.store.write([{ key: 'k', version: n, fence: 0, value: Buffer.of(n), due: { shard: 0, at: n } }]);
        expect((await reader.store.read(['k']))[0].version).toBe(n + 1);
        expect((await reader.store.scan('', { limit: 5 }))[0].version).toBe(n + 1);
        expect((await reader.store.due(0, n, { limit: 5 }))[0].due.at).toBe(n);
        const [offset] = await writer.log.append(1, [entry('k', `${n}`)]);
        expect((await reader.log.bounds(1)).end).toBe(offset + 1);
        expect((await reader.log.read(1, { from: offset })).entries.map(textOf)).toEqual([`${n}`]);
      }
    });

    test('of several silos that write one version of a record, one wins', async () => {
      const { silos } = await start();
      for (let version = 0; version < 10; version++) {
        const write = { key: 'k', version, fence: 0, value: Buffer.of() };
        const results = await Promise.all(silos.map(({ store }) => store.write([write])));
        expect(results.flat().sort()).toEqual([false, false, true]);
      }
    });

    test("keeps each silo's appends in order when all append at once", async () => {
      const { silos } = await start();
      const numbers = Array.from({ length: 30 }, (_, n) => `${n}`);
      await Promise.all(
        silos.map(async ({ log }, silo) => {
          for (const text of numbers) await log.append(0, [entry(`${silo}`, text)]);
        }),
      );
      for (const key of ['0', '1', '2']) {
        expect((await readAll(silos[0].log, 0, { stream: { namespace: 'ns', key } })).map(textOf)).toEqual(numbers);
      }
    });

    test("a waiting reader outlasts another silo's close, and hears a third's append", async () => {
      const [reader, leaver, writer] = (await start()).silos;
      const { end: from } = await reader.log.bounds(0);
      const waiting = reader.log.read(0, { from, wait: true });
      await leaver.close();
      await writer.log.append(0, [entry('k', 'news')]);
      expect((await waiting).entries.map(textOf)).toEqual(['news']);
      expect(await reader.store.read(['k'])).toEqual([undefined]);
    });

    test('trims by what all have appended, though no one silo passes the bound', async () => {
      const { silos } = await start({ maxBytes: 250_000 });
      for (const { log } of silos) await log.append(0, [entry('k', 'x'.repeat(100_000))]);
      await expect.poll(() => silos[0].log.bounds(0)).toMatchObject({ start: 1, end: 3 });
    });

    test('a lone silo and shared ones refuse each other', async () => {
      const { silos, create, context } = await start();
      const alone = { ...context, shared: false };
      for (const silo of silos) {
        await expect(create().open(alone)).rejects.toMatchObject({ code: 'ALREADY_RUNNING' });
        await silo.close();
      }
      const lone = create();
      await lone.open(alone);
      onTestFinished(() => lone.close());
      await expect(create().open(context)).rejects.toMatchObject({ code: 'ALREADY_RUNNING' });
    });
  });
}
