import { connect, defineStream, Grain } from 'millrace';
import { expect, test } from 'vitest';
import { coded, errorOf, gate, keys, Numbers, placesOf, range, testCluster, twoStages } from '../cluster/harness.ts';
import { startBehindProxy, testProxy } from '../wire/proxy.ts';

const waiter = (wait) => () => [
  class extends Grain {
    static type = 'waiter';
    wait() {
      return wait();
    }
    ping() {
      return 'pong';
    }
  },
];

test('connect waits for a cluster that is still starting', async () => {
  const cluster = testCluster(twoStages);
  const seed = await testProxy();
  const connecting = cluster.connect([seed]);
  await expect.poll(() => seed.connections()).toBeGreaterThan(1);
  seed.target = (await cluster.start('a')).address;
  expect(await (await connecting).grain('first', 'k').where()).toBe('a');
});

test('connect gives up at its timeout or signal, and checks its options', async () => {
  const seeds = [(await testProxy()).address];
  await expect(connect({ seeds, connectTimeoutMs: 50 })).rejects.toEqual(coded('SILO_UNAVAILABLE', '50 ms'));
  await expect(connect({ seeds, signal: AbortSignal.timeout(20) })).rejects.toEqual(coded('ABORTED'));
  for (const bad of [[], ['127.0.0.1'], ['127.0.0.1:70000'], seeds[0]])
    await expect(connect({ seeds: bad })).rejects.toEqual(coded('INVALID_OPTION', 'seeds'));
});

test('one living seed is enough, and each key’s calls then go straight to its own silo', async () => {
  const cluster = testCluster(twoStages);
  const [a, toA] = await startBehindProxy(cluster, 'a');
  const [, toB] = await startBehindProxy(cluster, 'b');
  const client = await cluster.connect([await testProxy(), a]);
  const places = await placesOf(a, 'first');
  let round = 0;
  const crossings = async () => {
    const text = `round ${round++}.`;
    await Promise.all(keys.map((key) => client.grain('first', key).add(text)));
    return [toA.count(text), toB.count(text)];
  };
  await expect.poll(crossings).toEqual([...'ab'].map((name) => places.filter((place) => place === name).length));
});

test('a call whose connection breaks fails as lost and is not sent again, and the next one works', async () => {
  const [entered, released] = [gate(), gate()];
  let runs = 0;
  const cluster = testCluster(waiter(() => entered.open(++runs) ?? released.opened));
  const [a, proxy] = await startBehindProxy(cluster, 'a');
  const grain = (await cluster.connect([a])).grain('waiter', 'k');
  const failure = errorOf(() => grain.wait());
  await entered.opened;
  proxy.cut();
  expect(await failure).toEqual(coded('SILO_LOST', 'may or may not'));
  released.open();
  expect([await grain.ping(), runs]).toEqual(['pong', 1]);
});

test('what is sent while no silo runs waits, and keeps its order', async () => {
  const cluster = testCluster(twoStages);
  const a = await cluster.start('a');
  const seed = await testProxy(a.address);
  const client = await cluster.connect([seed]);
  seed.target = undefined;
  await a.stop();
  const sent = range(50).flatMap((n) => [
    client.stream(Numbers, 'events').next(n),
    client.grain('first', 'calls').add(n),
  ]);
  const b = await cluster.start('b');
  seed.target = b.address;
  await Promise.all(sent);
  await b.drain();
  for (const key of ['events', 'calls']) expect(await client.grain('first', key).seen()).toEqual(range(50));
});

test('a provider that the silos lack is named', async () => {
  const cluster = testCluster(twoStages);
  const client = await cluster.connect([await cluster.start('a')]);
  const stream = client.stream(defineStream('numbers', { provider: 'absent' }), 'k');
  await expect(stream.next(1)).rejects.toEqual(coded('UNKNOWN_PROVIDER', 'absent'));
  await expect(stream.subscribe(() => {})).rejects.toEqual(coded('UNKNOWN_PROVIDER', 'absent'));
});

test('close ends loops, waits for the calls that were sent, and refuses new ones', async () => {
  const [entered, released] = [gate(), gate()];
  const cluster = testCluster(waiter(() => entered.open() ?? released.opened));
  const client = await cluster.connect([await cluster.start('a')]);
  const pull = client.stream(Numbers, 'k').events().next();
  const call = client.grain('waiter', 'k').wait();
  await entered.opened;
  const closed = client.close();
  expect(await pull).toMatchObject({ done: true });
  await expect(client.grain('waiter', 'k').ping()).rejects.toEqual(coded('SILO_STOPPED', 'closed'));
  await expect(client.stream(Numbers, 'k').next(1)).rejects.toEqual(coded('SILO_STOPPED', 'closed'));
  await expect(client.stream(Numbers, 'k').subscribe(() => {})).rejects.toEqual(coded('SILO_STOPPED', 'closed'));
  released.open('finished');
  await closed;
  expect(await call).toBe('finished');
});

test('close does not lose a publish that was not awaited', async () => {
  const cluster = testCluster(twoStages);
  const a = await cluster.start('a');
  const client = await cluster.connect([a]);
  const sent = Promise.all(keys.map((key) => client.stream(Numbers, key).next(1)));
  await client.close();
  expect(await sent).toHaveLength(keys.length);
});
