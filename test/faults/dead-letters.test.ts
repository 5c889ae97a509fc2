import { storeStreams } from 'millrace';
import { describe, expect, test } from 'vitest';
import { failAfter, failBefore, gate, touchesGrain } from '../support/faulty-store.ts';
import { Counter, keeperOf, Numbers, Receiver, relay, startRig, stores, upTo } from './support.ts';

const touchesLetter = ({ args: [writes] }) => writes.some(({ key }) => key.startsWith('letter/'));

describe.each(stores)('dead letters, on the %s store', (_, newStore) => {
  const HANDLED = [1, 2, 3, 4, 6, 7, 8, 9, 10];

  /** Ten events, the fifth of which makes `Picky` throw until `mend` is called. */
  async function withPoison(beforePublishing = (_rig) => {}) {
    let broken = true;
    const Picky = keeperOf('picky', Numbers, async (grain, n) => {
      await relay(grain, n);
      if (n === 5 && broken) throw Object.assign(new TypeError('five is too many'), { limit: 4 });
    });
    const rig = await startRig(newStore(), { grains: [Picky, Counter, Receiver] });
    beforePublishing(rig);
    await rig.silo.stream(Numbers, 'k').nextBatch(upTo(11).slice(1));
    const mend = async () => {
      await rig.silo.drain();
      broken = false;
      return (await rig.silo.deadLetters.list())[0].id;
    };
    const expectReplayedOnce = async () => {
      expect(await rig.settled(Picky, 'k')).toEqual([...HANDLED, 5]);
      expect(await rig.settled(Receiver, 'k')).toEqual([...HANDLED, 5]);
      expect(await rig.settled(Counter, 'k')).toEqual(upTo(11).slice(1));
      expect(await rig.silo.deadLetters.list()).toEqual([]);
    };
    return { rig, Picky, mend, expectReplayedOnce };
  }

  test('come in pages that are bounded by their weight as well as their number, and none is skipped', async () => {
    const Broken = keeperOf('broken', Numbers, () => {
      throw new Error('No.');
    });
    const rig = await startRig(newStore(), { grains: [Broken], retry: { attempts: 1 } });
    const items = [...upTo(60), ...upTo(4).map((n) => String(n).repeat(3 * 2 ** 20))];
    await rig.silo.stream(Numbers, 'k').nextBatch(items);
    await rig.silo.drain();

    const pages = [await rig.silo.deadLetters.list({ limit: 30 })];
    while (pages.at(-1).length > 0) pages.push(await rig.silo.deadLetters.list({ after: pages.at(-1).at(-1).id }));

    expect(pages.map((page) => page.length)).toEqual([30, 33, 1, 0]);
    expect(pages.flat().every(({ item }, index) => item === items[index])).toBe(true);
  });

  test('keep an event that always throws through a restart, and replay it to its one subscriber', async () => {
    const { rig, Picky, mend, expectReplayedOnce } = await withPoison();
    await rig.silo.drain();
    await rig.restart();

    expect(await rig.settled(Picky, 'k')).toEqual(HANDLED);
    const letters = await rig.silo.deadLetters.list();
    expect(letters).toMatchObject([
      {
        item: 5,
        stream: { provider: 'default', namespace: 'numbers', key: 'k' },
        timestamp: expect.closeTo(Date.now(), -7),
        position: { partition: 0, offset: 4 },
        subscriber: { type: 'picky', key: 'k' },
        attempts: 3,
        error: { name: 'TypeError', message: 'five is too many', limit: 4, stack: expect.stringContaining('.test.ts') },
      },
    ]);
    await expect(rig.silo.deadLetters.replay(letters[0].id)).rejects.toThrow('five is too many');
    expect(await rig.silo.deadLetters.list()).toEqual(letters);

    await rig.silo.deadLetters.replay(await mend());
    await expectReplayedOnce();
  });

  test.each([
    ['before', failBefore],
    ['after', failAfter],
  ])('hold one letter if the silo crashes %s filing it', async (_when, fault) => {
    let filing = null;
    const { rig, mend, expectReplayedOnce } = await withPoison(({ faults }) => {
      filing = faults.inject('write', fault, { when: touchesLetter });
    });
    await expect.poll(() => filing.hits).toBeGreaterThan(0);
    await rig.crash();
    filing.lift();
    await rig.start();

    await rig.silo.deadLetters.replay(await mend());
    await expectReplayedOnce();
  });

  test('count once when replayed many times at once', async () => {
    const { rig, mend, expectReplayedOnce } = await withPoison();
    const id = await mend();
    const outcomes = await Promise.allSettled(upTo(8).map(() => rig.silo.deadLetters.replay(id)));

    expect(outcomes.map(({ reason }) => reason?.code ?? 'done').sort()).toEqual([
      ...Array(7).fill('NOT_FOUND'),
      'done',
    ]);
    await expectReplayedOnce();
  });

  test('count once when a replay commits, and the silo crashes before the letter is removed', async () => {
    const { rig, mend, expectReplayedOnce } = await withPoison();
    const id = await mend();
    const removal = rig.faults.inject('write', failBefore, { when: touchesLetter });
    await expect(rig.silo.deadLetters.replay(id)).rejects.toMatchObject({ code: 'STORE_UNAVAILABLE' });
    await rig.crash();
    await rig.start();

    expect(await rig.silo.deadLetters.list()).toMatchObject([{ id }]);
    await expect(rig.silo.deadLetters.replay(id)).rejects.toThrow(/NOT_FOUND|STORE_UNAVAILABLE/);
    removal.lift();
    await expectReplayedOnce();
  });

  test.each([
    ['is lost', failBefore, undefined],
    ['lands but is reported as failed', failAfter, 'NOT_FOUND'],
  ])("count once when a replay's write %s, and the replay is tried again", async (_what, fault, secondOutcome) => {
    const { rig, mend, expectReplayedOnce } = await withPoison();
    const id = await mend();
    rig.faults.inject('write', fault, { when: touchesGrain('picky'), times: 1 });

    await expect(rig.silo.deadLetters.replay(id)).rejects.toMatchObject({ code: 'STORE_UNAVAILABLE' });
    expect(await rig.silo.deadLetters.replay(id).catch((error) => error.code)).toBe(secondOutcome);
    await expectReplayedOnce();
  });

  describe('when retention overtakes a subscription', () => {
    const providers = { default: storeStreams({ partitions: 1, retention: { maxBytes: 100_000 } }) };
    const TOTAL = 3000;

    async function overflow(rig) {
      const item = (n) => ({ n, padding: 'x'.repeat(200) });
      for (let from = 1; from < TOTAL; from += 100) {
        const numbers = upTo(Math.min(100, TOTAL - from)).map((index) => from + index);
        await rig.silo.stream(Numbers, 'k').nextBatch(numbers.map(item));
      }
      await expect.poll(async () => (await rig.silo.status()).providers.default.partitions[0].start > 1000).toBe(true);
    }

    /** The log has one stream, so an event's number is its offset. */
    async function expectEachHandledOrNamed(rig, type, subscriber) {
      const handled = (await rig.settled(type, 'k')).map(({ n }) => n);
      const letters = await rig.silo.deadLetters.list();
      expect(letters.length).toBeGreaterThan(0);
      const named = letters.flatMap((letter) => {
        expect(letter).toMatchObject({ item: undefined, subscriber, error: { code: 'EVENTS_LOST' } });
        const [first, last] = /offsets (\d+) to (\d+) of partition 0/.exec(letter.error.message).slice(1).map(Number);
        return upTo(last + 1).slice(first);
      });
      // A range may be named twice: once for a lagging grain, and once for its whole type if that was overtaken too.
      expect([...handled, ...new Set(named)].sort((a, b) => a - b)).toEqual(upTo(TOTAL));
      expect(handled).toEqual(handled.toSorted((a, b) => a - b));
      expect(handled.at(-1)).toBe(TOTAL - 1);
      await expect(rig.silo.deadLetters.replay(letters[0].id)).rejects.toMatchObject({ code: 'NOT_SUPPORTED' });
    }

    test.each([true, false])('name the range that a slow grain missed (implicit: %s)', async (implicit) => {
      const stuck = gate();
      const Slow = keeperOf('slow', Numbers, () => stuck.opened, { implicit });
      const rig = await startRig(newStore(), { grains: [Slow], providers, bufferSize: 16 });
      if (!implicit) await rig.silo.grain(Slow, 'k').watch('k');
      await rig.silo.stream(Numbers, 'k').next({ n: 0 });
      await overflow(rig);
      stuck.open();
      await expectEachHandledOrNamed(rig, Slow, { type: 'slow' });
    });

    test('name the range that a grain type missed while no silo had it', async () => {
      const rig = await startRig(newStore(), { grains: [Counter], providers });
      await rig.silo.stream(Numbers, 'k').next({ n: 0 });
      await rig.silo.drain();
      await rig.restart({ grains: [] });
      await overflow(rig);
      await rig.restart({ grains: [Counter] });
      await expectEachHandledOrNamed(rig, Counter, { type: 'counter', subscription: 'implicit' });
    });
  });
});
