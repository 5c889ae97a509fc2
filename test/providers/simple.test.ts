import { defineStream, Grain, simpleStreams } from 'millrace';
import { expect, test } from 'vitest';
import { coded, gate, testSilo } from '../core/support.ts';

const Live = defineStream('live', { provider: 'live' });

/** A grain and an outside handler that both hear `live/k`, and finish only once they are released. */
async function slowSubscribers(provider, options = {}) {
  const [began, finished, released] = [[], [], gate()];
  const handler = (who) => async (item) => {
    began.push(who);
    await released.opened;
    finished.push(`${who} ${item}`);
  };
  class Slow extends Grain {
    static type = 'slow';
    static implicit = [Live];
    onActivate() {
      this.observe(Live, handler('grain'));
    }
  }
  const silo = await testSilo([Slow], { providers: { live: provider }, ...options });
  const stream = silo.stream(Live, 'k');
  await stream.subscribe(handler('outside'));
  return { silo, stream, began, finished, release: released.open };
}

test('a producer waits for all its subscribers, who run side by side', async () => {
  const { stream, began, finished, release } = await slowSubscribers(simpleStreams());
  const finishedWhenResolved = stream.next(1).then(() => finished.toSorted());
  await expect.poll(() => began).toHaveLength(2);
  release();
  expect(await finishedWhenResolved).toEqual(['grain 1', 'outside 1']);
});

test('a fire-and-forget producer does not wait, and drain does', async () => {
  const { silo, stream, finished, release } = await slowSubscribers(simpleStreams({ fireAndForget: true }));
  await stream.next(1);
  await stream.next(2);
  const finishedWhenDrained = silo.drain().then(() => finished.toSorted());
  expect(finished).toEqual([]);
  release();
  expect(await finishedWhenDrained).toEqual(['grain 1', 'grain 2', 'outside 1', 'outside 2']);
});

test('what waits for a stuck subscriber is bounded by maxMailbox', async () => {
  const { stream, began, finished, release } = await slowSubscribers(simpleStreams(), { maxMailbox: 2 });
  const accepted = [stream.next(1)];
  await expect.poll(() => began).toHaveLength(2);
  accepted.push(stream.next(2), stream.next(3).catch(Boolean));
  await expect(stream.next(4)).rejects.toEqual(coded('OVERLOADED', 'maxMailbox'));
  release();
  await Promise.all(accepted);
  expect(finished.filter((line) => line.endsWith('4'))).toEqual([]);
});

test('a producer is not held for ever by an outside handler that publishes to its own stream', async () => {
  const silo = await testSilo([], { providers: { live: simpleStreams() }, callTimeoutMs: 100 });
  const stream = silo.stream(Live, 'k');
  await stream.subscribe((item) => (item === 'ping' ? stream.next('pong') : undefined));
  const failures = [];
  stream.next('ping').catch((error) => failures.push(error));
  await expect.poll(() => failures, { timeout: 10_000 }).toEqual([coded('TIMEOUT', 'live')]);
});

test('a namespace on a simple provider and on a durable one are different streams', async () => {
  const silo = await testSilo([], { providers: { live: simpleStreams() } });
  const heard = [];
  for (const definition of [Live, defineStream('live')]) {
    await silo.stream(definition, 'k').subscribe((item) => heard.push([definition.provider, item]));
  }
  await silo.stream(Live, 'k').next(1);
  await silo.stream(defineStream('live'), 'k').next(2);
  await silo.drain();
  expect(heard).toEqual([
    ['live', 1],
    ['default', 2],
  ]);
});
