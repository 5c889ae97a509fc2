import { describe, expect, test } from 'vitest';
import { keyOn, startCluster, startLoad } from './support/harness.ts';
import { useKafkaAndMongo } from './support/servers.ts';

const backend = useKafkaAndMongo();

describe.for(['reset', 'black hole'])('with a link that is cut by a %s', (how) => {
  test('a silo that has lost its store stands down before another takes over, and nothing counts twice', async () => {
    const rig = await startCluster(backend());
    const [lonely, ...others] = rig.silos;
    const load = await startLoad(rig);
    const key = await keyOn(lonely, 'register');
    await lonely.ask('call', 'register', key, 'append', 'before');

    lonely.links.store.cut(how);
    await rig.formed(others);
    expect(await others[0].ask('call', 'register', key, 'append', 'after')).toBe(1);
    // The grain is still in its memory, and a read needs no store, so only standing down keeps it from saying 1.
    const read = lonely.ask('call', 'register', key, 'length').catch(({ code }) => code);
    await load.flowing();
    lonely.links.store.heal();

    expect([2, 'SILO_UNAVAILABLE']).toContain(await read);
    await rig.formed();
    await load.flowing();
    expect(await load.finish()).toEqual([]);
  });

  test('a silo that its peers cannot reach stands down until they can, and nothing counts twice', async () => {
    const rig = await startCluster(backend());
    const [lonely, ...others] = rig.silos;
    const load = await startLoad(rig);

    lonely.links.peers.cut(how);
    await rig.formed(others);
    await load.flowing();
    lonely.links.peers.heal();

    await rig.formed();
    await load.flowing();
    expect(await load.finish()).toEqual([]);
    expect(others.flatMap((silo) => silo.logged(/stands down/))).toEqual([]);
  });
});

test('a client gives up on an evicted silo that is one of its seeds, although that still answers pings', async () => {
  const rig = await startCluster(backend(), 2);
  const [lonely] = rig.silos;
  const register = (await rig.connect()).grain('register', await keyOn(lonely, 'register'));
  const failure = register.appendAndHang('x').catch((error) => error);
  await expect.poll(() => lonely.notes.some(({ hanging }) => hanging === 'x')).toBe(true);

  lonely.links.store.cut('black hole');

  expect(await failure).toMatchObject({ code: 'SILO_LOST' });
  // If the first call went through the other silo, the client may not have heard of the eviction yet.
  expect(await register.length().catch((error) => (error.code === 'SILO_LOST' ? register.length() : error))).toBe(1);
});

test('a write that lands after its silo was replaced is either not acknowledged, or seen by the next read', async () => {
  const rig = await startCluster(backend(), 2);
  const [lonely, other] = rig.silos;
  const key = await keyOn(lonely, 'note');
  const read = () => other.ask('call', 'note', key, 'read');

  lonely.links.store.cut('black hole');
  const writing = lonely.ask('call', 'note', key, 'write', 'late').then(
    () => 'acknowledged',
    ({ code }) => code,
  );
  await rig.formed([other]);
  expect(await read()).toBe('blank');
  lonely.links.store.heal();
  const outcome = await writing;

  expect([outcome, await read()]).not.toEqual(['acknowledged', 'blank']);
});
