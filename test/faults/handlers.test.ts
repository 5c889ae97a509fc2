import { describe, expect, test } from 'vitest';
import { gate } from '../support/faulty-store.ts';
import { Counter, Keeper, keeperOf, Numbers, Receiver, relay, startRig, stores, upTo } from './support.ts';

describe.each(stores)('a failing handler, on the %s store', (_, newStore) => {
  test('counts its change and its publish once, if it throws once after making both', async () => {
    const attempts = [];
    const Flaky = keeperOf('flaky', Numbers, async (grain, n, { attempt }) => {
      await relay(grain, n);
      if (n === 3 && attempts.push(attempt) === 1) throw new Error('not yet');
    });
    const rig = await startRig(newStore(), { grains: [Flaky, Receiver] });
    await rig.silo.stream(Numbers, 'k').nextBatch(upTo(6));

    expect(await rig.settled(Flaky, 'k')).toEqual(upTo(6));
    expect(await rig.settled(Receiver, 'k')).toEqual(upTo(6));
    expect(attempts).toEqual([1, 2]);
    expect(await rig.silo.deadLetters.list()).toEqual([]);
  });

  test('loses only the bad event of a batch', async () => {
    class Batcher extends Keeper {
      static type = 'batcher';
      static implicit = [Numbers];
      override onActivate() {
        this.observe(Numbers, {
          nextBatch: (items) => {
            for (const n of items) this.keep(n);
            if (items.includes(4)) throw new Error('four');
          },
        });
      }
    }
    const rig = await startRig(newStore(), { grains: [Batcher] });
    await rig.silo.stream(Numbers, 'k').nextBatch(upTo(8));

    expect(await rig.settled(Batcher, 'k')).toEqual([0, 1, 2, 3, 5, 6, 7]);
    expect(await rig.silo.deadLetters.list()).toMatchObject([{ item: 4, attempts: 3 }]);
  });

  test('is retried and then dead-lettered when the grain has no observer', async () => {
    let activations = 0;
    class Deaf extends Keeper {
      static type = 'deaf';
      static implicit = [Numbers];
      override onActivate() {
        activations++;
      }
    }
    const rig = await startRig(newStore(), { grains: [Deaf] });
    await rig.silo.stream(Numbers, 'k').nextBatch([1, 2]);
    await rig.silo.drain();

    const letter = (item) => ({ item, attempts: 3, subscriber: { type: 'deaf' }, error: { code: 'NO_OBSERVER' } });
    expect(await rig.silo.deadLetters.list()).toMatchObject([letter(1), letter(2)]);
    expect(activations).toBe(1);
  });

  test('is retried when onActivate throws, and dead-lettered with that error if it always does', async () => {
    const tries = { once: 0, always: 0 };
    class Unwilling extends Counter {
      static type = 'unwilling';
      override onActivate() {
        this.keep('activated');
        if (++tries[this.key] === 1 || this.key === 'always') throw new RangeError('cannot wake');
        super.onActivate();
      }
    }
    const rig = await startRig(newStore(), { grains: [Unwilling] });
    await Promise.all(['once', 'always'].map((key) => rig.silo.stream(Numbers, key).next(7)));

    expect(await rig.settled(Unwilling, 'once')).toEqual(['activated', 7]);
    expect(tries).toEqual({ once: 2, always: 3 });
    expect(await rig.silo.deadLetters.list()).toMatchObject([
      { item: 7, attempts: 3, subscriber: { key: 'always' }, error: { name: 'RangeError', message: 'cannot wake' } },
    ]);
  });

  test('stores nothing that it changes after its timeout, even while a later turn is running', async () => {
    const [late, lateDone] = [gate(), gate()];
    const refusals = [];
    const Tardy = keeperOf('tardy', Numbers, async (grain, n, { attempt }) => {
      if (n !== 1) return;
      if (attempt > 1) {
        late.open();
        await lateDone.opened;
        return;
      }
      await late.opened;
      for (const change of [async () => grain.keep('late'), () => relay(grain, 'late')])
        await change().catch((error) => refusals.push(error.code));
      lateDone.open();
    });
    Tardy.options = { callTimeoutMs: 200 };
    const rig = await startRig(newStore(), { grains: [Tardy, Receiver] });
    await rig.silo.stream(Numbers, 'k').nextBatch(upTo(3));
    await rig.silo.drain();
    Tardy.options = {};
    await rig.restart();

    expect(refusals).toEqual(['OUTSIDE_TURN', 'OUTSIDE_TURN']);
    expect(await rig.settled(Tardy, 'k')).toEqual(upTo(3));
    expect(await rig.settled(Receiver, 'k')).toEqual([]);
  });

  test('is dead-lettered with a timeout if it never returns, and the events after it go on', async () => {
    const Stuck = keeperOf('stuck', Numbers, (_grain, n) => (n === 1 ? gate().opened : undefined));
    Stuck.options = { callTimeoutMs: 100 };
    const rig = await startRig(newStore(), { grains: [Stuck], retry: { attempts: 2, delayMs: 1 } });
    await rig.silo.stream(Numbers, 'k').nextBatch(upTo(3));
    await rig.silo.drain();
    Stuck.options = {};
    await rig.restart();

    expect(await rig.settled(Stuck, 'k')).toEqual([0, 2]);
    expect(await rig.silo.deadLetters.list()).toMatchObject([{ item: 1, attempts: 2, error: { code: 'TIMEOUT' } }]);
  });
});
