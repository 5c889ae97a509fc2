import { IsInt, IsString, registerDecorator } from 'class-validator';
import { defineStream, Grain, memoryStore } from 'millrace';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { testSilo } from '../support.ts';

/** Publishes under one schema with nobody listening. `release` then starts a silo that subscribes under another. */
async function published(schema, ...items) {
  const store = memoryStore();
  let silo = await testSilo([], { store });
  await silo.stream(defineStream('orders', { schema }), 'k').nextBatch(items);
  return async function release(schema, recheck = undefined) {
    const Orders = defineStream('orders', { schema, recheck });
    const seen = [];
    class Shop extends Grain {
      static type = 'shop';
      static implicit = [Orders];
      onActivate() {
        this.observe(Orders, (order) => seen.push(order));
      }
    }
    await silo.stop();
    silo = await testSilo([Shop], { store });
    await silo.drain();
    return { silo, seen, letters: await silo.deadLetters.list() };
  };
}

const v1 = z.object({ cents: z.number() });

describe('an event from before its schema changed', () => {
  test("is given as the new schema's output", async () => {
    const release = await published(v1.loose(), { cents: 5, dropped: 1, at: new Date(0) });
    const v2 = z.object({ cents: z.number().transform(String), currency: z.string().default('EUR'), at: z.date() });
    expect((await release(v2)).seen).toEqual([{ cents: '5', currency: 'EUR', at: new Date(0) }]);
  });

  test('is a dead letter if the new schema refuses it, and is replayed after the fix', async () => {
    const release = await published(v1, { cents: 5 });
    const { seen, letters } = await release(v1.extend({ currency: z.string() }));
    expect(seen).toEqual([]);
    expect(letters).toMatchObject([{ attempts: 1, error: { message: expect.stringContaining('currency') } }]);
    const fixed = await release(v1.extend({ currency: z.string().default('EUR') }));
    await fixed.silo.deadLetters.replay(letters[0].id);
    expect(fixed.seen).toEqual([{ cents: 5, currency: 'EUR' }]);
  });

  test('gains new defaults, nested ones too, and keeps the values that were transformed', async () => {
    const line = z.object({ cents: z.number().transform((euros) => euros * 100) });
    const release = await published(z.object({ lines: z.array(line) }), { lines: [{ cents: 5 }] });
    const { seen } = await release(z.object({ lines: z.array(line.extend({ count: z.number().default(1) })) }));
    expect(seen).toEqual([{ lines: [{ cents: 500, count: 1 }] }]);
  });

  test("is a dead letter if it breaks a class's new rule", async () => {
    class Old {}
    IsInt()(Old.prototype, 'cents');
    class New extends Old {}
    IsString()(New.prototype, 'currency');
    const { seen, letters } = await (await published(Old, { cents: 1, currency: 'EUR' }, { cents: 2 }))(New);
    expect([seen, letters]).toMatchObject([[{ cents: 1 }], [{ item: { cents: 2 } }]]);
  });

  test.each([
    ['auto', 1],
    ['always', 0],
  ])("that no schema had checked is, with recheck '%s', delivered %d times", async (recheck, count) => {
    const { seen, letters } = await (await published(undefined, { cents: 'five' }))(v1, recheck);
    expect([seen.length, letters.length]).toEqual([count, 1 - count]);
  });

  test("is left as it is with recheck 'never'", async () => {
    const release = await published(v1, { cents: 5 });
    expect((await release(v1.extend({ currency: z.string() }), 'never')).seen).toEqual([{ cents: 5 }]);
  });
});

describe('under an unchanged schema', () => {
  const inPlace = (order) => {
    order.cents *= 2;
    return { value: order };
  };
  test.each([
    ['changes a type', z.string().transform((text) => text.length), 'abc', 3],
    ['renames a field', v1.transform(({ cents }) => ({ total: cents })), { cents: 1 }, { total: 1 }],
    ['picks a shape', z.any().transform(({ ok }) => (ok ? { paid: 1 } : { failed: 1 })), { ok: true }, { paid: 1 }],
    ['is not idempotent', z.string().transform(decodeURIComponent), '%2525', '%25'],
    ['throws on its output', z.any().transform((text) => JSON.parse(text)), '{"a":1}', { a: 1 }],
    ['works in place', { '~standard': { version: 1, vendor: 'own', validate: inPlace } }, { cents: 1 }, { cents: 2 }],
    ['is asynchronous', z.number().transform(async (n) => n + 1), 1, 2],
  ])('a transform that %s counts once', async (_, schema, item, output) => {
    expect((await (await published(schema, item))(schema)).seen).toEqual([output]);
  });

  test("a user's rule that has since changed its answer costs no event", async () => {
    let open = true;
    class Order {}
    registerDecorator({ name: 'whileOpen', target: Order, propertyName: 'cents', validator: { validate: () => open } });
    for (const schema of [v1.refine(() => open), Order]) {
      open = true;
      const release = await published(schema, { cents: 5 });
      open = false;
      expect((await release(schema)).seen).toMatchObject([{ cents: 5 }]);
    }
  });
});
