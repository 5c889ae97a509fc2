import { defineStream, Grain, memoryStore } from 'millrace';
import { expect, test } from 'vitest';
import { failAfter, failBefore, faultyStore, touchesGrain } from '../../support/faulty-store.ts';
import { keys, testCluster } from '../cluster/harness.ts';
import { fakeClock, MINUTE } from '../time/fake-clock.ts';
import { coded, testSilo } from './places.ts';

const Pages = defineStream('pages');

function albums({ stateStore = undefined, options = {} } = {}) {
  return class Album extends Grain {
    static type = 'album';
    static implicit = [Pages];
    static options = options;
    #count = this.state('count', () => 0);
    #pages = this.state('pages', () => [], { store: stateStore });
    onActivate() {
      this.observe(Pages, (page) => this.add(page));
      this.runtime.onReminder(({ name }) => this.add(name));
    }
    add(page, refuse = false) {
      this.#count.set(this.#count.value + 1);
      this.#pages.update((pages) => void pages.push(page));
      if (refuse) throw new Error('refused');
    }
    clear(refuse = false) {
      this.#pages.clear();
      if (refuse) throw new Error('refused');
    }
    later(page) {
      this.runtime.setReminder(page, { delayMs: MINUTE });
    }
    scribble() {
      this.#pages.value.push('scribble');
    }
    all() {
      return [this.#count.value, this.#pages.value];
    }
  };
}

/** Whether a stopped store has this text in any record. */
async function holds(store, text) {
  await store.open({ serviceId: 'default' });
  const records = await store.scan('', { limit: 1000 });
  await store.close();
  return records.some(({ value }) => Buffer.from(value).includes(text));
}

test.each([undefined, 'cold'])('clear commits with the turn, and removes only that state (store: %s)', async (name) => {
  const [clock, store, cold] = [fakeClock(), memoryStore(), memoryStore()];
  const start = () => testSilo([albums({ stateStore: name })], { clock, store, stores: { cold } });
  const first = await start();
  const album = first.grain('album', 'a');
  await album.add('a secret');
  await album.later('reminded');
  await expect(album.clear(true)).rejects.toThrow('refused');
  expect(await album.all()).toEqual([1, ['a secret']]);
  await album.clear();
  await first.stop();
  expect([await holds(store, 'a secret'), await holds(cold, 'a secret')]).toEqual([false, false]);
  const second = await start();
  await clock.pass(second, MINUTE);
  expect(await second.grain('album', 'a').all()).toEqual([2, ['reminded']]);
});

test.each([
  ['a type', { options: { store: 'cold' } }],
  ['a state', { stateStore: 'cold' }],
])('%s can live in another store, with events, reminders and a change of silos', async (_, choice) => {
  const [clock, cold] = [fakeClock(), memoryStore()];
  const cluster = testCluster(() => [albums(choice)], { clock, stores: { cold } });
  const a = await cluster.start('a');
  for (const key of keys) {
    await a.grain('album', key).add('called');
    await a.grain('album', key).later('reminded');
    await a.stream(Pages, key).next('published');
  }
  const b = await cluster.start('b');
  await a.stop();
  await clock.pass(b, MINUTE);
  const all = () => Promise.all(keys.map((key) => b.grain('album', key).all()));
  await expect.poll(all).toEqual(keys.map(() => [3, ['called', 'published', 'reminded']]));
  await b.stop();
  expect([await holds(cluster.store, 'called'), await holds(cold, 'called')]).toEqual([false, true]);
});

test.each([
  ['before the other store has it', failBefore],
  ['just after the other store has it', failAfter],
])('a state in another store stays in step with its grain through a crash %s', async (_, fault) => {
  const [inner, cold] = [memoryStore(), memoryStore()];
  const [main, other] = [faultyStore(inner), faultyStore(cold)];
  const start = () =>
    testSilo([albums({ stateStore: 'cold' })], { store: main.connect(), stores: { cold: other.connect() } });
  const crash = async (silo) => {
    await Promise.all([main.cutOff(), other.cutOff()]);
    await silo.stop({ timeoutMs: 0 });
  };
  const first = await start();
  await first.grain('album', 'a').add('one');
  await first.drain();
  const rule = other.inject(['write'], fault);
  main.inject('write', failBefore, { when: (call) => rule.hits > 0 && touchesGrain('album')(call) });
  await first.grain('album', 'a').add('two');
  await expect.poll(() => rule.hits).toBeGreaterThan(0);
  await crash(first);
  for (const faults of [main, other]) faults.liftAll();

  // Nothing calls the grain, and its state is copied all the same.
  const second = await start();
  await second.drain();
  await crash(second);
  expect([await holds(inner, 'two'), await holds(cold, 'two')]).toEqual([false, true]);

  const third = await start();
  const album = third.grain('album', 'a');
  await expect(album.add('thrown', true)).rejects.toThrow('refused');
  main.inject('write', failBefore, { when: touchesGrain('album'), times: 1 });
  await expect(album.add('lost')).rejects.toEqual(coded('STORE_UNAVAILABLE'));
  expect(await album.all()).toEqual([2, ['one', 'two']]);
});

test('a state moves between stores with its next change, and one that is missing is never taken for new', async () => {
  const [store, cold] = [memoryStore(), memoryStore()];
  const add = async (stateStore, stores = { cold }) => {
    const silo = await testSilo([albums({ stateStore })], { store, stores });
    try {
      await silo.grain('album', 'a').add(stateStore ?? 'main');
      return (await silo.grain('album', 'a').all())[1];
    } finally {
      await silo.stop();
    }
  };
  for (const name of [undefined, 'cold', undefined, 'cold']) await add(name);
  await expect(add('cold', { cold: memoryStore() })).rejects.toEqual(coded('CORRUPT_DATA', '"cold" lacks'));
  expect(await add('cold')).toEqual(['main', 'cold', 'main', 'cold', 'cold']);
  await expect(add('cool')).rejects.toEqual(coded('INVALID_OPTION', 'Did you mean "cold"'));
  await expect(testSilo([albums({ options: { store: 'cold' } })])).rejects.toEqual(coded('INVALID_OPTION', '"cold"'));
});

test.each([false, true])('checkState fails a change through value (read-only method: %s)', async (readOnly) => {
  const silo = await testSilo([albums({ options: { methods: { scribble: { readOnly } } } })], { checkState: true });
  const album = silo.grain('album', 'a');
  await album.add('one');
  for (let times = 0; times < 2; times++)
    await expect(album.scribble()).rejects.toEqual(coded('INVALID_STATE', 'changed outside update'));
  expect(await album.all()).toEqual([1, ['one']]);
});
