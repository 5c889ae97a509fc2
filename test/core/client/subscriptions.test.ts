import { match, storeStreams } from 'millrace';
import { describe, expect, test } from 'vitest';
import { coded, errorOf, gate, Numbers, range, Signals, testCluster } from '../cluster/harness.ts';
import { startBehindProxy } from '../wire/proxy.ts';

const READERS = {
  'a handler': (stream, options, keep) => stream.subscribe(keep, options),
  'an Observable': (stream, options, keep) => stream.observable(options).subscribe(keep),
  'a loop': (stream, options, keep) =>
    void (async () => {
      for await (const { item } of stream.events(options)) await keep(item);
    })(),
};

async function clientBehindProxy() {
  const cluster = testCluster(() => []);
  const [silo, proxy] = await startBehindProxy(cluster, 'a');
  return { cluster, silo, proxy, client: await cluster.connect([silo]) };
}

describe.each(Object.entries(READERS))('%s', (_, read) => {
  test.each([undefined, 'audit'])('named %s resumes with no gap or repeat after cuts and a new silo', async (name) => {
    const { cluster, silo, proxy, client } = await clientBehindProxy();
    const heard = [];
    const keep = (number) => {
      heard.push(number);
      if (number === 10 || number === 398) proxy.cut();
    };
    await silo.stream(Numbers, 'k').nextBatch(range(400));
    await read(client.stream(Numbers, 'k'), { name, from: 'earliest', filter: match({ $mod: [2, 0] }) }, keep);
    await expect.poll(() => heard.at(-1)).toBe(398);
    const [next, toNext] = await startBehindProxy(cluster, 'b');
    // The seed is about to go, so the client must have heard of the other silo.
    await expect.poll(() => toNext.count('"client"')).toBeGreaterThan(0);
    await Promise.all([silo.stop(), next.stream(Numbers, 'k').nextBatch([400, 401, 402])]);
    await next.stream(Numbers, 'k').next(404);
    await expect.poll(() => heard.at(-1)).toBe(404);
    expect(heard).toEqual(range(203).map((half) => 2 * half));
    expect(await next.deadLetters.list()).toEqual([]);
  });
});

test('one that began at the latest and has had no event misses none while it is cut off', async () => {
  const { silo, proxy, client } = await clientBehindProxy();
  const heard = [];
  await silo.stream(Numbers, 'k').next('before');
  await client.stream(Numbers, 'k').subscribe((item) => heard.push(item));
  const { target } = proxy;
  Object.assign(proxy, { target: undefined }).cut();
  await silo.stream(Numbers, 'k').next('meanwhile');
  proxy.target = target;
  await expect.poll(() => heard).toEqual(['meanwhile']);
});

test('a handler that is running when its connection breaks is neither overlapped nor repeated', async () => {
  const { silo, proxy, client } = await clientBehindProxy();
  const [released, steps] = [gate(), []];
  await client.stream(Numbers, 'k').subscribe(async (number) => {
    steps.push(`begin ${number}`);
    await released.opened;
    steps.push(`end ${number}`);
  });
  await silo.stream(Numbers, 'k').nextBatch(['first', 'second']);
  await expect.poll(() => steps).toHaveLength(1);
  proxy.cut();
  await expect.poll(() => proxy.count('second')).toBe(2);
  released.open();
  await silo.drain();
  expect(steps).toEqual(['begin first', 'end first', 'begin second', 'end second']);
});

test('a named one goes on in another client from the last event that its handler finished', async () => {
  const { cluster, silo, client } = await clientBehindProxy();
  const [entered, heard] = [gate(), []];
  await silo.stream(Numbers, 'k').nextBatch(range(6));
  const options = { name: 'audit', from: 'earliest' };
  await client.stream(Numbers, 'k').subscribe((number) => number === 3 && (entered.open() ?? gate().opened), options);
  await entered.opened;
  const other = await cluster.connect([silo]);
  const takeOver = () => other.stream(Numbers, 'k').subscribe((number) => heard.push(number), options);
  await expect(takeOver()).rejects.toEqual(coded('SUBSCRIPTION_CONFLICT', 'audit'));
  await client.close();
  await takeOver();
  await silo.drain();
  expect(heard).toEqual([3, 4, 5]);
});

test('a handler that throws gets the silos’ number of attempts, and its letter can be replayed to it', async () => {
  const { silo, client } = await clientBehindProxy();
  const calls = [];
  await client.stream(Numbers, 'k').subscribe((number, { attempt }) => {
    calls.push(`${number}.${attempt}`);
    if (number === 1 && attempt <= 2) throw new Error('not yet');
  });
  await silo.stream(Numbers, 'k').nextBatch(range(3));
  await silo.drain();
  const letters = await silo.deadLetters.list();
  expect(letters).toMatchObject([{ item: 1, attempts: 2, error: { message: 'not yet' } }]);
  await silo.deadLetters.replay(letters[0].id);
  expect(calls).toEqual(['0.1', '1.1', '1.2', '2.1', '1.3']);
});

test('a loop whose cluster comes back with another log fails, instead of skipping that log’s first events', async () => {
  const { silo, proxy, client } = await clientBehindProxy();
  await silo.stream(Numbers, 'k').nextBatch(range(3));
  const events = client.stream(Numbers, 'k').events({ last: 1 });
  expect((await events.next()).value.item).toBe(2);
  const fresh = await testCluster(() => []).start('fresh');
  await fresh.stream(Numbers, 'k').nextBatch(range(5));
  Object.assign(proxy, { target: fresh.address }).cut();
  await expect(events.next()).rejects.toEqual(coded('LOG_REPLACED'));
});

test('a loop that retention overtakes while it is cut off fails, and says so', async () => {
  const providers = { default: storeStreams({ retention: { maxAgeMs: 20 } }) };
  const cluster = testCluster(() => [], { providers });
  const [silo, proxy] = await startBehindProxy(cluster, 'a');
  const stream = (await cluster.connect([silo])).stream(Numbers, 'k');
  const failure = errorOf(() => stream.events({ filter: match({ $ne: 'opening' }) }).next());
  await stream.next('opening');
  Object.assign(proxy, { target: undefined }).cut();
  await silo.stream(Numbers, 'k').next('lost');
  const partitions = async () => (await silo.status()).providers.default.partitions;
  await expect.poll(async () => (await partitions()).every(({ start, end }) => start === end)).toBe(true);
  // A silo that has read the event would still have it in its buffer.
  await silo.stop();
  proxy.target = (await cluster.start('b')).address;
  expect(await failure).toEqual(coded('EVENTS_LOST'));
});

test('a simple stream’s subscription is made again after a cut', async () => {
  const { silo, proxy, client } = await clientBehindProxy();
  const heard = [];
  await client.stream(Signals, 'k').subscribe((signal) => heard.push(signal));
  proxy.cut();
  await expect
    .poll(() =>
      silo
        .stream(Signals, 'k')
        .next('again')
        .then(() => heard.length),
    )
    .toBeGreaterThan(0);
});

test.each(['is cut off', 'closes'])('a client that %s in its handler does not fail a simple producer', async (how) => {
  const { silo, proxy, client } = await clientBehindProxy();
  const entered = gate();
  await client.stream(Signals, 'k').subscribe(() => entered.open() ?? gate().opened);
  const published = silo.stream(Signals, 'k').next('signal');
  await entered.opened;
  if (how === 'closes') void client.close();
  else proxy.cut();
  await expect(published).resolves.toEqual(expect.any(String));
});

test('a history that is larger than a message arrives whole, and such a simple batch is refused', async () => {
  const cluster = testCluster(() => []);
  const silo = await cluster.start('a');
  const client = await cluster.connect([silo]);
  const batch = Array(17).fill(Buffer.alloc(2 ** 20));
  let count = 0;
  await silo.stream(Numbers, 'k').nextBatch(batch);
  await client.stream(Numbers, 'k').subscribe(() => count++, { from: 'earliest' });
  await expect.poll(() => count).toBe(17);
  await client.stream(Signals, 'k').subscribe(() => count++);
  await expect(silo.stream(Signals, 'k').nextBatch(batch)).rejects.toEqual(coded('TOO_LARGE'));
});
