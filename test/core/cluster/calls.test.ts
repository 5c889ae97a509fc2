import { addressOf, Grain } from 'millrace';
import { expect, test } from 'vitest';
import { coded, errorOf, gate, keyOn, keys, placesOf, range, testCluster, twoStages } from './harness.ts';

class Money {
  cents = 150;
}

function actor(silo, hooks = {}) {
  class Actor extends Grain {
    static type = 'actor';
    count = this.state('count', () => 0);
    where() {
      return silo;
    }
    echo(value) {
      return value;
    }
    refuseLoudly() {
      this.count.set(1);
      const error = new RangeError('too hot', { cause: new Error('the boiler') });
      throw Object.assign(error, { limits: { celsius: 90 }, code: 'HOT' });
    }
    async through([next, ...rest]) {
      return [silo, ...(next === undefined ? [] : await this.grain(Actor, next).through(rest))];
    }
    async slowly() {
      await hooks.slowly();
      this.count.set(this.count.value + 1);
    }
    counted() {
      return this.count.value;
    }
    onDeactivate(reason) {
      hooks.deactivated?.(this.key, reason);
    }
  }
  return [Actor];
}

async function callers(options) {
  const cluster = testCluster(actor, options);
  const [a] = await cluster.startAll('ab');
  const client = await cluster.connect([a], options);
  return { both: [a, client], onA: await keyOn(a, 'actor', 'a'), onB: await keyOn(a, 'actor', 'b') };
}

test('values keep their types on the way to another silo, and references work where they arrive', async () => {
  const { both, onA, onB } = await callers({ classes: { Money } });
  const value = {
    at: new Date(5),
    big: 2n ** 70n,
    map: new Map([[1, new Set([undefined, Number.NaN, -0])]]),
    bytes: new Float64Array([1.5]),
    text: 'é\u0000\ud800',
    price: new Money(),
  };
  for (const caller of both) {
    const far = caller.grain('actor', onB);
    expect(await far.echo(value)).toStrictEqual(value);
    const reference = await far.echo(caller.grain('actor', onA));
    expect([addressOf(reference).key, await reference.where()]).toEqual([onA, 'a']);
    await expect(far.echo({ run() {} })).rejects.toEqual(coded('NOT_STORABLE', 'run'));
    await expect(far.ecko()).rejects.toEqual(coded('UNKNOWN_METHOD', 'echo'));
    await expect(caller.grain('nobody', 1).echo()).rejects.toEqual(coded('UNKNOWN_GRAIN_TYPE', 'nobody'));
  }
});

test('an error arrives with its name, fields, cause and stack, and its turn is undone', async () => {
  const { both, onB } = await callers();
  for (const caller of both) {
    const error = await errorOf(() => caller.grain('actor', onB).refuseLoudly());
    expect(error).toBeInstanceOf(RangeError);
    expect(error).toMatchObject({ message: 'too hot', code: 'HOT', limits: { celsius: 90 } });
    expect([error.cause.message, error.stack]).toEqual(['the boiler', expect.stringContaining('refuseLoudly')]);
    expect(await caller.grain('actor', onB).counted()).toBe(0);
  }
});

test('a chain of calls crosses silos, and a cycle is named with its path', async () => {
  const { both, onA, onB } = await callers();
  const first = both[1].grain('actor', onA);
  expect(await first.through([onB])).toEqual(['a', 'b']);
  const path = [onA, onB, onA].map((key) => `actor "${key}"`).join(' → ');
  await expect(first.through([onB, onA])).rejects.toEqual(coded('CALL_CYCLE', path));
});

test('calls that are not awaited one by one still run in the order of sending', async () => {
  const cluster = testCluster(twoStages);
  const [a] = await cluster.startAll('ab');
  const far = a.grain('first', await keyOn(a, 'first', 'b'));
  await Promise.all(range(300).map((number) => far.add(number)));
  expect(await far.seen()).toEqual(range(300));
});

test('a joining silo takes its share, and only the grains that go to it are deactivated', async () => {
  const moved = [];
  const cluster = testCluster((name) => actor(name, { deactivated: (key, reason) => moved.push(`${key} ${reason}`) }));
  const [a] = await cluster.startAll('abc');
  const before = await placesOf(a, 'actor');
  await cluster.start('d');
  const after = await placesOf(a, 'actor');

  expect((await a.status()).silos.map(({ shards }) => shards)).toEqual([60, 60, 60, 60]);
  expect(new Set(after.filter((place, index) => place !== before[index]))).toEqual(new Set('d'));
  expect(moved.sort()).toEqual(keys.flatMap((key, index) => (after[index] === 'd' ? `${key} moved` : [])).sort());
});

test('a stopping silo finishes a slow call, while its other grains already answer elsewhere', async () => {
  const [entered, released] = [gate(), gate()];
  const slowly = () => {
    entered.open();
    return released.opened;
  };
  const cluster = testCluster((name) => actor(name, { slowly }));
  const [a, b] = await cluster.startAll('ab');
  const key = await keyOn(a, 'actor', 'b');
  const call = a.grain('actor', key).slowly();
  await entered.opened;
  const stopped = b.stop();
  const others = keys.filter((other) => other !== key);
  await expect.poll(async () => new Set(await placesOf(a, 'actor', others))).toEqual(new Set('a'));
  const count = a.grain('actor', key).counted();
  released.open();
  await Promise.all([call, stopped]);
  expect(await count).toBe(1);
});

test('a call whose silo goes away under it fails as lost, and is not run again', async () => {
  const entered = gate();
  let runs = 0;
  const slowly = () => {
    entered.open(++runs);
    return gate().opened;
  };
  const cluster = testCluster((name) => actor(name, { slowly }));
  const [a, b] = await cluster.startAll('ab');
  const far = a.grain('actor', await keyOn(a, 'actor', 'b'));
  const failure = errorOf(() => far.slowly());
  await entered.opened;
  await b.stop({ timeoutMs: 0 });
  expect(await failure).toEqual(coded('SILO_LOST', 'may or may not'));
  expect([await far.counted(), await far.where(), runs]).toEqual([0, 'a', 1]);
});
