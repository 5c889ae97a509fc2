import { setImmediate as yieldNow } from 'node:timers/promises';
import { defineStream, Grain, MillraceError, match, simpleStreams } from 'millrace';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { isCodecOutage } from '../../../core/log/codec-outage.ts';
import { codecAnswer } from '../../../core/log/user-codec.ts';
import { keys, placesOf, testCluster } from '../cluster/harness.ts';
import { coded, range, testSilo } from '../support.ts';

const Orders = defineStream('orders');
const Copies = defineStream('copies');

class Order {
  constructor(fields) {
    Object.assign(this, fields);
  }
}

/** JSON, answered after `item.lag` turns of the event loop, so that later calls overtake earlier ones. */
function slowCodec() {
  const pause = async (item) => {
    for (let turns = item?.lag ?? 0; turns >= 0; turns--) await yieldNow();
  };
  const refused = () => Object.assign(new Error('connect ECONNREFUSED'), { code: 'ECONNREFUSED' });
  const codec = {
    canEncode: true,
    canDecode: true,
    strict: true,
    async encode(item) {
      await pause(item);
      if (!codec.canEncode) throw refused();
      if (item.unwritable) throw new Error('no such field');
      return Buffer.from(JSON.stringify(item));
    },
    async decode(bytes) {
      const item = JSON.parse(`${bytes}`);
      await pause(item);
      if (!codec.canDecode) throw refused();
      if (item.odd && codec.strict) throw new Error('an odd record');
      return new Order(item);
    },
  };
  return codec;
}

const providerWith = (encoding) => ({
  kind: 'durable',
  encoding,
  createLog: ({ name, store }) =>
    store.log(name, { partitions: 1, retention: { maxAgeMs: Infinity, maxBytes: Infinity } }),
});

const lister = (type, implicit, silo = '') =>
  class extends Grain {
    static type = type;
    static implicit = [implicit];
    #seen = this.state('seen', () => []);
    onActivate() {
      this.observe(implicit.stream, (item) => {
        this.#seen.update((seen) => void seen.push(item.n));
        item.n = 'changed';
      });
    }
    seen() {
      return this.#seen.value;
    }
    where() {
      return silo;
    }
  };

class Copier extends Grain {
  static type = 'copier';
  static implicit = [Orders];
  onActivate() {
    this.observe(Orders, ({ n }) => {
      const copies = this.stream(Copies, this.key);
      return Promise.all([copies.next({ n: 2 * n, lag: 5 }), copies.next({ n: 2 * n + 1 })]);
    });
  }
}

const All = lister('all', { stream: Orders });
const Some = lister('some', { stream: Orders, filter: match({ n: { $gte: 2 } }) });
const Copied = lister('copied', { stream: Copies });

async function start(codec, grains) {
  const silo = await testSilo(grains, { providers: { default: providerWith(codec) }, retry: { attempts: 1 } });
  const seen = (type) => silo.drain().then(() => silo.grain(type, 'k').seen());
  const outage = async () => (await silo.status()).providers.default.error;
  return { silo, orders: silo.stream(Orders, 'k'), seen, outage };
}

describe('an asynchronous codec', () => {
  test('keeps the order of publishes, marks and deliveries, and gives each subscriber its own item', async () => {
    const { orders, seen } = await start(slowCodec(), [All, Some, Copier, Copied]);
    const item = { n: 0, lag: 0 };
    const sent = range(4).map((n) => orders.next(Object.assign(item, { n, lag: 20 - 5 * n })));
    sent.push(orders.complete());
    expect(await seen(All)).toEqual([0, 1, 2, 3]);
    expect(await seen(Some)).toEqual([2, 3]);
    expect(await seen(Copied)).toEqual(range(8));
    const tokens = await Promise.all(sent);
    expect(tokens).toEqual(tokens.toSorted());
  });

  test('refuses a batch with an item that it cannot encode, and goes on', async () => {
    const { orders, seen } = await start(slowCodec(), [All]);
    await expect(orders.nextBatch([{ n: 0 }, { unwritable: true }])).rejects.toThrow(coded('NOT_STORABLE'));
    await orders.next({ n: 1 });
    expect(await seen(All)).toEqual([1]);
  });

  test('makes a dead letter of a bad record, which is listed, explained, and replayed through its filter', async () => {
    const codec = slowCodec();
    const { silo, orders, seen } = await start(codec, [Some]);
    await orders.nextBatch([{ n: 1, odd: true }, { n: 2, odd: true }, { n: 3 }]);
    expect(await seen(Some)).toEqual([3]);
    const letters = await silo.deadLetters.list();
    expect(letters.map(({ item, error }) => [`${item}`, error.code])).toEqual([
      ['{"n":1,"odd":true}', 'INVALID_EVENT'],
      ['{"n":2,"odd":true}', 'INVALID_EVENT'],
    ]);
    const { events } = await silo.diagnostics.explain(silo.grain(Some, 'k'), Orders, 'k');
    expect(events.at(-1)).toMatchObject({ item: { n: 3 }, fates: [{ fate: 'handled' }] });

    codec.strict = false;
    expect((await silo.deadLetters.list())[0].item).toEqual({ n: 1, odd: true });
    for (const { id } of letters) await silo.deadLetters.replay(id);
    expect(await seen(Some)).toEqual([3, 2]);
  });

  test.each(['canDecode', 'canEncode'])('waits, with no attempt used, while %s is false', async (ability) => {
    const codec = slowCodec();
    const { silo, orders, seen, outage } = await start(codec, [Copier, Copied]);
    codec.canDecode = false;
    await orders.next({ n: 0 });
    Object.assign(codec, { canDecode: true, [ability]: false });
    const publishing = orders.next({ n: 1 });
    await expect.poll(outage).toContain('ECONNREFUSED');
    codec[ability] = true;
    await publishing;
    expect(await seen(Copied)).toEqual(range(4));
    expect(await silo.deadLetters.list()).toEqual([]);
    await expect.poll(outage).toBeUndefined();
  });

  test('serves clients, and grains on other silos, whose letters keep the payload', async () => {
    const codec = slowCodec();
    const cluster = testCluster((name) => [lister('all', { stream: Orders }, name)], {
      providers: { default: providerWith(codec) },
    });
    const silos = await cluster.startAll('ab');
    const client = await cluster.connect(silos);
    await expect.poll(async () => new Set(await placesOf(client, 'all')).size).toBe(2);
    const heard = [];
    await client.stream(Orders, 'k0').subscribe((item) => heard.push(item), { filter: match({ n: 2 }) });
    const some = keys.slice(0, 12);
    await Promise.all(some.map((key) => client.stream(Orders, key).nextBatch([{ n: 1, lag: 3 }, { n: 2 }])));
    await Promise.all(some.slice(1).map((key) => client.stream(Orders, key).next({ n: 3, odd: true })));
    await silos[0].drain();
    codec.strict = false;
    for (const { id } of await silos[0].deadLetters.list()) await silos[0].deadLetters.replay(id);
    const seen = await Promise.all(some.map((key) => client.grain('all', key).seen()));
    expect(seen).toEqual(some.map((key) => (key === 'k0' ? [1, 2] : [1, 2, 3])));
    expect(heard).toEqual([{ n: 2 }]);
  });
});

describe('a codec that answers at once', () => {
  const counting = () => ({
    encode: vi.fn((item) => Buffer.from(JSON.stringify(item))),
    decode: vi.fn((bytes) => new Order(JSON.parse(`${bytes}`))),
  });

  test('runs once for each event, and its own instances reach the handler', async () => {
    const codec = counting();
    const { silo, orders } = await start(codec, []);
    const items = [];
    await orders.subscribe((item) => items.push(item));
    await orders.nextBatch(range(1500).map((n) => ({ n })));
    await silo.drain();
    expect(items).toStrictEqual(range(1500).map((n) => new Order({ n })));
    expect([codec.encode.mock.calls.length, codec.decode.mock.calls.length]).toEqual([1500, 1500]);
  });

  test.each([
    ['with', Some, 2],
    ['without', All, 0],
  ])('may begin to answer later, %s a filter', async (_, type, first) => {
    const { encode, decode } = counting();
    const sometimes = (bytes) => (decode(bytes).n >= 1100 ? Promise.resolve(decode(bytes)) : decode(bytes));
    const { orders, seen } = await start({ encode, decode: sometimes }, [type]);
    await orders.nextBatch(range(1100).map((n) => ({ n })));
    await seen(type);
    await orders.nextBatch([{ n: 1100 }, { n: 1101 }]);
    expect(await seen(type)).toEqual(range(1102).slice(first));
  });
});

test.each([
  [true, new TypeError('fetch failed', { cause: { code: 'ENOTFOUND' } })],
  [true, { status: 503 }],
  [true, { statusCode: 401 }],
  [true, new DOMException('late', 'TimeoutError')],
  [true, new MillraceError('LOG_UNAVAILABLE', 'Mine is down.')],
  [false, { status: 404 }],
  [false, { status: 400 }],
  [false, new RangeError('truncated buffer')],
  [false, new MillraceError('INVALID_EVENT', 'Give up.', { cause: { status: 500 } })],
  [false, 'text'],
])('a rejection is an outage: %s for %o', (expected, error) => {
  expect(isCodecOutage(error)).toBe(expected);
});

test('a codec that never answers is an outage', async () => {
  vi.useFakeTimers();
  onTestFinished(() => vi.useRealTimers());
  const refused = expect(codecAnswer(new Promise(() => {}), () => {})).rejects.toThrow(coded('LOG_UNAVAILABLE'));
  await vi.advanceTimersByTimeAsync(10_000);
  await refused;
});

test('headers and tombstones are refused where they would be dropped, in a silo, a grain and a client', async () => {
  class Sender extends Grain {
    static type = 'sender';
    async send(provider, options) {
      await this.stream(defineStream('orders', { provider }), 'k').complete(options);
    }
  }
  const cluster = testCluster(() => [Sender], { providers: { simple: simpleStreams() } });
  const silo = await cluster.start('a');
  const client = await cluster.connect([silo]);
  for (const provider of ['default', 'simple']) {
    for (const options of [{ headers: { a: 'b' } }, { tombstone: true }]) {
      const stream = defineStream('orders', { provider });
      await expect(silo.stream(stream, 'k').complete(options)).rejects.toThrow(coded('NOT_SUPPORTED'));
      await expect(client.stream(stream, 'k').complete(options)).rejects.toThrow(coded('NOT_SUPPORTED'));
      await expect(silo.grain(Sender, 's').send(provider, options)).rejects.toThrow(coded('NOT_SUPPORTED'));
    }
  }
  const wrong = [{ 'millrace-id': 'x' }, { a: 1 }, { a: 'x'.repeat(20_000) }, new Map([['a', 'b']])];
  for (const options of [...wrong.map((headers) => ({ headers })), { tombstone: true }])
    await expect(silo.stream(Orders, 'k').next(1, options)).rejects.toThrow(coded('INVALID_OPTION'));
});
