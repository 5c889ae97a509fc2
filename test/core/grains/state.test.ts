import { addressOf, embeddedStore, Grain, memoryStore } from 'millrace';
import { describe, expect, test } from 'vitest';
import { scratchDir } from '../../support/scratch.ts';
import { coded, testSilo } from '../support.ts';

/** A release of a program with one grain, whose `run(script)` calls `script` in a turn, with the state and the grain. */
async function release(store, initial, stateOptions = undefined, options = {}) {
  const scripts = [];
  class Keeper extends Grain {
    static type = 'keeper';
    #data = this.state('data', initial, stateOptions);
    run(index) {
      return scripts[index](this.#data, this);
    }
  }
  const silo = await testSilo([Keeper], { store, ...options });
  const run = (script) => silo.grain(Keeper, 'a').run(scripts.push(script) - 1);
  return { silo, run, read: () => run((state) => state.value) };
}

const fresh = (initial) => release(memoryStore(), initial);

test('dates, maps, sets, bigints, bytes, references and listed classes come back after a restart', async () => {
  class Money {
    cents = 250n;
    format() {
      return `${this.cents} cents`;
    }
  }
  class Renamed extends Money {}
  const rich = () => ({
    at: new Date(1e12),
    byId: new Map([[1, new Set(['a', new Date(0)])]]),
    big: -(2n ** 80n),
    bytes: [Buffer.from('abc'), new Float64Array([0.5])],
    nothing: [undefined, null, Number.NaN],
  });
  const dataDir = scratchDir();
  const open = (classes) => release(embeddedStore({ dataDir }), () => null, undefined, { classes });
  const first = await open({ money: Money });
  await first.run((state, grain) => state.set({ rich: rich(), price: new Money(), friend: grain.grain('keeper', 7) }));
  await first.silo.stop();

  const second = await open({ money: Renamed });
  const value = await second.read();
  expect(value.rich).toStrictEqual(rich());
  expect(value.price).toBeInstanceOf(Renamed);
  expect(value.price.format()).toBe('250 cents');
  expect(addressOf(value.friend)).toEqual({ type: 'keeper', key: '7' });
  await second.silo.stop();
  await expect((await open({})).read()).rejects.toEqual(coded('NOT_STORABLE', '"money"'));
});

test.for([
  [() => {}, 'data.list[0].bad is a function'],
  [Symbol('s'), 'data.list[0].bad is a symbol'],
  [new Map([['key', /x/]]), 'data.list[0].bad.key is a RegExp'],
  [new (class Unlisted {})(), 'data.list[0].bad is a Unlisted'],
  [Promise.resolve(), 'data.list[0].bad is a Promise'],
])('unstorable value %# fails its turn with the path, and the state stays', async ([bad, message]) => {
  const { run, read } = await fresh(() => ({ list: [] }));
  const refusal = coded('NOT_STORABLE', message);
  await expect(run((state) => state.update(({ list }) => list.push({ bad })))).rejects.toEqual(refusal);
  await expect(run((state) => state.set({ list: [{ bad }] }))).rejects.toEqual(refusal);
  expect(await read()).toEqual({ list: [] });
});

test('a state may weigh nearly 8 MiB, and a heavier one is refused with the limit', async () => {
  const { run } = await fresh(() => '');
  await run((state) => state.set('x'.repeat(8_000_000)));
  await expect(run((state) => state.set('x'.repeat(8_400_000)))).rejects.toEqual(coded('TOO_LARGE', '8388608'));
  expect(await run((state) => state.value.length)).toBe(8_000_000);
});

test('a state shares nothing with its initial value, or with what set was given', async () => {
  const [initial, given] = [{ n: 0 }, { n: 5 }];
  const { run, read } = await fresh(() => initial);
  await run((state) => state.update((value) => value.n++));
  await run((state) => state.set(given));
  given.n++;
  expect([initial, await read()]).toEqual([{ n: 0 }, { n: 5 }]);
});

test('a name is declared once, and a state that a release no longer declares is kept', async () => {
  const store = memoryStore();
  const first = await release(store, () => 0);
  await expect(first.run((_, grain) => grain.state('data', () => 0))).rejects.toEqual(coded('INVALID_STATE', 'twice'));
  await first.run((_, grain) => grain.state('extra', () => '').set('kept'));
  await first.silo.stop();
  const second = await release(store, () => 0);
  await second.run((state) => state.set(1));
  await second.silo.stop();
  const third = await release(store, () => 0);
  expect(await third.run((state, grain) => [state.value, grain.state('extra', () => '').value])).toEqual([1, 'kept']);
});

describe('update', () => {
  const initial = () => ({ n: 0, names: new Set(), queue: [{ id: 1 }, { id: 2 }] });

  test.for([
    ['is async', async (value) => void value.n++, 'async function'],
    ['returns a replacement', (value) => ({ ...value, n: 1 }), 'returned a new object'],
    ['returns a filtered copy', (value) => value.queue.filter(({ id }) => id > 1), 'returned a new object'],
  ])('with a function that %s is an error, and changes nothing', async ([, change, reason]) => {
    const { run, read } = await fresh(initial);
    await expect(run((state) => state.update(change))).rejects.toEqual(coded('INVALID_STATE', reason));
    expect(await read()).toEqual(initial());
  });

  test.for([
    ['a number', (value) => value.n++],
    ['the state', (value) => Object.assign(value, { n: 1 })],
    ['a part of the state', (value) => value.names.add('ann')],
  ])('takes an arrow that happens to return %s', async ([, change]) => {
    const { run, read } = await fresh(initial);
    await run((state) => state.update(change));
    const expected = initial();
    change(expected);
    expect(await read()).toEqual(expected);
  });

  test('of a number points to set', async () => {
    const { run } = await fresh(() => 0);
    await expect(run((state) => state.update((n) => n + 1))).rejects.toEqual(coded('INVALID_STATE', 'Use set'));
  });
});

describe('a state that was stored at version 2', () => {
  async function stored() {
    const store = memoryStore();
    const { silo, run } = await release(store, () => null, { version: 2 });
    await run((state) => state.set({ name: 'Ann Lee' }));
    await silo.stop();
    return store;
  }

  test('is upgraded when it is read, and stored at the new version by its next change', async () => {
    const [store, from] = [await stored(), []];
    const upgrade = ({ name }, version) => from.push(version) && { names: name.split(' ') };
    const first = await release(store, () => null, { version: 4, upgrade });
    expect(await first.read()).toEqual({ names: ['Ann', 'Lee'] });
    await first.run((state) => state.update(({ names }) => names.push('Jr')));
    await first.silo.stop();
    expect(await (await release(store, () => null, { version: 4, upgrade })).read()).toEqual({
      names: ['Ann', 'Lee', 'Jr'],
    });
    expect(from).toEqual([2]);
  });

  test.for([
    ['has no upgrade', { version: 3 }, 'has no upgrade to version 3'],
    ['has an upgrade that returns nothing', { version: 3, upgrade() {} }, 'returned nothing'],
    ['is older', undefined, 'knows only version 1'],
  ])('is refused by, and safe from, a release that %s', async ([, options, reason]) => {
    const store = await stored();
    const { silo, run, read } = await release(store, () => ({}), options);
    const refusal = coded('INVALID_STATE', reason);
    await expect(read()).rejects.toEqual(refusal);
    await expect(run((state) => state.update(() => {}))).rejects.toEqual(refusal);
    if (options === undefined) await expect(run((state) => state.set({}))).rejects.toEqual(refusal);
    await silo.stop();
    expect(await (await release(store, () => null, { version: 2 })).read()).toEqual({ name: 'Ann Lee' });
  });
});
