import { setTimeout as delay } from 'node:timers/promises';
import { defineStream, memoryStore, storeStreams } from 'millrace';
import { expect, test } from 'vitest';
import { failBefore } from '../support/faulty-store.ts';
import { Counter, keeperOf, Numbers, Receiver, Relay, Relayed, startRig, upTo } from './support.ts';

const garbled = (key, due = undefined) => ({ key, version: 0, fence: 0, value: Buffer.from([1, 0xc1, 0xdd]), due });

test('records that cannot be read are reported, and keep no other outbox from being sent', async () => {
  const store = memoryStore();
  const rig = await startRig(store, { grains: [Relay, Receiver] });
  rig.faults.inject('append', failBefore);
  await rig.silo.grain(Relay, 'k').handle(1);
  await store.write(upTo(20).map((shard) => garbled(`grain/relay/bad${shard}`, { shard, at: 0 })));
  await rig.crash();
  rig.faults.liftAll();
  await rig.start();

  expect(await rig.settled(Receiver, 'k')).toEqual([1]);
  const reported = rig.logger.lines.filter(({ level }) => level === 'error').map(({ fields }) => fields.record);
  expect(new Set(reported).size).toBe(20);
});

test('a provider that is down makes an outbox repeat nothing to one that is up', async () => {
  const Remote = defineStream('remote', { provider: 'remote' });
  const Both = keeperOf('both', Numbers, async (grain, n) => {
    await grain.stream(Remote, 'k').next(n);
    await grain.stream(Relayed, 'k').next(n);
  });
  const providers = { default: storeStreams({ partitions: 1 }), remote: storeStreams() };
  const rig = await startRig(memoryStore(), { grains: [Both], providers });
  rig.faults.inject('append', failBefore, { when: ({ log }) => log === 'remote', times: 3 });
  await rig.silo.grain(Both, 'k').handle(1);

  expect(await rig.history(Remote, 'k')).toEqual([1]);
  expect((await rig.silo.status()).providers.default.partitions[0].end).toBe(1);
});

test('at the cap on activations, grains with a backlog make room for a call to another', async () => {
  let handled = 0;
  let pauseMs = 50;
  const Slow = keeperOf('slow', Numbers, () => {
    handled++;
    return pauseMs > 0 ? delay(pauseMs) : undefined;
  });
  const rig = await startRig(memoryStore(), { grains: [Slow, Receiver], maxActivations: 4 });
  await Promise.all(upTo(4).map((key) => rig.silo.stream(Numbers, key).nextBatch(upTo(1000))));
  await expect.poll(() => handled).toBeGreaterThan(8);

  expect(await rig.silo.grain(Receiver, 'k').seen()).toEqual([]);
  expect(handled).toBeLessThan(2000);
  pauseMs = 0;
  for (const key of upTo(4)) expect(await rig.settled(Slow, key)).toEqual(upTo(1000));
});

test('a dead letter whose lost write lands after its replay cannot be replayed again', async () => {
  let broken = true;
  let land = () => {};
  const Picky = keeperOf('picky', Numbers, () => {
    if (broken) throw new Error('not yet');
  });
  const rig = await startRig(memoryStore(), { grains: [Picky] });
  const holdBack = (_, { args, proceedWith }) => {
    land = () => proceedWith(args);
    return failBefore();
  };
  const filesLetter = ({ args: [writes] }) => writes.some(({ key }) => key.startsWith('letter/'));
  rig.faults.inject('write', holdBack, { times: 1, when: filesLetter });
  await rig.silo.stream(Numbers, 'k').next(1);
  await rig.silo.drain();
  broken = false;
  const [{ id }] = await rig.silo.deadLetters.list();
  await rig.silo.deadLetters.replay(id);
  await rig.silo.drain();
  await land();
  expect(await rig.silo.deadLetters.list()).toHaveLength(1);

  await expect(rig.silo.deadLetters.replay(id)).rejects.toMatchObject({ code: 'NOT_FOUND' });
  expect(await rig.settled(Picky, 'k')).toEqual([1]);
  expect(await rig.silo.deadLetters.list()).toEqual([]);
});

test('a foreign event that is too large for a turn still becomes a dead letter, with its start', async () => {
  const rig = await startRig(memoryStore(), { grains: [Counter] });
  const huge = { foreign: true, fault: 'It is garbage.', payload: Buffer.alloc(6 * 2 ** 20) };
  const swap = (_, { args: [partition, [entry]], proceedWith }) => proceedWith([partition, [{ ...entry, ...huge }]]);
  rig.faults.inject('append', swap, { times: 1 });
  await rig.silo.stream(Numbers, 'k').next(1);
  await rig.silo.stream(Numbers, 'k').next(2);

  expect(await rig.settled(Counter, 'k')).toEqual([2]);
  expect((await rig.silo.deadLetters.list()).map(({ raw }) => raw.length)).toEqual([4.5 * 2 ** 20]);
});
