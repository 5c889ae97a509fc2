import { defineStream, MillraceError, memoryStore, storeStreams } from 'millrace';
import { describe, expect, onTestFinished, test } from 'vitest';
import { failAfter, failBefore, gate, heldBy } from '../support/faulty-store.ts';
import { recordingLogger } from '../support/scratch.ts';
import { Counter, Keeper, keeperOf, Numbers, Receiver, Relay, Relayed, startRig, stores, upTo } from './support.ts';

const carries =
  (namespace) =>
  ({ args: [, entries] }) =>
    entries.some((entry) => entry.namespace === namespace);

/** The most that the Log port allows of a failed append: a prefix, more than once. */
async function landPrefixTwice(_proceed, { args: [partition, entries], proceedWith }) {
  const prefix = entries.slice(0, Math.ceil(entries.length / 2));
  await proceedWith([partition, prefix]);
  await proceedWith([partition, prefix]);
  return failBefore();
}

describe.each(stores)('the log of the %s store', (_, newStore) => {
  test('takes a publish id once for each stream, through a restart too', async () => {
    const rig = await startRig(newStore(), { grains: [Counter] });
    const publish = (key, item, id) => rig.silo.stream(Numbers, key).next(item, { id });
    await Promise.all([publish('a', 1, 'x'), publish('a', 'again', 'x'), publish('b', 2, 'x'), publish('a', 3, 'X')]);
    await rig.restart();
    await publish('a', 'again', 'x');
    await Promise.all([publish('a', 4, undefined), publish('a', 4, undefined)]);

    expect(await rig.settled(Counter, 'a')).toEqual([1, 3, 4, 4]);
    expect(await rig.settled(Counter, 'b')).toEqual([2]);
    expect(await rig.history(Numbers, 'a')).toEqual([1, 3, 4, 4]);
  });

  test.each([
    ['is lost', failBefore],
    ['lands', failAfter],
    ['lands in part, twice', landPrefixTwice],
  ])('counts a batch with an id once when its failed append %s, and it is sent again', async (_what, fault) => {
    const rig = await startRig(newStore(), { grains: [Counter] });
    rig.faults.inject('append', fault, { times: 1 });
    const publish = () => rig.silo.stream(Numbers, 'k').nextBatch(upTo(9), { id: 'batch' });

    await expect(publish()).rejects.toMatchObject({ code: 'LOG_UNAVAILABLE' });
    expect(await publish()).toHaveLength(9);
    expect(await rig.settled(Counter, 'k')).toEqual(upTo(9));
  });

  test.each([
    ['are lost', failBefore],
    ['land', failAfter],
    ['land in part, twice', landPrefixTwice],
  ])("counts a grain's publishes once and in order when failed appends %s", async (_what, fault) => {
    const rig = await startRig(newStore(), { grains: [Relay, Receiver] });
    const rule = rig.faults.inject('append', fault, { when: carries('relayed'), times: 3 });
    await rig.silo.stream(Numbers, 'k').nextBatch(upTo(20));

    expect(await rig.settled(Receiver, 'k')).toEqual(upTo(20));
    expect(rule.hits).toBe(3);
    await rig.restart();
    expect(await rig.history(Relayed, 'k')).toEqual(upTo(20));
  });

  test.each([
    ['no id', undefined],
    ['an id of its own', 'order-1'],
  ])("counts a grain's publish with %s once, however much was appended before it is sent again", async (_what, id) => {
    const Sender = keeperOf('sender', Numbers, (grain, n) => grain.stream(Relayed, 'k').next(n, { id }));
    const rig = await startRig(newStore(), { grains: [Sender, Receiver] });
    const [landed, resume] = [gate(), gate()];
    const landUnheard = (proceed) => proceed().then(landed.open).then(heldBy(gate()));
    rig.faults.inject('append', landUnheard, { times: 1 });
    await rig.silo.grain(Sender, 'k').handle(1);
    await landed.opened;
    await rig.crash();
    // The unsent outbox is not found until the others have been published.
    rig.faults.inject('due', heldBy(resume));
    await rig.start();
    await rig.silo.stream(defineStream('others'), 'k').nextBatch(upTo(110_000));
    resume.open();

    expect(await rig.settled(Receiver, 'k')).toEqual([1]);
  });

  test("dead-letters nothing when a handler's call times out because the log is down", async () => {
    let runs = 0;
    class Mailer extends Keeper {
      static type = 'mailer';
      static options = { callTimeoutMs: 200 };
      send() {
        return this.stream(Relayed, 'k').next('x'.repeat(2 ** 20));
      }
    }
    const Caller = keeperOf('caller', Numbers, (grain) => {
      runs++;
      return grain.grain(Mailer, 'k').send();
    });
    const rig = await startRig(newStore(), { grains: [Caller, Mailer], retry: { attempts: 1 } });
    const outage = rig.faults.inject('append', failBefore, { when: carries('relayed') });
    // This fills the outbox, which pauses the grain.
    rig.silo
      .grain(Mailer, 'k')
      .send()
      .catch(() => {});
    await expect.poll(() => outage.hits).toBeGreaterThan(0);
    await rig.silo.stream(Numbers, 'k').next(1);
    await expect.poll(async () => runs > 2 || (await rig.silo.deadLetters.list()).length > 0).toBe(true);
    await rig.crash();
    outage.lift();
    Mailer.options = {};
    await rig.start();

    expect(await rig.settled(Caller, 'k')).toEqual([1]);
    expect(await rig.silo.deadLetters.list()).toEqual([]);
  });

  test('reads again from the same place after a failed read', async () => {
    const rig = await startRig(newStore(), { grains: [] });
    await rig.silo.stream(Numbers, 'k').nextBatch(upTo(3000), { id: 'batch' });
    let reads = 0;
    const fault = rig.faults.inject('log.read', failAfter, { when: () => reads++ % 2 === 1, times: 3 });
    await rig.restart({ grains: [Counter] });

    expect(await rig.settled(Counter, 'k')).toEqual(upTo(3000));
    expect(fault.hits).toBeGreaterThan(0);
  });
});

describe('a replaced log', () => {
  /** A provider whose log lies in a store of its own, as a broker's does. */
  async function broker() {
    const store = memoryStore();
    await store.open({ serviceId: 'broker', logger: recordingLogger() });
    onTestFinished(() => store.close());
    const provider = storeStreams({ partitions: 1 });
    return { ...provider, createLog: (context) => provider.createLog({ ...context, store }) };
  }

  test('is refused at start, and nothing is lost by going back to the old one', async () => {
    const original = { default: await broker() };
    const rig = await startRig(memoryStore(), { grains: [Counter], providers: original });
    await rig.silo.stream(Numbers, 'k').nextBatch(upTo(3));

    await expect(rig.restart({ providers: { default: await broker() } })).rejects.toMatchObject({
      code: 'LOG_REPLACED',
      message: expect.stringContaining('"default"'),
    });
    await rig.start({ providers: original });
    expect(await rig.settled(Counter, 'k')).toEqual(upTo(3));
  });

  const shrunk = async () => ({ start: 0, end: 1 });

  test('is refused at start if it ends before the checkpoint', async () => {
    const rig = await startRig(memoryStore(), { grains: [Counter] });
    await rig.silo.stream(Numbers, 'k').nextBatch(upTo(3));
    await rig.silo.drain();
    rig.faults.inject('bounds', shrunk);

    await expect(rig.restart()).rejects.toMatchObject({ code: 'LOG_REPLACED' });
  });

  test.each(['LOG_REPLACED', 'OFFSET_OUT_OF_RANGE'])(
    'fails publishes and drain when a running silo reads %s past its end, while calls go on',
    async (code) => {
      const rig = await startRig(memoryStore(), { grains: [Counter] });
      const stream = rig.silo.stream(Numbers, 'k');
      await stream.nextBatch(upTo(3));
      await rig.silo.drain();
      rig.faults.inject('bounds', shrunk);
      rig.faults.inject('log.read', () => Promise.reject(new MillraceError(code, 'The topic is new.')));
      // This ends the read that is waiting.
      await stream.next(3);
      await expect.poll(() => rig.logger.lines.filter(({ level }) => level === 'error')).toHaveLength(1);

      await expect(stream.next(4)).rejects.toMatchObject({ code: 'LOG_REPLACED' });
      await expect(rig.silo.drain()).rejects.toMatchObject({ code: 'LOG_REPLACED' });
      expect((await rig.silo.grain(Counter, 'k').seen()).slice(0, 3)).toEqual(upTo(3));
    },
  );
});
