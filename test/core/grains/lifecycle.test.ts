import { Grain, memoryStore } from 'millrace';
import { expect, test } from 'vitest';
import { recordingLogger } from '../../support/scratch.ts';
import { coded, gate, range, testSilo } from '../support.ts';

/** A grain type that tells of its hooks, and counts calls both in its state and in a field. */
function traced(type = 'traced', options = {}) {
  const trace = [];
  class Traced extends Grain {
    static type = type;
    static options = options;
    #stored = this.state('stored', () => 0);
    #inMemory = 0;

    async onActivate() {
      await undefined;
      trace.push(`${this.key} activate`);
    }
    async onDeactivate(reason) {
      trace.push(`${this.key} ${reason}`);
    }
    count() {
      this.#stored.set(this.#stored.value + 1);
      return { stored: this.#stored.value, inMemory: ++this.#inMemory };
    }
    async ask(...keys) {
      return keys.length === 0 ? this.key : this.grain(type, keys[0]).ask(...keys.slice(1));
    }
  }
  return { Traced, trace };
}

test('calls that arrive together share one activation, which ends at shutdown', async () => {
  const { Traced, trace } = traced();
  const silo = await testSilo([Traced]);
  const results = await Promise.all(range(3).map(() => silo.grain(Traced, 'a').count()));
  expect(results.map(({ inMemory }) => inMemory)).toEqual([1, 2, 3]);
  await silo.stop();
  expect(trace).toEqual(['a activate', 'a shutdown']);
  await expect(silo.grain(Traced, 'a').count()).rejects.toEqual(coded('SILO_STOPPED'));
});

test("an idle grain is collected and comes back with its state alone, and a type's idleMs overrides the silo's", async () => {
  const [brief, lasting] = [traced('brief'), traced('lasting', { idleMs: Number.POSITIVE_INFINITY })];
  const silo = await testSilo([brief.Traced, lasting.Traced], { idleMs: 10 });
  await silo.grain('lasting', 'a').count();
  await silo.grain('brief', 'a').count();
  await expect.poll(() => brief.trace).toEqual(['a activate', 'a idle']);
  expect(await silo.grain('brief', 'a').count()).toEqual({ stored: 2, inMemory: 1 });
  expect(await silo.grain('lasting', 'a').count()).toEqual({ stored: 2, inMemory: 2 });
});

test('a grain in a long turn is not idle', async () => {
  const [{ Traced, trace }, released] = [traced(), gate()];
  class Busy extends Traced {
    static type = 'busy';
    async work() {
      await released.opened;
    }
  }
  const silo = await testSilo([Traced, Busy], { idleMs: 10 });
  const working = silo.grain(Busy, 'busy').work();
  await silo.grain(Traced, 'other').count();
  await expect.poll(() => trace).toContain('other idle');
  released.open();
  await working;
  expect(trace).not.toContain('busy idle');
  await expect.poll(() => trace).toContain('busy idle');
});

test('a call that comes during onDeactivate gets a new activation, which sees what the hook stored', async () => {
  const [leaving, released] = [gate(), gate()];
  class Slow extends traced().Traced {
    static type = 'slow';
    async onDeactivate() {
      leaving.open();
      await released.opened;
      this.count();
    }
  }
  const grain = (await testSilo([Slow], { idleMs: 10 })).grain(Slow, 'a');
  await grain.count();
  await leaving.opened;
  const call = grain.count();
  released.open();
  expect(await call).toEqual({ stored: 3, inMemory: 1 });
});

test('a throw in onActivate fails the call and is undone, and the next call tries again', async () => {
  let broken = true;
  class Shaky extends traced().Traced {
    static type = 'shaky';
    onActivate() {
      this.count();
      if (broken) throw new Error('not ready');
    }
  }
  const silo = await testSilo([Shaky]);
  await expect(silo.grain(Shaky, 'a').count()).rejects.toThrow('not ready');
  broken = false;
  expect(await silo.grain(Shaky, 'a').count()).toEqual({ stored: 2, inMemory: 2 });
});

test('a throw in onDeactivate is logged and undone, and the silo still stops', async () => {
  class Grumpy extends traced().Traced {
    static type = 'grumpy';
    onDeactivate() {
      this.count();
      throw new Error('will not go');
    }
  }
  const [store, logger] = [memoryStore(), recordingLogger()];
  const silo = await testSilo([Grumpy], { store, logger });
  await silo.grain(Grumpy, 'a').count();
  await silo.stop();
  expect(logger.lines).toMatchObject([{ level: 'error', fields: { grain: 'grumpy "a"', error: 'will not go' } }]);
  expect(await (await testSilo([Grumpy], { store })).grain(Grumpy, 'a').count()).toMatchObject({ stored: 2 });
});

test('under maxActivations, any number of grains take turns in memory and lose nothing', async () => {
  const { Traced, trace } = traced();
  const silo = await testSilo([Traced], { maxActivations: 5 });
  for (const round of [1, 2]) {
    const results = await Promise.all(range(200).map((key) => silo.grain(Traced, key).count()));
    expect(results.map(({ stored }) => stored)).toEqual(Array(200).fill(round));
  }
  let [active, most] = [0, 0];
  for (const line of trace) {
    active += line.endsWith('activate') ? 1 : -1;
    most = Math.max(most, active);
  }
  expect(most).toBe(5);
  expect(new Set(trace.map((line) => line.split(' ')[1]))).toEqual(new Set(['activate', 'capacity']));
});

test('a chain of calls that is longer than the cap goes through, and then the cap holds again', async () => {
  const silo = await testSilo([traced().Traced], { maxActivations: 2 });
  const answers = await Promise.all(['a', 'b', 'c'].map((key) => silo.grain('traced', key).ask(1, 2, 3, 4)));
  expect(answers).toEqual(['4', '4', '4']);
  await expect.poll(async () => (await silo.status()).activations).toBeLessThanOrEqual(2);
});
