// Mechanisms behind the promises that show only in one interleaving, which each test here forces.
import { defineStream, Grain, memoryStore, storeStreams } from 'millrace';
import { testCluster } from 'millrace/testing';
import { expect, onTestFinished, test } from 'vitest';
import { failBefore, gate, heldBy, touchesGrain } from '../support/faulty-store.ts';
import { recordingLogger } from '../support/scratch.ts';
import { Counter, keeperOf, Numbers, startRig, upTo } from './support.ts';

const Watcher = keeperOf('watcher', Numbers, undefined, { implicit: false });

async function startCluster(options) {
  const cluster = await testCluster({ logger: recordingLogger(), ...options });
  onTestFinished(() => cluster.stop());
  return cluster;
}

test('a caller cannot change its arguments while an interceptor holds the call', async () => {
  class Echo extends Grain {
    static type = 'echo';
    echo(list) {
      return list;
    }
  }
  const held = gate();
  const outgoing = [(_call, next) => held.opened.then(next)];
  const { silo } = await startRig(memoryStore(), { grains: [Echo], interceptors: { outgoing } });
  const list = ['sent'];
  const call = silo.grain(Echo, 1).echo(list);
  list.push('later');
  held.open();
  expect(await call).toEqual(['sent']);
});

test('a publish that is queued behind a failed append fails too, so that it cannot overtake the retry', async () => {
  const rig = await startRig(memoryStore(), {});
  const numbers = rig.silo.stream(Numbers, 'a');
  const held = gate();
  const fault = rig.faults.inject('append', heldBy(held, failBefore), { times: 1 });
  const first = numbers.next(1);
  await expect.poll(() => fault.hits).toBe(1);
  const outcomes = Promise.allSettled([first, numbers.next(2)]);
  held.open();
  for (const [index, { status }] of (await outcomes).entries())
    if (status === 'rejected') await numbers.next(index + 1);
  expect(await rig.history(Numbers, 'a')).toEqual([1, 2]);
});

test('a publish whose check is quick waits for an earlier one whose check is slow', async () => {
  const held = gate();
  const validate = async (value) => {
    if (value === 1) await held.opened;
    return { value };
  };
  const Checked = defineStream('checked', { schema: { '~standard': { version: 1, vendor: 'test', validate } } });
  const rig = await startRig(memoryStore(), {});
  const publishes = [1, 2].map((item) => rig.silo.stream(Checked, 'a').next(item));
  // The one partition appends in order, so the second would be in the log by now had it not waited.
  await rig.silo.stream(Checked, 'b').next(3);
  held.open();
  await Promise.all(publishes);
  expect(await rig.history(Checked, 'a')).toEqual([1, 2]);
});

test('a grain that moves while its commit is under way misses none of the events that come meanwhile', async () => {
  const cluster = await startCluster({ grains: [Watcher], silos: 1 });
  const [reader] = cluster.silos;
  // A grain's key is not its stream's, so some grains move while their partitions stay.
  const keys = upTo(40);
  await Promise.all(keys.map((key) => cluster.grain(Watcher, key).watch(`s${key}`)));
  const heard = [];
  for (const key of keys) await reader.stream(Numbers, `s${key}`).subscribe((item) => void heard.push(item));
  await cluster.drain();
  async function publish(item) {
    await Promise.all(keys.map((key) => reader.stream(Numbers, `s${key}`).next(item)));
    await expect.poll(() => heard.length).toBe(item * keys.length);
  }

  const fault = cluster.inject({ on: 'write', grain: Watcher, effect: 'hang' });
  await publish(1);
  await fault.hit;
  const joining = cluster.start();
  await expect.poll(async () => (await reader.status()).silos.length).toBe(2);
  await publish(2);
  await publish(3);
  fault.lift();
  await joining;
  await cluster.drain();
  expect(await Promise.all(keys.map((key) => cluster.grain(Watcher, key).seen()))).toEqual(keys.map(() => [1, 2, 3]));
});

test('a silo raises the fence of each grain and checkpoint that it takes over, so a late write of the last is refused', async () => {
  const store = memoryStore();
  const rig = await startRig(store, { grains: [Counter] });
  async function fencesAfter(item) {
    await rig.silo.stream(Numbers, 'a').next(item);
    await rig.silo.drain();
    const records = await Promise.all(['grain/', 'checkpoint/'].map((prefix) => store.scan(prefix, { limit: 9 })));
    return records.flat().map(({ fence }) => fence);
  }
  const before = await fencesAfter(1);
  await rig.restart();
  const after = await fencesAfter(2);
  expect(after.map((fence, index) => fence > before[index])).toEqual([true, true, true]);
});

test("a turn whose record another writer has changed is undone, and the grain goes on from that writer's", async () => {
  const store = memoryStore();
  const { silo } = await startRig(store, { grains: [Counter] });
  const counter = silo.grain(Counter, 'a');
  await counter.keep('first');
  const [first] = await store.read(['grain/counter/a']);
  await counter.keep('second');
  expect(await store.write([{ ...first, version: first.version + 1 }])).toEqual([true]);

  await expect(counter.keep('stale')).rejects.toMatchObject({ code: 'STORE_CONFLICT' });
  expect(await counter.seen()).toEqual(['first']);
});

test('a publish waits for the append that is under way in its partition', async () => {
  const providers = { default: storeStreams({ partitions: 1 }), other: storeStreams({ partitions: 1 }) };
  const rig = await startRig(memoryStore(), { providers });
  const numbers = rig.silo.stream(Numbers, 'a');
  const held = gate();
  const fault = rig.faults.inject('append', heldBy(held), { times: 1 });
  const first = numbers.next(1);
  await expect.poll(() => fault.hits).toBe(1);
  const second = numbers.next(2);
  // This one began later, so the second would be in the log by now had it not waited.
  await rig.silo.stream(defineStream('numbers', { provider: 'other' }), 'a').next(3);
  held.open();
  await Promise.all([first, second]);
  expect(await rig.history(Numbers, 'a')).toEqual([1, 2]);
});

test("a subscription begins at the log's end, although the silo has not read that far", async () => {
  const rig = await startRig(memoryStore(), { grains: [Watcher] });
  const held = gate();
  // A reader that is already waiting would hand over the first event, so the fault is there from the start.
  rig.faults.inject('log.read', heldBy(held));
  await rig.restart();
  const numbers = rig.silo.stream(Numbers, 'a');
  await numbers.next(1);
  await rig.silo.grain(Watcher, 'w').watch('a');
  await numbers.next(2);
  held.open();
  expect(await rig.settled(Watcher, 'w')).toEqual([2]);
});

test('a handler that rewinds its own subscription gets its events again', async () => {
  const rewindOnce = (grain) =>
    grain.seen().length === 3 && grain.runtime.subscriptions()[0].rewind({ from: 'earliest' });
  const Rewinder = keeperOf('rewinder', Numbers, rewindOnce, { implicit: false });
  const rig = await startRig(memoryStore(), { grains: [Rewinder] });
  await rig.silo.grain(Rewinder, 'r').watch('a');
  await rig.silo.stream(Numbers, 'a').nextBatch([1, 2, 3]);
  expect(await rig.settled(Rewinder, 'r')).toEqual([1, 2, 3, 1, 2, 3]);
});

test('a subscriber that is stuck in a backlog is dealt no more of it than the buffer holds', async () => {
  const dealt = new Set();
  const filters = { noting: { shouldDeliver: (_stream, item) => dealt.add(item).size > 0 } };
  const rig = await startRig(memoryStore(), { bufferSize: 64, filters });
  const numbers = rig.silo.stream(Numbers, 'a');
  await numbers.nextBatch(upTo(5000));
  const held = gate();
  await numbers.subscribe(() => held.opened, { from: 'earliest', filter: { name: 'noting' } });
  // Laggards take turns at the log, so the stuck one has had many by the time that this one is through.
  const heard = [];
  await numbers.subscribe((item) => void heard.push(item), { from: 'earliest' });
  await expect.poll(() => heard.length).toBe(5000);
  expect(dealt.size).toBeGreaterThan(0);
  expect(dealt.size).toBeLessThan(2 * 64);
  held.open();
});

test('events that a waiting track has not reached leave memory, and are read from the log again', async () => {
  const rig = await startRig(memoryStore(), { grains: [Counter], bufferSize: 64 });
  const numbers = rig.silo.stream(Numbers, 'a');
  const heard = [];
  await numbers.subscribe((item) => void heard.push(item));
  const held = gate();
  rig.faults.inject('write', heldBy(held), { when: touchesGrain('counter') });
  for (const item of upTo(20)) {
    await numbers.nextBatch(upTo(50).map((index) => 50 * item + index));
    await expect.poll(() => heard.length).toBe(50 * (item + 1));
  }
  const rereads = rig.faults.inject('log.read', (proceed) => proceed(), { when: ({ args }) => !args[1].wait });
  held.open();
  expect(await rig.settled(Counter, 'a')).toEqual(upTo(1000));
  expect(rereads.hits).toBeGreaterThan(0);
});
