// What every Store must do.
//
//   storeContract('mongoStore', async () => () => mongoStore({ url, database }));
//
// `setup` runs inside each test, so it may use `onTestFinished`. It gives a function that makes a store that is not yet
// open. All the stores that one such function makes must be over the same data; a store that lives in memory gives the
// same object each time. The suite opens and closes them, under a new serviceId in each test, so tests may share a
// database. A store that has a log also runs `storeLogContract` from log.ts.
import { randomUUID } from 'node:crypto';
import fc from 'fast-check';
import { describe, expect, onTestFinished, test } from 'vitest';
import { recordingLogger } from '../support/scratch.ts';

const bytes = (text) => new TextEncoder().encode(text);
const byBytes = (left, right) => Buffer.compare(Buffer.from(left), Buffer.from(right));
const keysOf = (records) => records.map((record) => record.key);
const put = (key, fields = {}) => ({ key, version: 0, fence: 0, value: bytes('v'), ...fields });

/** A record that compares equal whether its value is a Buffer or a Uint8Array, and with or without `due: undefined`. */
const plain = (record) =>
  record && {
    key: record.key,
    version: record.version,
    fence: record.fence,
    value: Buffer.from(record.value).toString('latin1'),
    due: record.due && { shard: record.due.shard, at: record.due.at },
  };

export const newContext = () => ({ serviceId: `s${randomUUID().slice(0, 13)}`, logger: recordingLogger() });

export function storeContract(name, setup) {
  async function start() {
    const create = await setup();
    const context = newContext();
    const live = new Set();
    onTestFinished(() => Promise.all([...live].map((store) => store.close())).then(() => {}));
    const open = async (store = create(), as = context) => {
      await store.open(as);
      live.add(store);
      return store;
    };
    const close = async (store) => {
      live.delete(store);
      await store.close();
    };
    return { store: await open(), open, close, create, context };
  }
  const one = async (store, key) => plain((await store.read([key]))[0]);

  describe(`${name} as a Store`, () => {
    test('reads records in the order asked, with a hole for each that is missing', async () => {
      const { store } = await start();
      expect(await store.write([put('a', { value: bytes('1') }), put('b', { value: bytes('2') })])).toEqual([
        true,
        true,
      ]);
      const records = await store.read(['b', 'missing', 'a', 'b']);
      expect(records.map((record) => plain(record)?.value)).toEqual(['2', undefined, '1', '2']);
      expect(await store.read([])).toEqual([]);
      expect(await store.write([])).toEqual([]);
    });

    test('counts versions from 1, and refuses a write that names another', async () => {
      const { store } = await start();
      expect(await store.write([put('k', { version: 1 })])).toEqual([false]);
      expect(await one(store, 'k')).toBeUndefined();
      await store.write([put('k')]);
      expect(await one(store, 'k')).toEqual({ key: 'k', version: 1, fence: 0, value: 'v' });
      expect(await store.write([put('k', { version: 1, value: bytes('w') })])).toEqual([true]);
      for (const version of [0, 1, 3]) expect(await store.write([put('k', { version })])).toEqual([false]);
      expect(await one(store, 'k')).toEqual({ key: 'k', version: 2, fence: 0, value: 'w' });
    });

    test('never lets a lower fence overwrite or delete a higher', async () => {
      const { store } = await start();
      await store.write([put('k', { fence: 5 })]);
      expect(await store.write([put('k', { version: 1, fence: 4 })])).toEqual([false]);
      expect(await store.write([put('k', { version: 1, fence: 4, value: undefined })])).toEqual([false]);
      expect(await store.write([put('k', { version: 1, fence: 5 })])).toEqual([true]);
      expect(await store.write([put('k', { version: 2, fence: Number.MAX_SAFE_INTEGER })])).toEqual([true]);
      expect(await one(store, 'k')).toMatchObject({ version: 3, fence: Number.MAX_SAFE_INTEGER });
    });

    test('applies each write of a call on its own', async () => {
      const { store } = await start();
      expect(await store.write([put('a'), put('b', { version: 7 }), put('c')])).toEqual([true, false, true]);
      expect(keysOf(await store.scan('', { limit: 10 }))).toEqual(['a', 'c']);
    });

    test('deletes a record, which a stale writer cannot bring back, and starts it again at version 1', async () => {
      const { store } = await start();
      await store.write([put('k', { due: { shard: 1, at: 1 } })]);
      expect(await store.write([put('k', { version: 2, value: undefined })])).toEqual([false]);
      expect(await store.write([put('k', { version: 1, value: undefined })])).toEqual([true]);
      expect(await store.write([put('k', { version: 1 })])).toEqual([false]);
      expect(await store.write([put('k', { value: undefined })])).toEqual([true]);
      expect(await one(store, 'k')).toBeUndefined();
      expect(await store.scan('', { limit: 10 })).toEqual([]);
      expect(await store.due(1, 10, { limit: 10 })).toEqual([]);
      expect(await store.write([put('k')])).toEqual([true]);
      expect((await one(store, 'k')).version).toBe(1);
    });

    test('lets exactly one of many overlapping writers win', async () => {
      const { store } = await start();
      for (const version of [0, 1]) {
        const writers = Array.from({ length: 20 }, (_, n) =>
          store.write([put('k', { version, value: bytes(`${n}`) })]),
        );
        const applied = (await Promise.all(writers)).flat();
        expect(applied.filter(Boolean)).toHaveLength(1);
        expect(await one(store, 'k')).toMatchObject({ version: version + 1, value: `${applied.indexOf(true)}` });
      }
    });

    test('keeps values whole, from empty to 16,000,000 bytes', async () => {
      const { store } = await start();
      const everyByte = Uint8Array.from({ length: 256 }, (_, n) => n);
      const values = [new Uint8Array(0), everyByte, everyByte.subarray(7, 20), Buffer.alloc(16_000_000, 'millrace!')];
      const keys = ['a', 'b', 'c', 'd'.repeat(1024)];
      await store.write(values.map((value, n) => put(keys[n], { value })));
      const [read, scanned] = [await store.read(keys), await store.scan('', { limit: 10 })];
      for (const records of [read, scanned]) {
        expect(records.map((record, n) => Buffer.compare(record.value, values[n]))).toEqual([0, 0, 0, 0]);
      }
      expect(await store.write([put(keys[3], { version: 1 })])).toEqual([true]);
    });

    test('leaves a value that was read as it was, whatever is read or written later', async () => {
      const { store } = await start();
      await store.write([put('a', { value: bytes('first'), due: { shard: 0, at: 0 } }), put('b')]);
      const held = [await store.read(['a']), await store.scan('a', { limit: 1 }), await store.due(0, 0, { limit: 1 })];
      await store.write([put('a', { version: 1, value: bytes('other') })]);
      await store.read(['a', 'b']);
      expect(held.flat().map((record) => plain(record).value)).toEqual(['first', 'first', 'first']);
    });

    test('keeps odd keys apart, and sorts them by their UTF-8 bytes', async () => {
      const { store } = await start();
      const long = 'x'.repeat(1023);
      const keys = [
        'a',
        'A',
        'a ',
        'a/b',
        'a.b',
        '$a',
        '\u0001',
        'é',
        'e\u0301',
        '\ufeffa',
        '\uffff',
        '😀',
        '\u{10ffff}',
      ];
      keys.push('__proto__', `${long}a`, `${long}b`, '😀'.repeat(256));
      await store.write(keys.map((key) => put(key, { value: bytes(key), due: { shard: 0, at: 5 } })));
      expect((await store.read(keys)).map((record) => Buffer.from(record.value).toString())).toEqual(keys);
      expect(keysOf(await store.scan('', { limit: 100 }))).toEqual(keys.toSorted(byBytes));
      expect(keysOf(await store.due(0, 5, { limit: 100 }))).toEqual(keys.toSorted(byBytes));
    });

    test('scans a literal prefix, a page at a time', async () => {
      const { store } = await start();
      const inside = ['g.', 'g.1', 'g.2', 'g.\uffff', 'g.\u{10ffff}', 'g.\u{10ffff}z'];
      await store.write(['f', 'g', 'g/', 'gx1', 'G.1', ...inside].map((key) => put(key)));
      const scan = async (page) => keysOf(await store.scan('g.', { limit: 100, ...page }));
      expect(await scan({})).toEqual(inside);
      expect(await scan({ limit: 2 })).toEqual(['g.', 'g.1']);
      expect(await scan({ after: 'g.1', limit: 2 })).toEqual(['g.2', 'g.\uffff']);
      expect(await scan({ after: 'g.11', limit: 1 })).toEqual(['g.2']);
      expect(await scan({ after: 'a' })).toEqual(inside);
      expect(await scan({ after: 'h' })).toEqual([]);
    });

    test('lists what is due in one shard, by time and then key', async () => {
      const { store } = await start();
      const now = 1_800_000_000_000;
      const places = { a: [7, now], b: [7, 0], c: [7, now], d: [7, now + 1], e: [65_535, 1], f: [0, 1], g: [7, 256] };
      await store.write([
        put('h'),
        ...Object.entries(places).map(([key, [shard, at]]) => put(key, { due: { shard, at } })),
      ]);
      expect(keysOf(await store.due(7, now, { limit: 10 }))).toEqual(['b', 'g', 'a', 'c']);
      expect(keysOf(await store.due(0, Number.MAX_SAFE_INTEGER, { limit: 10 }))).toEqual(['f']);
      expect((await store.due(65_535, now, { limit: 10 })).map(plain)).toEqual([
        { key: 'e', version: 1, fence: 0, value: 'v', due: { shard: 65_535, at: 1 } },
      ]);
      const page = await store.due(7, now, { limit: 3 });
      expect(keysOf(page)).toEqual(['b', 'g', 'a']);
      // Whoever reads a page deals with it, so its last record has often left the index by the next call.
      await store.write([put('a', { version: 1 })]);
      expect(keysOf(await store.due(7, now + 1, { after: page.at(-1), limit: 3 }))).toEqual(['c', 'd']);
    });

    test('moves a record in the due index with each write that is applied, and no other', async () => {
      const { store } = await start();
      const due = async () => [await store.due(1, 99, { limit: 9 }), await store.due(2, 99, { limit: 9 })].map(keysOf);
      await store.write([put('k', { due: { shard: 1, at: 10 } })]);
      await store.write([put('k', { version: 9, due: { shard: 2, at: 10 } })]);
      expect(await due()).toEqual([['k'], []]);
      await store.write([put('k', { version: 1, due: { shard: 1, at: 10 } })]);
      expect(await due()).toEqual([['k'], []]);
      await store.write([put('k', { version: 2, due: { shard: 2, at: 20 } })]);
      expect(await due()).toEqual([[], ['k']]);
      await store.write([put('k', { version: 3 })]);
      expect(await due()).toEqual([[], []]);
      expect((await one(store, 'k')).due).toBeUndefined();
    });

    test('writes, reads and scans thousands of records in one call', async () => {
      const { store } = await start();
      const keys = Array.from({ length: 3000 }, (_, n) => `k${(n * 7919) % 3000}`);
      expect(await store.write(keys.map((key) => put(key)))).toEqual(keys.map(() => true));
      expect(keysOf(await store.read(keys))).toEqual(keys);
      expect(keysOf(await store.scan('k', { limit: 2999 }))).toEqual(keys.toSorted().slice(0, 2999));
    });

    test('keeps everything when it is opened again, as the same object or a new one', async () => {
      const { store, open, close, create } = await start();
      await store.write([put('k', { fence: 3, due: { shard: 2, at: 9 } })]);
      const expected = { key: 'k', version: 1, fence: 3, value: 'v', due: { shard: 2, at: 9 } };
      await close(store);
      await open(store);
      expect(await one(store, 'k')).toEqual(expected);
      await close(store);
      const again = await open(create());
      expect((await again.due(2, 9, { limit: 9 })).map(plain)).toEqual([expected]);
      expect(await again.write([put('k', { version: 1, fence: 3 })])).toEqual([true]);
    });

    test('keeps services apart, even when one name starts with the other', async () => {
      const { store, open, close, create, context } = await start();
      await store.write([put('xk', { due: { shard: 0, at: 0 } })]);
      await close(store);
      const other = await open(create(), { ...context, serviceId: `${context.serviceId}x` });
      expect(await other.read(['k', 'xk'])).toEqual([undefined, undefined]);
      expect(await other.scan('', { limit: 9 })).toEqual([]);
      expect(await other.due(0, 9, { limit: 9 })).toEqual([]);
      expect(await other.write([put('k'), put('xk')])).toEqual([true, true]);
      await close(other);
      expect(keysOf(await (await open()).scan('', { limit: 9 }))).toEqual(['xk']);
    });

    test('refuses a second user if it is exclusive, and shares its records with one if not', async () => {
      const { store, open } = await start();
      if (store.exclusive) await expect(open()).rejects.toMatchObject({ code: 'ALREADY_RUNNING' });
      const second = store.exclusive ? store : await open();
      expect(await store.write([put('k')])).toEqual([true]);
      expect(await second.write([put('k')])).toEqual([false]);
      expect((await one(second, 'k')).version).toBe(1);
    });

    test('agrees with a simple model over random writes, scans and due pages', async () => {
      const { store } = await start();
      const model = new Map();
      const key = fc.string({ unit: fc.constantFrom('a', 'B', '\uffff', '😀'), minLength: 1, maxLength: 2 });
      const [shard, at, limit] = [fc.nat(1), fc.nat(4), fc.integer({ min: 1, max: 6 })];
      const write = fc.record({
        key,
        versionError: fc.constantFrom(0, 0, 0, 0, 1, -1),
        fenceStep: fc.constantFrom(0, 0, 1, -1),
        value: fc.option(fc.uint8Array({ maxLength: 8 }), { nil: undefined }),
        due: fc.option(fc.record({ shard, at }), { nil: undefined }),
      });
      const step = fc.record({
        writes: fc.uniqueArray(write, { selector: (each) => each.key, maxLength: 6 }),
        prefix: fc.constantFrom('', 'a', '\uffff', '😀'),
        after: fc.option(key, { nil: undefined }),
        shard,
        at,
        limit,
      });
      for (const { writes, prefix, after, ...query } of fc.sample(step, { seed: 20_260_301, numRuns: 150 })) {
        const batch = writes.map(({ versionError, fenceStep, ...rest }) => ({
          ...rest,
          version: Math.max(0, (model.get(rest.key)?.version ?? 0) + versionError),
          fence: Math.max(0, (model.get(rest.key)?.fence ?? 0) + fenceStep),
        }));
        const applied = batch.map((each) => {
          const { version = 0, fence = 0 } = model.get(each.key) ?? {};
          if (each.version !== version || each.fence < fence) return false;
          if (each.value === undefined) model.delete(each.key);
          else model.set(each.key, plain({ ...each, version: version + 1 }));
          return true;
        });
        expect(await store.write(batch)).toEqual(applied);
        expect((await store.read(keysOf(batch))).map(plain)).toEqual(batch.map((each) => model.get(each.key)));

        const all = [...model.values()].sort((left, right) => byBytes(left.key, right.key));
        const scanned = all.filter((each) => each.key.startsWith(prefix) && byBytes(each.key, after ?? '') > 0);
        expect((await store.scan(prefix, { after, limit: query.limit })).map(plain)).toEqual(
          scanned.slice(0, query.limit),
        );

        const due = all.filter((each) => each.due?.shard === query.shard && each.due.at <= query.at);
        due.sort((left, right) => left.due.at - right.due.at);
        const first = await store.due(query.shard, query.at, { limit: query.limit });
        const rest = await store.due(query.shard, query.at, { after: first.at(-1), limit: 100 });
        expect([first.map(plain), rest.map(plain)]).toEqual([due.slice(0, query.limit), due.slice(query.limit)]);
      }
    });
  });
}
