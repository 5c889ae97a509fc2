// Mechanisms behind the promises that show only in one interleaving, which each test here forces.
import { defineStream, Grain, memoryStore } from 'millrace';
import { testCluster } from 'millrace/testing';
import { expect, onTestFinished, test } from 'vitest';
import { failBefore, gate, heldBy } from '../support/faulty-store.ts';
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
