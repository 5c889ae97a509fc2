import { describe, expect, test } from 'vitest';
import { keyOn, startCluster, startLoad } from './support/harness.ts';
import { survivesKill } from './support/kill.ts';
import { Journal, Numbers } from './support/load.ts';
import { range } from './support/rig.ts';
import { useKafkaAndMongo } from './support/servers.ts';

const backend = useKafkaAndMongo();
const counted = (count) => ({ count, next: count, slips: [] });

describe('after kill -9', () => {
  test('grains answer and partitions flow again, with each event counted once', ({ annotate }) =>
    survivesKill(backend(), annotate));

  test.for(['client', 'silo'])("a %s's call in flight fails with SILO_LOST, and is not run again", async (caller) => {
    const rig = await startCluster(backend(), 2);
    const [victim, survivor] = rig.silos;
    const key = await keyOn(victim, 'register');
    const register = (await rig.connect()).grain('register', key);
    const call =
      caller === 'client' ? register.appendAndHang('x') : survivor.ask('call', 'register', key, 'appendAndHang', 'x');
    const failure = call.catch((error) => error);
    await expect.poll(() => victim.notes.some(({ hanging }) => hanging === 'x')).toBe(true);

    await victim.kill();

    expect(await failure).toMatchObject({ code: 'SILO_LOST' });
    await rig.formed();
    await survivor.ask('drain');
    expect(await register.length()).toBe(1);
  });

  test('an outbox that the silo left is sent, with nothing waking its grain', async () => {
    const rig = await startCluster(backend(), 2);
    const [victim, survivor] = rig.silos;
    const key = await keyOn(victim, 'register');
    const journal = [];
    const client = await rig.connect();
    await client.stream(Journal, `register ${key}`).subscribe((entry) => void journal.push(entry));

    await victim.ask('arm', 'die before appending');
    await victim.ask('call', 'register', key, 'append', 'x').catch(() => {});
    expect(await victim.exited).toBe('SIGKILL');

    await expect.poll(() => journal).not.toEqual([]);
    await survivor.ask('drain');
    expect(journal).toEqual([{ position: 0, call: 'x' }]);
  });
});

test('a silo whose event loop stalls for a second is not evicted, and fails no call', async () => {
  const rig = await startCluster(backend());
  const load = await startLoad(rig);

  for (const silo of rig.silos) {
    await silo.ask('stall', 1000);
    await load.flowing();
  }

  expect(await load.finish()).toEqual([]);
  expect(load.failures).toEqual([]);
  expect(rig.silos.flatMap((silo) => silo.logged(/evicted|stands down/))).toEqual([]);
});

test('an owner that is frozen in a handler is replaced, has its stale write refused, and rejoins', async () => {
  const rig = await startCluster(backend());
  const [frozen, other, third] = rig.silos;
  const key = await keyOn(frozen, 'counter');
  const client = await rig.connect();
  const publish = (from) =>
    client.stream(Numbers, key).nextBatch(
      range(5).map((index) => ({ n: from + index, to: 'sum' })),
      { id: `from-${from}` },
    );
  const sequence = () => other.ask('call', 'counter', key, 'sequence');
  await publish(0);
  await other.ask('drain');

  await frozen.ask('arm', 'freeze in a handler');
  await expect.poll(() => publish(5)).toBeDefined();
  await rig.formed([other, third]);
  await expect.poll(() => publish(10)).toBeDefined();
  await expect.poll(sequence).toEqual(counted(15));
  frozen.signal('SIGCONT');

  await expect.poll(() => frozen.notes.filter(({ refused }) => refused?.includes(key))).not.toEqual([]);
  await rig.formed();
  await expect.poll(() => publish(15)).toBeDefined();
  await frozen.ask('drain');
  expect(await sequence()).toEqual(counted(20));
  expect(await other.ask('call', 'tally', 'sum', 'sequences')).toEqual({ [key]: counted(20) });
});
