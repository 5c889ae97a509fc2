import assert from 'node:assert/strict';
import type { Store } from '../../core/ports/store.ts';
import { bytes, type Checks, type ContractCase, casesOf, nth, same, times } from './case.ts';
import {
  byBytes,
  keysOf,
  type PlainRecord,
  plainRecord,
  put,
  type StoreFixture,
  type StoreSetup,
  startStore,
} from './store-fixture.ts';

const one = async (store: Store, key: string): Promise<PlainRecord | undefined> =>
  plainRecord((await store.read([key]))[0]);

const checks: Checks<StoreFixture> = {
  async 'reads records in the order asked, with a hole for each that is missing'({ store }) {
    same(await store.write([put('a', { value: bytes('1') }), put('b', { value: bytes('2') })]), [true, true]);
    const values = (await store.read(['b', 'missing', 'a', 'b'])).map((record) => plainRecord(record)?.value);
    same(values, ['2', undefined, '1', '2']);
    same(await store.read([]), []);
    same(await store.write([]), []);
  },

  async 'counts versions from 1, and refuses a write that names another'({ store }) {
    same(await store.write([put('k', { version: 1 })]), [false]);
    same(await one(store, 'k'), undefined);
    await store.write([put('k')]);
    same(await one(store, 'k'), { key: 'k', version: 1, fence: 0, value: 'v' });
    same(await store.write([put('k', { version: 1, value: bytes('w') })]), [true]);
    for (const version of [0, 1, 3]) same(await store.write([put('k', { version })]), [false]);
    same(await one(store, 'k'), { key: 'k', version: 2, fence: 0, value: 'w' });
  },

  async 'never lets a lower fence overwrite or delete a higher'({ store }) {
    await store.write([put('k', { fence: 5 })]);
    same(await store.write([put('k', { version: 1, fence: 4 })]), [false]);
    same(await store.write([put('k', { version: 1, fence: 4, value: undefined })]), [false]);
    same(await store.write([put('k', { version: 1, fence: 5 })]), [true]);
    same(await store.write([put('k', { version: 2, fence: Number.MAX_SAFE_INTEGER })]), [true]);
    same(await one(store, 'k'), { key: 'k', version: 3, fence: Number.MAX_SAFE_INTEGER, value: 'v' });
  },

  async 'applies each write of a call on its own'({ store }) {
    same(await store.write([put('a'), put('b', { version: 7 }), put('c')]), [true, false, true]);
    same(keysOf(await store.scan('', { limit: 10 })), ['a', 'c']);
  },

  async 'deletes a record, which a stale writer cannot bring back, and starts it again at version 1'({ store }) {
    await store.write([put('k', { due: { shard: 1, at: 1 } })]);
    same(await store.write([put('k', { version: 2, value: undefined })]), [false]);
    same(await store.write([put('k', { version: 1, value: undefined })]), [true]);
    same(await store.write([put('k', { version: 1 })]), [false]);
    same(await store.write([put('k', { value: undefined })]), [true]);
    same(await one(store, 'k'), undefined);
    same(await store.scan('', { limit: 10 }), []);
    same(await store.due(1, 10, { limit: 10 }), []);
    same(await store.write([put('k')]), [true]);
    same((await one(store, 'k'))?.version, 1);
  },

  async 'lets exactly one of many overlapping writers win'({ store }) {
    for (const version of [0, 1]) {
      const writers = times(20, (n) => store.write([put('k', { version, value: bytes(`${n}`) })]));
      const applied = (await Promise.all(writers)).flat();
      same(applied.filter(Boolean).length, 1);
      same(await one(store, 'k'), { key: 'k', version: version + 1, fence: 0, value: `${applied.indexOf(true)}` });
    }
  },

  async 'keeps values whole, from empty to 16,000,000 bytes'({ store }) {
    const everyByte = Uint8Array.from({ length: 256 }, (_, n) => n);
    const values = [new Uint8Array(0), everyByte, everyByte.subarray(7, 20), Buffer.alloc(16_000_000, 'millrace!')];
    const keys = ['a', 'b', 'c', 'd'.repeat(1024)];
    await store.write(values.map((value, n) => put(nth(keys, n), { value })));
    for (const records of [await store.read(keys), await store.scan('', { limit: 10 })]) {
      const differences = records.map((record, n) => record && Buffer.compare(record.value, nth(values, n)));
      same(differences, [0, 0, 0, 0]);
    }
    same(await store.write([put(nth(keys, 3), { version: 1 })]), [true]);
  },

  async 'leaves a value that was read as it was, whatever is read or written later'({ store }) {
    await store.write([put('a', { value: bytes('first'), due: { shard: 0, at: 0 } }), put('b')]);
    const held = [await store.read(['a']), await store.scan('a', { limit: 1 }), await store.due(0, 0, { limit: 1 })];
    await store.write([put('a', { version: 1, value: bytes('other') })]);
    await store.read(['a', 'b']);
    const values = held.flat().map((record) => plainRecord(record)?.value);
    same(values, ['first', 'first', 'first']);
  },

  async 'keeps odd keys apart, and sorts them by their UTF-8 bytes'({ store }) {
    const long = 'x'.repeat(1023);
    const keys = ['a', 'A', 'a ', 'a/b', 'a.b', '$a', '\u0001', 'é', 'e\u0301', '\ufeffa', '\uffff', '😀'];
    keys.push('\u{10ffff}', '__proto__', `${long}a`, `${long}b`, '😀'.repeat(256));
    await store.write(keys.map((key) => put(key, { value: bytes(key), due: { shard: 0, at: 5 } })));
    const values = (await store.read(keys)).map((record) => record && Buffer.from(record.value).toString());
    same(values, keys);
    same(keysOf(await store.scan('', { limit: 100 })), keys.toSorted(byBytes));
    same(keysOf(await store.due(0, 5, { limit: 100 })), keys.toSorted(byBytes));
  },

  async 'scans a literal prefix, a page at a time'({ store }) {
    const inside = ['g.', 'g.1', 'g.2', 'g.\uffff', 'g.\u{10ffff}', 'g.\u{10ffff}z'];
    await store.write(['f', 'g', 'g/', 'gx1', 'G.1', ...inside].map((key) => put(key)));
    const scan = async (page: object) => keysOf(await store.scan('g.', { limit: 100, ...page }));
    same(await scan({}), inside);
    same(await scan({ limit: 2 }), ['g.', 'g.1']);
    same(await scan({ after: 'g.1', limit: 2 }), ['g.2', 'g.\uffff']);
    same(await scan({ after: 'g.11', limit: 1 }), ['g.2']);
    same(await scan({ after: 'a' }), inside);
    same(await scan({ after: 'h' }), []);
  },

  async 'lists what is due in one shard, by time and then key'({ store }) {
    const now = 1_800_000_000_000;
    const due = (key: string, shard: number, at: number) => put(key, { due: { shard, at } });
    const seventh = [due('a', 7, now), due('b', 7, 0), due('c', 7, now), due('d', 7, now + 1), due('g', 7, 256)];
    await store.write([put('h'), ...seventh, due('e', 65_535, 1), due('f', 0, 1)]);
    if (store.dueShards) same(new Set(await store.dueShards()), new Set([0, 7, 65_535]));
    same(keysOf(await store.due(7, now, { limit: 10 })), ['b', 'g', 'a', 'c']);
    same(keysOf(await store.due(0, Number.MAX_SAFE_INTEGER, { limit: 10 })), ['f']);
    same((await store.due(65_535, now, { limit: 10 })).map(plainRecord), [
      { key: 'e', version: 1, fence: 0, value: 'v', due: { shard: 65_535, at: 1 } },
    ]);
    const page = await store.due(7, now, { limit: 3 });
    same(keysOf(page), ['b', 'g', 'a']);
    // Whoever reads a page deals with it, so its last record has often left the index by the next call.
    await store.write([put('a', { version: 1 })]);
    same(keysOf(await store.due(7, now + 1, { after: page.at(-1), limit: 3 })), ['c', 'd']);
  },

  async 'moves a record in the due index with each write that is applied, and no other'({ store }) {
    const due = async () => [await store.due(1, 99, { limit: 9 }), await store.due(2, 99, { limit: 9 })].map(keysOf);
    await store.write([put('k', { due: { shard: 1, at: 10 } })]);
    await store.write([put('k', { version: 9, due: { shard: 2, at: 10 } })]);
    same(await due(), [['k'], []]);
    await store.write([put('k', { version: 1, due: { shard: 1, at: 10 } })]);
    same(await due(), [['k'], []]);
    await store.write([put('k', { version: 2, due: { shard: 2, at: 20 } })]);
    same(await due(), [[], ['k']]);
    await store.write([put('k', { version: 3 })]);
    same(await due(), [[], []]);
    same(await one(store, 'k'), { key: 'k', version: 4, fence: 0, value: 'v' });
  },

  async 'writes, reads and scans thousands of records in one call'({ store }) {
    const keys = times(3000, (n) => `k${(n * 7919) % 3000}`);
    same(await store.write(keys.map((key) => put(key))), Array(3000).fill(true));
    same(keysOf(await store.read(keys)), keys);
    same(keysOf(await store.scan('k', { limit: 2999 })), keys.toSorted().slice(0, 2999));
  },

  async 'keeps everything when it is opened again, as the same object or a new one'({ store, open, close }) {
    await store.write([put('k', { fence: 3, due: { shard: 2, at: 9 } })]);
    const expected = { key: 'k', version: 1, fence: 3, value: 'v', due: { shard: 2, at: 9 } };
    await close(store);
    await open(store);
    same(await one(store, 'k'), expected);
    await close(store);
    const again = await open();
    same((await again.due(2, 9, { limit: 9 })).map(plainRecord), [expected]);
    same(await again.write([put('k', { version: 1, fence: 3 })]), [true]);
  },

  async 'keeps services apart, even when one name starts with the other'({ store, open, close, context }) {
    await store.write([put('xk', { due: { shard: 0, at: 0 } })]);
    await close(store);
    const other = await open(undefined, { ...context, serviceId: `${context.serviceId}x` });
    same([...(await other.read(['k', 'xk']))], [undefined, undefined]);
    same(await other.scan('', { limit: 9 }), []);
    same(await other.due(0, 9, { limit: 9 }), []);
    same(await other.write([put('k'), put('xk')]), [true, true]);
    await close(other);
    same(keysOf(await (await open()).scan('', { limit: 9 })), ['xk']);
  },

  async 'refuses a second user if it is exclusive, and shares its records with one if not'({ store, open }) {
    if (store.exclusive) await assert.rejects(open(), { code: 'ALREADY_RUNNING' });
    const second = store.exclusive ? store : await open();
    same(await store.write([put('k')]), [true]);
    same(await second.write([put('k')]), [false]);
    same((await one(second, 'k'))?.version, 1);
  },
};

/** What every `Store` must do. The cases open and close the stores, each case under a `serviceId` of its own. */
export function storeCases(setup: StoreSetup): ContractCase[] {
  return casesOf(setup, (scope) => startStore(setup, scope), checks);
}
