import { defineStream, Grain, memoryStore } from 'millrace';
import { expect, test } from 'vitest';
import { coded, errorOf, range, testSilo } from '../support.ts';

const Uses = defineStream('uses');

/** `tries` counts how often the state has been used for an event. */
function release(options, tries = { count: 0 }, inOnActivate = false) {
  return class Meter extends Grain {
    static type = 'meter';
    static implicit = [Uses];
    #total = this.state('total', () => 0, options);
    #label = this.state('label', () => '');
    onActivate() {
      if (inOnActivate) this.use('read');
      this.observe(Uses, (how) => (how === 'call' ? this.grain('meter', 'a').use('add') : this.use(how)));
    }
    use(how) {
      tries.count++;
      if (how === 'clear') return this.#total.clear();
      if (how === 'set') return this.#total.set(50);
      return how === 'read' ? this.#total.value : this.#total.set(this.#total.value + 1);
    }
    label(text) {
      this.#label.set(text);
    }
    async mend() {
      this.#total.set(2);
      this.#label.set('x'.repeat(9e6));
      await this.commit().catch(() => this.#label.set(''));
      this.#total.set(3);
    }
  };
}

async function during(grain, options, action) {
  const silo = await testSilo([grain], { retry: { attempts: 1 }, ...options });
  const result = await action(silo.grain('meter', 'a'), silo);
  await silo.stop();
  return result;
}

test.each([
  ['add', 2],
  ['clear', 0],
  ['call', 2],
  ['onActivate', 2],
])('an event that meets a newer state (%s) waits for code that knows it', async (how, total) => {
  const [store, tries] = [memoryStore(), { count: 0 }];
  await during(release({ version: 2 }), { store }, (meter) => meter.use('add'));
  await during(release({}, tries, how === 'onActivate'), { store }, async (meter, silo) => {
    await silo.stream(Uses, how === 'call' ? 'b' : 'a').next(how);
    await expect.poll(() => tries.count).toBeGreaterThan(1);
    expect(await errorOf(() => meter.use('clear'))).toMatchObject({
      code: 'INVALID_STATE',
      cause: { code: 'FORMAT_TOO_NEW' },
    });
  });
  const after = (meter, silo) => silo.drain().then(() => meter.use('read'));
  expect(await during(release({ version: 2 }), { store }, after)).toBe(total);
});

test.each([{ store: 'cold' }, {}])(
  'a grain works without the store of a state (%o) that it leaves alone',
  async (options) => {
    const [store, stores, tries] = [memoryStore(), { cold: memoryStore() }, { count: 0 }];
    await during(release({ store: 'cold' }), { store, stores }, (meter) => meter.use('add'));
    await during(release(options, tries), { store }, async (meter, silo) => {
      await meter.label('still works');
      await silo.stream(Uses, 'a').next('add');
      await expect.poll(() => tries.count).toBeGreaterThan(1);
      for (const how of ['read', 'set', 'clear']) {
        expect(await errorOf(() => meter.use(how))).toMatchObject({
          code: 'INVALID_OPTION',
          cause: { code: 'STORE_UNAVAILABLE' },
        });
      }
    });
    const after = (meter, silo) => silo.drain().then(() => meter.use('read'));
    expect(await during(release({ store: 'cold' }), { store, stores }, after)).toBe(2);
  },
);

test('a commit that is refused leaves nothing behind for another store', async () => {
  const [grain, options] = [release({ store: 'cold' }), { store: memoryStore(), stores: { cold: memoryStore() } }];
  await during(grain, options, (meter) => meter.use('add').then(() => meter.mend()));
  expect(await during(grain, options, (meter) => meter.use('read'))).toBe(3);
});

test('a grain with many states sets, clears and finds each, and cannot declare one twice', async () => {
  class Wide extends Grain {
    static type = 'meter';
    #cells = range(50).map((index) => this.state(`cell ${index}`, () => -1));
    fill() {
      for (const [index, cell] of this.#cells.entries()) cell.set(index);
    }
    thin() {
      for (const cell of this.#cells.slice(20)) cell.clear();
    }
    declare(index) {
      this.state(`cell ${index}`, () => 0);
    }
    all() {
      return this.#cells.map(({ value }) => value);
    }
  }
  const store = memoryStore();
  await during(Wide, { store }, async (wide) => {
    await wide.fill();
    await wide.thin();
    for (const index of [0, 49]) await expect(wide.declare(index)).rejects.toEqual(coded('INVALID_STATE', 'twice'));
  });
  expect(await during(Wide, { store }, (wide) => wide.all())).toEqual([...range(20), ...Array(30).fill(-1)]);
});
