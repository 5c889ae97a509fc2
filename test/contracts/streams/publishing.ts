import { addressOf, compareTokens, defineStream, parseToken } from 'millrace';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { coded, Events, Listener, range } from './harness.ts';

export function publishing({ start, durable, delivery }) {
  test("a subscriber gets its own stream's events in order, each with the token that its producer got", async () => {
    const app = await start();
    const { items, events } = await app.collect();
    const before = Date.now();
    await app.stream('K').next('another key');
    await app.stream('k', defineStream('other')).next('another namespace');
    const stream = app.stream();
    const tokens = (await Promise.all([stream.next(0), stream.nextBatch([1, 2]), stream.next(3)])).flat();
    expect(await stream.nextBatch([])).toEqual([]);
    await app.silo.drain();

    expect(items).toEqual(range(4));
    expect(events.map(({ token }) => token)).toEqual(tokens);
    expect(new Set(tokens).size).toBe(4);
    expect(tokens.toReversed().map(parseToken).sort(compareTokens)).toEqual(tokens);
    expect(events[0]).toMatchObject({ stream: { namespace: 'events', key: 'k' }, attempt: 1 });
    expect(events[0].timestamp).toBeGreaterThanOrEqual(before);
  });

  test('an event keeps its types, and neither its producer nor another subscriber can change it', async () => {
    class Money {
      cents = 5n;
    }
    const app = await start({ classes: { money: Money } });
    const rich = () => ({
      list: [1, undefined, Number.NaN],
      at: new Date(86_400_000),
      tags: new Map([['é', new Set(['\0'])]]),
      bytes: new Uint8Array([0, 255]),
      price: new Money(),
    });
    await app.stream().subscribe((item) => Array.isArray(item?.list) && item.list.push('spoiled'));
    const { items } = await app.collect();
    for (const item of [rich(), { list: [1] }]) {
      const publish = app.stream().next(item);
      item.list.push('late');
      await publish;
    }
    await app.stream().nextBatch([app.grain('friend'), null, undefined, '']);
    await app.silo.drain();

    expect(items.toSpliced(2, 1)).toStrictEqual([rich(), { list: [1] }, null, undefined, '']);
    expect(addressOf(items[2])).toEqual({ type: 'listener', key: 'friend' });
    expect(await items[2].heard()).toEqual([]);
  });

  test('a batch with an invalid or unstorable item is refused whole, with the place of the fault', async () => {
    const app = await start();
    const { items } = await app.collect();
    const checked = app.stream('k', defineStream('events', { schema: z.object({ n: z.number() }) }));
    await expect(checked.nextBatch([{ n: 1 }, { n: 'two' }])).rejects.toEqual(coded('INVALID_EVENT', 'n: '));
    await expect(app.stream().nextBatch([1, { run() {} }])).rejects.toEqual(coded('NOT_STORABLE', 'event.run'));
    await checked.next({ n: 3 });
    await app.silo.drain();
    expect(items).toEqual([{ n: 3 }]);
  });

  test(`what a turn published before it threw is ${durable ? 'undone' : 'sent all the same'}`, async () => {
    class Fickle extends Listener {
      static type = 'fickle';
      async regret() {
        await this.stream(Events, 'k').next('regretted');
        throw new Error('never mind');
      }
    }
    const app = await start({ grains: [Fickle] });
    const { items } = await app.collect();
    await expect(app.grain('a', Fickle).regret()).rejects.toThrow('never mind');
    await app.grain('a', Fickle).publish('k', 1, 2);
    await app.silo.drain();
    expect(items).toEqual(durable ? [1, 2] : ['regretted', 1, 2]);
  });

  test(`a publish that is repeated under its id arrives ${durable ? 'once' : 'again'}`, async () => {
    const app = await start();
    await app.grain('a').subscribe('k');
    for (const _ of range(2)) {
      await app.stream().next('one', { id: 'first' });
      await app.stream().nextBatch(['two', 'three'], { id: 'second' });
    }
    const once = ['one', 'two', 'three'];
    expect(await app.items('a')).toEqual(durable ? once : [...once, ...once]);
  });

  test('a grain that hears its own stream, or is called by its subscriber, is never left hanging', async () => {
    class Caller extends Listener {
      static type = 'caller';
      onActivate() {
        this.observe(Events, async (item) => this._keep([item, await this.grain(Listener, 'a').heard()]));
      }
    }
    const app = await start({ grains: [Caller], callTimeoutMs: Number.POSITIVE_INFINITY });
    await app.grain('b', Caller).subscribe('to-b');
    await app.grain('self').subscribe('to-self');
    const [viaCall, toSelf] = await Promise.allSettled([
      app.grain('a').publish('to-b', 'hello'),
      app.grain('self').publish('to-self', 'echo'),
    ]);

    if (delivery === 'awaited') {
      expect(viaCall.reason).toEqual(coded('CALL_CYCLE', 'listener "a" → caller "b" → listener "a"'));
      expect(toSelf.reason).toEqual(coded('CALL_CYCLE', 'listener "self" → listener "self"'));
    } else {
      expect([viaCall.status, toSelf.status]).toEqual(['fulfilled', 'fulfilled']);
      expect(await app.items('b', Caller)).toEqual([['hello', []]]);
      expect(await app.items('self')).toEqual(['echo']);
    }
  });
}
