import { defineStream, embeddedStore, Grain, withCallOptions } from 'millrace';
import { expect, test } from 'vitest';
import { scratchDir } from '../../support/scratch.ts';
import { callFrom, coded, gather, PLACES, testSilo } from './places.ts';

const Orders = defineStream('orders');
const Bills = defineStream('bills');
const Notices = defineStream('notices', { provider: 'simple' });

const tracing = (log, name) => async (_, next) => {
  log.push(name);
  const result = await next();
  log.push(`/${name}`);
  return result;
};

const adding = (context) => (call, next) => {
  call.context = { ...call.context, ...context };
  return next();
};

test("chains run in order, the silo's round the type's", async () => {
  const log = [];
  const chains = (who) =>
    Object.fromEntries(['outgoing', 'incoming', 'delivery'].map((kind) => [kind, [tracing(log, `${who} ${kind}`)]]));
  class Shop extends Grain {
    static type = 'shop';
    static implicit = [Orders];
    static options = { interceptors: chains('type') };
    onActivate() {
      this.observe(Orders, () => this.grain(Shop, 'b').ring());
    }
    ring() {
      log.push('method');
    }
  }
  const silo = await testSilo([Shop], { interceptors: chains('silo') });
  await silo.stream(Orders, 'a').next(1);
  await silo.drain();
  const inwards = ['delivery', 'outgoing', 'incoming'].flatMap((kind) => [`silo ${kind}`, `type ${kind}`]);
  expect(log).toEqual([...inwards, 'method', ...inwards.map((name) => `/${name}`).reverse()]);
});

test.each(PLACES)('interceptors can change, refuse and retry a call from %s', async (place) => {
  let refusals = 1;
  class Till extends Grain {
    static type = 'till';
    #total = this.state('total', () => 0);
    add(cents) {
      this.#total.set(this.#total.value + cents);
      return this.#total.value;
    }
  }
  const doubleAndRetry = (call, next) => {
    call.args = [2 * call.args[0]];
    return next().catch(next);
  };
  const refuseAfterwards = async ({ grain, method }, next) => {
    const result = await next();
    if (refusals-- > 0) throw new Error('refused');
    return `${grain.type} ${grain.key} ${method} ${result}`;
  };
  const interceptors = { outgoing: [doubleAndRetry], incoming: [refuseAfterwards] };
  const { caller } = await callFrom(place, [Till], { interceptors });
  expect(await caller.grain(Till, 'a').add(5)).toBe('till a add 10');
});

test("a delivery interceptor sees batches and marks, and its throw is the handler's", async () => {
  const seen = [];
  class Shop extends Grain {
    static type = 'shop';
    static implicit = [Orders];
    onActivate() {
      this.observe(Orders, { nextBatch() {}, error() {}, complete() {} });
    }
  }
  const watch = ({ grain, kind, items, events }, next) => {
    if (items[0] === 'bad') throw new Error('refused');
    seen.push(`${grain.key} ${kind} ${items} ${events.length}`);
    return next();
  };
  const silo = await testSilo([Shop], { interceptors: { delivery: [watch] }, retry: { attempts: 1 } });
  const orders = silo.stream(Orders, 'a');
  await orders.nextBatch([1, 2]);
  await orders.error(new Error('oh'));
  await orders.complete();
  await orders.next('bad');
  await silo.drain();
  expect(seen).toEqual(['a item 1,2 2', 'a error Error: oh 1', 'a complete  1']);
  expect(await silo.deadLetters.list()).toMatchObject([{ item: 'bad', error: { message: 'refused' } }]);
});

test.each(PLACES)('a generator for %s is intercepted once, and keeps the context that gave it', async (place) => {
  const log = [];
  const note = ({ method }, next) => log.push(method) && next();
  class Source extends Grain {
    static type = 'source';
    async *contexts() {
      yield this.runtime.context;
      yield this.runtime.context;
    }
  }
  const interceptors = { outgoing: [note, adding({ trace: 't' })], incoming: [note, adding({ user: 'ann' })] };
  const { caller } = await callFrom(place, [Source], { interceptors });
  expect(await gather(caller.grain(Source, 'a').contexts())).toEqual(Array(2).fill({ trace: 't', user: 'ann' }));
  expect(log).toEqual(['contexts', 'contexts']);
});

test('a publish interceptor can add context and refuse, outside a grain and within one', async () => {
  const seen = [];
  class Shop extends Grain {
    static type = 'shop';
    static implicit = [Orders];
    onActivate() {
      this.observe(Orders, (item) => this.stream(Bills, 'b').next(item));
    }
  }
  const stamp = (publish, next) => {
    if (publish.items[0] === 'bad') throw new Error('refused');
    publish.context = { ...publish.context, [publish.stream.namespace]: publish.from?.type ?? 'outside' };
    return next();
  };
  const silo = await testSilo([Shop], { interceptors: { publish: [stamp] } });
  await silo.stream(Bills, 'b').subscribe((item, event) => seen.push([item, event.context]));
  await expect(silo.stream(Orders, 'a').next('bad')).rejects.toThrow('refused');
  await silo.stream(Orders, 'a').next('good');
  await silo.drain();
  expect(seen).toEqual([['good', { orders: 'outside', bills: 'shop' }]]);
});

function pipeline() {
  const seen = [];
  class Front extends Grain {
    static type = 'front';
    static implicit = [Notices];
    async order(item) {
      await withCallOptions(this.grain('back', 'a'), { context: { hop: 'front' } }).order(item);
    }
    onActivate() {
      this.observe(Notices, (item) => void seen.push([item, this.runtime.context]));
    }
  }
  class Back extends Grain {
    static type = 'back';
    static implicit = [Orders, Bills];
    order(item) {
      return this.stream(Orders, 'b').next(item);
    }
    onActivate() {
      this.observe(Orders, (item) => this.stream(Bills, 'c').next(item));
      this.observe(Bills, { nextBatch: (items) => this.stream(Notices, 'd').nextBatch(items) });
    }
  }
  return { Front, Back, seen };
}

test.each([...PLACES, 'the embedded store'])('context flows through calls and streams: %s', async (place) => {
  const { Front, Back, seen } = pipeline();
  const { caller, host } = PLACES.includes(place)
    ? await callFrom(place, [Back], { near: [Front] })
    : await callFrom(PLACES[0], [Back, Front], { store: embeddedStore({ dataDir: scratchDir() }) });
  const heard = [];
  await caller.stream(Bills, 'c').subscribe((item, event) => heard.push([item, event.context]));
  const front = caller.grain(Front, 'a');
  await Promise.all([withCallOptions(front, { context: { user: 'zoë ✓' } }).order(1), front.order(2)]);
  await host.drain();
  const orders = caller.stream(Orders, 'b');
  await Promise.all([orders.next(3, { context: { user: 'bob' } }), orders.next(4)]);
  const expected = [
    [1, { user: 'zoë ✓', hop: 'front' }],
    [2, { hop: 'front' }],
    [3, { user: 'bob' }],
  ];
  await expect.poll(() => seen).toEqual([...expected, [4, {}]]);
  await expect.poll(() => heard).toEqual([...expected, [4, undefined]]);
});

test('a dead letter is replayed under its context, and a context that grows too large is refused', async () => {
  const users = [];
  class Shop extends Grain {
    static type = 'shop';
    static implicit = [Orders];
    onActivate() {
      this.observe(Orders, () => {
        if (users.push(this.runtime.context.user) === 1) throw new Error('closed');
      });
    }
    grow() {
      return this.stream(Orders, 'a').next(1, { context: { more: 'x'.repeat(3000) } });
    }
  }
  const silo = await testSilo([Shop], { retry: { attempts: 1 } });
  await silo.stream(Orders, 'a').next(1, { context: { user: 'ann' } });
  await silo.drain();
  await silo.deadLetters.replay((await silo.deadLetters.list())[0].id);
  expect(users).toEqual(['ann', 'ann']);
  const shop = withCallOptions(silo.grain(Shop, 'a'), { context: { much: 'x'.repeat(3000) } });
  await expect(shop.grow()).rejects.toEqual(coded('INVALID_OPTION', '4096'));
});
