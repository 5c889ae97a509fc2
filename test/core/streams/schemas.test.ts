import { setImmediate as yieldNow } from 'node:timers/promises';
import { IsInt, IsString, Max, registerDecorator, ValidateNested } from 'class-validator';
import { defineStream, Grain, memoryStore, simpleStreams } from 'millrace';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { coded, gate, testSilo } from '../support.ts';

class Sample {
  celsius = 0;
  get fahrenheit() {
    return this.celsius * 1.8 + 32;
  }
}
IsInt()(Sample.prototype, 'celsius');
Max(200)(Sample.prototype, 'celsius');

class Reading {
  static nested = { latest: Sample, history: Sample };
  label() {
    return `device ${this.device}`;
  }
}
IsString()(Reading.prototype, 'device');
ValidateNested()(Reading.prototype, 'latest');
ValidateNested({ each: true })(Reading.prototype, 'history');

const reading = (changes = {}) => ({ device: 'a', latest: { celsius: 10 }, history: [{ celsius: 20 }], ...changes });

/** A stream with the schema, and a grain that keeps in its state what its handler is given. */
async function keeping(schema, options = {}, namespace = 'checked') {
  const Checked = defineStream(namespace, { schema });
  class Keeper extends Grain {
    static type = 'keeper';
    static implicit = [Checked];
    #items = this.state('items', () => []);
    onActivate() {
      this.observe(Checked, (item) => this.#items.update((items) => items.push(item)));
    }
    items() {
      return this.#items.value;
    }
    async relay(item) {
      await this.stream(Checked, this.key).next(item);
    }
  }
  const silo = await testSilo([Keeper], options);
  const keeper = silo.grain(Keeper, 'k');
  return { silo, keeper, stream: silo.stream(Checked, 'k'), items: () => silo.drain().then(() => keeper.items()) };
}

describe.for([
  ['durable', {}],
  ['simple', { default: simpleStreams() }],
])('a class-validator class on a %s stream', ([, providers]) => {
  test('gives handlers instances, nested ones too, which they may keep across a restart', async () => {
    const store = memoryStore();
    const first = await keeping(Reading, { store, providers });
    await first.stream.next(reading());
    await first.stream.next(Object.assign(new Reading(), reading({ latest: new Sample() })));
    await first.silo.drain();
    await first.silo.stop();
    const [plain, instance] = await (await keeping(Reading, { store, providers })).items();
    expect([plain.label(), plain.latest.fahrenheit, plain.history[0].fahrenheit]).toEqual(['device a', 50, 68]);
    expect(instance.latest).toStrictEqual(new Sample());
  });

  test('refuses a bad event with each field and rule, inside a grain as outside', async () => {
    const { stream, keeper, items } = await keeping(Reading, { providers });
    const cases = [
      [reading({ device: 7 }), 'device: device must be a string (isString)'],
      [reading({ latest: { celsius: 201 } }), 'latest.celsius: celsius must not be greater than 200 (max)'],
      [reading({ history: [{ celsius: 1 }, { celsius: 0.5 }] }), 'history.1.celsius: celsius must be an integer'],
      [reading({ latest: 'hot' }), '(nestedValidation)'],
      [reading({ device: 7, constructor: {} }), '(isString)'],
      [null, 'must be an object'],
      [[reading()], 'must be an object'],
    ];
    for (const [item, message] of cases) {
      await expect(stream.next(item)).rejects.toEqual(coded('INVALID_EVENT', message));
      await expect(keeper.relay(item)).rejects.toEqual(coded('INVALID_EVENT', message));
    }
    expect(await items()).toEqual([]);
  });
});

test("an event's fields cannot replace the methods or the prototype of its class", async () => {
  const { stream, items } = await keeping(Reading);
  await stream.next({ ...reading({ label: 'text' }), ...JSON.parse('{ "__proto__": { "admin": true } }') });
  const [item] = await items();
  expect([item.label(), item.admin]).toEqual(['device a', undefined]);
});

test('a nested field whose class is not named is refused, with what to do', async () => {
  class Vague {}
  ValidateNested()(Vague.prototype, 'inner');
  const { stream } = await keeping(Vague, {}, 'vague');
  await expect(stream.next({ inner: { n: 1 } })).rejects.toEqual(coded('INVALID_EVENT', 'static nested'));
});

function classWith(validate, declaredAsync) {
  class Order {}
  const validator = { validate, defaultMessage: () => 'is not known' };
  registerDecorator({ name: 'isKnown', target: Order, propertyName: 'sku', async: declaredAsync, validator });
  return Order;
}

describe.for([
  ['a class-validator rule that is declared async', (known) => classWith(known, true)],
  ['a class-validator rule that just returns a promise', (known) => classWith(known, undefined)],
  ['an async zod refinement', (known) => z.object({ sku: z.string().refine(known, 'is not known') })],
])('%s', ([, schemaWith]) => {
  test('is awaited, and a slow check neither reorders publishes nor sees a later change', async () => {
    const released = gate();
    const known = async (sku) => {
      await (sku === 'slow' ? released.opened : yieldNow());
      return sku !== 'unknown';
    };
    const { stream, keeper, items } = await keeping(schemaWith(known), {}, 'orders');
    const refusal = coded('INVALID_EVENT', 'sku: is not known');
    await expect(keeper.relay({ sku: 'unknown' })).rejects.toEqual(refusal);

    const slow = { sku: 'slow' };
    const publishes = Promise.allSettled([slow, { sku: 'unknown' }, { sku: 'quick' }].map((item) => stream.next(item)));
    slow.sku = 'changed';
    await keeper.items();
    released.open();
    expect((await publishes).map(({ reason }) => reason)).toEqual([undefined, refusal, undefined]);
    expect(await items()).toEqual([{ sku: 'slow' }, { sku: 'quick' }]);
  });
});

test("a Standard Schema's output is what is published, and it is made once", async () => {
  const schema = z.object({
    at: z.coerce.date(),
    n: z.number().transform((n) => n + 1),
    unit: z.string().default('C'),
  });
  const { stream, items } = await keeping(schema);
  await stream.next({ at: '2026-01-02T00:00:00Z', n: 1, extra: true });
  expect(await items()).toEqual([{ at: new Date('2026-01-02'), n: 2, unit: 'C' }]);
});

test('a refusal shows the first ten problems, and has them all as its cause', async () => {
  const { stream } = await keeping(z.object({ list: z.array(z.number()) }));
  await expect(stream.next({ list: Array(25).fill('x') })).rejects.toMatchObject({
    message: expect.stringMatching(/list\.9: [^;]+; and 15 more$/),
    cause: Array.from({ length: 25 }, (_, index) => ({ path: `list.${index}` })),
  });
});
