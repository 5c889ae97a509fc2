import { setTimeout as delay } from 'node:timers/promises';
import { IsInt, ValidateNested } from 'class-validator';
import { defineStream, Grain, memoryStore, startSilo } from 'millrace';
import { expect, onTestFinished, test } from 'vitest';

async function start(options) {
  const silo = await startSilo({ store: memoryStore(), ...options });
  onTestFinished(() => silo.stop());
  return silo;
}

class Box extends Grain {
  static type = 'box';
  #content = this.state('content', () => null);

  put(content) {
    this.#content.set(content);
  }

  async putAndThrow(content, waits) {
    this.put(content);
    if (waits) await delay(1);
    throw new Error('no');
  }

  get() {
    return this.#content.value;
  }
}

test("a schema's nested class keeps its methods in state, before its stream has ever been used", async () => {
  class Line {
    quantity = 2;
    twice() {
      return 2 * this.quantity;
    }
  }
  class Order {
    static nested = { line: Line };
    line = new Line();
  }
  IsInt()(Line.prototype, 'quantity');
  ValidateNested()(Order.prototype, 'line');
  defineStream('unused-orders', { schema: Order });
  const box = (await start({ grains: [Box] })).grain(Box, 'k');

  await box.put(new Order());
  expect((await box.get()).line.twice()).toBe(4);
});

test.each([true, false])(
  'an interceptor that forgets to return next commits no half turn (waits: %s)',
  async (waits) => {
    const forgetful = (_call, next) => void next();
    const box = (await start({ grains: [Box], interceptors: { incoming: [forgetful] } })).grain(Box, 'k');

    await box.put('before');
    await expect(box.putAndThrow('after', waits)).rejects.toThrow('no');
    expect(await box.get()).toBe('before');
  },
);

test('an `implicit` that is not static is refused', async () => {
  class Deaf extends Box {
    static override type = 'deaf';
    implicit = [defineStream('news')];
  }
  const silo = await start({ grains: [Deaf] });
  await expect(silo.grain(Deaf, 'k').get()).rejects.toThrow('Deaf.implicit must be static');
});

test('a bare query as a filter is pointed to match', async () => {
  const stream = (await start({})).stream(defineStream('news'), 'k');
  await expect(stream.subscribe(() => {}, { filter: { kind: 'a' } })).rejects.toThrow('must be match(query)');
});
