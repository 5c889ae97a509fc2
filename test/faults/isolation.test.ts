import { setTimeout as sleep } from 'node:timers/promises';
import { defineStream, Grain, MillraceError, memoryStore, storeStreams } from 'millrace';
import { expect, onTestFinished, test, vi } from 'vitest';
import { testCluster } from '../core/cluster/harness.ts';
import { broker } from '../support/broker.ts';
import { failBefore, faultyStore, gate, heldBy } from '../support/faulty-store.ts';
import { Counter, keeperOf, Numbers, Relayed, startRig, upTo } from './support.ts';

const Audit = defineStream('audit', { provider: 'audit' });
const Watcher = keeperOf('watcher', Numbers, undefined, { implicit: false });

class Sender extends Grain {
  static type = 'sender';
  async send(audited, items) {
    await this.stream(audited ? Audit : Numbers, 'k').nextBatch(items);
  }
  async commitEach(count) {
    for (const _ of upTo(count)) {
      await this.stream(Audit, 'k').next('x'.repeat(500_000));
      await this.commit();
    }
  }
}

async function expectNeighbourToGoOn(rig, type) {
  await rig.silo.subscriptions.add(rig.silo.grain(type, 'stuck'), Relayed, 'k');
  await rig.silo.grain(Watcher, 'neighbour').watch('k');
  await rig.silo.drain();
  return async () => {
    await rig.silo.stream(Relayed, 'k').next('one');
    await rig.silo.stream(Numbers, 'k').nextBatch(upTo(300));
    await expect.poll(() => rig.silo.grain(Watcher, 'neighbour').seen()).toHaveLength(300);
  };
}

test.each([
  ['fails', () => failBefore],
  ['hangs', heldBy],
])('a subscriber whose own store %s holds up none in another', async (_, fault) => {
  const Apart = keeperOf('apart', Relayed, undefined, { implicit: false });
  Apart.options = { store: 'other' };
  const other = faultyStore(memoryStore());
  const rig = await startRig(memoryStore(), {
    grains: [Apart, Watcher],
    stores: { other: other.connect() },
    bufferSize: 16,
  });
  const check = await expectNeighbourToGoOn(rig, Apart);
  const outage = gate();
  other.inject(['read', 'write'], fault(outage));
  await check();
  other.liftAll();
  outage.open();

  expect(await rig.settled(Apart, 'stuck')).toEqual(['one']);
});

test('a subscriber that waits for something else is left behind, however busy the store is', async () => {
  const Waiting = keeperOf(
    'waiting',
    Relayed,
    () => Promise.reject(new MillraceError('OVERLOADED', 'Its callee is.')),
    { implicit: false },
  );
  const rig = await startRig(memoryStore(), { grains: [Waiting, Watcher], bufferSize: 16 });
  const check = await expectNeighbourToGoOn(rig, Waiting);
  const unanswered = gate();
  onTestFinished(unanswered.open);
  rig.faults.inject('scan', heldBy(unanswered));
  rig.silo.deadLetters.list().catch(() => {});
  await check();
});

test.each(['append', 'write'])(
  'an outage of %ss ends when the server answers again, with no traffic',
  async (operation) => {
    const rig = await startRig(memoryStore(), { grains: [Counter] });
    const trouble = async () => {
      const { storeError, providers } = await rig.silo.status();
      return storeError ?? providers.default.error;
    };
    await rig.silo.drain();
    rig.faults.inject(operation, failBefore, { times: 1 });
    await expect(
      operation === 'append' ? rig.silo.stream(Numbers, 'k').next(1) : rig.silo.grain(Counter, 'k').keep(1),
    ).rejects.toThrow();
    expect(await trouble()).toMatch(/injected/);
    const now = performance.now.bind(performance);
    const later = vi.spyOn(performance, 'now').mockImplementation(() => now() + 5000);
    onTestFinished(() => later.mockRestore());

    expect(await trouble()).toBeUndefined();
  },
);

async function withAudit(log, options = {}) {
  const providers = { default: storeStreams({ partitions: 1 }), audit: log.provider };
  return startRig(memoryStore(), { grains: [Sender, Counter], providers, ...options });
}

test('an outbox sends again only what the log did not take', async () => {
  const log = broker();
  let attempts = 0;
  log.failAt = () => ++attempts % 40 === 0;
  const rig = await withAudit(log);
  await rig.silo.grain(Sender, 's').send(true, upTo(100));
  await rig.silo.drain();

  expect(log.entries[0].map(({ payload }) => Number(payload.toString()))).toEqual(upTo(100));
});

test('a publish that the log will never take is parked, and fails no other', async () => {
  const log = broker();
  log.refuse = ({ payload }) =>
    payload.length > 10 ? new MillraceError('TOO_LARGE', 'The broker takes 10 bytes.') : undefined;
  const rig = await withAudit(log);
  const large = 'x'.repeat(20);
  await rig.silo.grain(Sender, 's').send(true, [1, large, 2]);
  await rig.silo.drain();
  const outside = await Promise.allSettled([3, large, 4].map((item) => rig.silo.stream(Audit, 'k').next(item)));
  const [letter, ...others] = await rig.silo.deadLetters.list();

  expect(outside.map(({ reason }) => reason?.code)).toEqual([undefined, 'TOO_LARGE', undefined]);
  expect([letter, others]).toMatchObject([{ item: large, error: { code: 'TOO_LARGE' } }, []]);
  await expect(rig.silo.deadLetters.replay(letter.id)).rejects.toMatchObject({ code: 'TOO_LARGE' });
  log.refuse = () => undefined;
  await rig.silo.deadLetters.replay(letter.id);
  expect(await rig.history(Audit, 'k')).toEqual([1, 2, 3, 4, large]);
});

test("a provider that is down holds up neither a grain's other publishes nor its place in memory", async () => {
  const log = broker();
  log.failAt = () => true;
  const rig = await withAudit(log, { maxActivations: 1 });
  await rig.silo.grain(Sender, 's').send(true, [1]);
  await rig.silo.grain(Sender, 's').send(false, [2]);
  await expect.poll(() => rig.silo.grain(Counter, 'k').seen()).toEqual([2]);
  log.failAt = () => false;
  await rig.silo.drain();

  expect(await rig.history(Audit, 'k')).toEqual([1]);
});

test('a grain whose outbox is full and stuck is handed over', async () => {
  const log = broker();
  log.failAt = () => true;
  const cluster = testCluster(() => [Sender], { providers: { audit: log.provider } });
  const a = await cluster.start('a');
  const keys = upTo(6).map(String);
  await Promise.all(
    keys.map((key) =>
      a.grain(Sender, key).send(
        true,
        upTo(3).map(() => 'x'.repeat(400_000)),
      ),
    ),
  );
  const b = await cluster.start('b');
  await expect.poll(async () => (await b.status()).activations).toBeGreaterThan(0);
  await expect.poll(async () => (await b.status()).membership).toBe('settled');
  log.failAt = () => false;
  await b.drain();

  expect(new Set(log.entries[0].map(({ id }) => id)).size).toBe(18);
});

test('a call that commits as it goes waits for its outbox, and its record stays small', async () => {
  const log = broker();
  let refused = 0;
  log.failAt = () => ++refused < 4;
  const rig = await withAudit(log);
  let largest = 0;
  rig.faults.inject('write', (proceed, { args: [writes] }) => {
    largest = Math.max(largest, ...writes.map(({ value }) => value?.length ?? 0));
    return proceed();
  });
  await rig.silo.grain(Sender, 's').commitEach(20);
  await rig.silo.drain();

  expect(log.entries[0]).toHaveLength(20);
  expect(largest).toBeLessThan(2_100_000);
});

test('a log that is only slow gets its publishes confirmed, though their grains have to make room', async () => {
  const log = broker();
  const createLog = () => {
    const port = log.provider.createLog();
    return { ...port, append: async (...args) => sleep(1100, await port.append(...args)) };
  };
  const rig = await withAudit({ provider: { ...log.provider, createLog } }, { maxActivations: 2 });
  await Promise.all(upTo(3).map((key) => rig.silo.grain(Sender, key).send(true, [key])));
  await rig.silo.drain();

  expect(log.entries[0].length).toBeLessThan(10);
});

test("'latest' leaves out what is in a partition that was added a moment ago", async () => {
  const log = broker({ spansPartitions: true });
  const Listener = keeperOf('listener', Audit, undefined, { implicit: false });
  const rig = await withAudit(log, { grains: [Listener] });
  log.entries.push([]);
  log.write(1, 'audit', 'k', ['before']);
  await rig.silo.grain(Listener, 'k').watch('k', { from: 'latest' });
  log.write(1, 'audit', 'k', ['after']);

  expect(await rig.settled(Listener, 'k')).toEqual(['after']);
});
