import { beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { memoryStore } from '../../../providers/memory/memory-store.ts';
import { entry, readAll, textOf } from '../../contracts/log.ts';
import { recordingLogger, scratchDir } from '../../support/scratch.ts';
import { openStore } from './support.ts';

const [MINUTE, HOUR, YEAR] = [60_000, 3_600_000, 365 * 86_400_000];

async function openMemory() {
  const store = memoryStore();
  await store.open({ serviceId: 'default', logger: recordingLogger() });
  return store;
}

beforeEach(() => {
  vi.useFakeTimers({ toFake: ['Date', 'setInterval', 'clearInterval'] });
  return () => void vi.useRealTimers();
});

const leap = (ms) => vi.setSystemTime(Date.now() + ms);

describe.for([
  ['the embedded log', () => openStore(scratchDir())],
  ['the memory log', openMemory],
])('%s', ([, open]) => {
  async function start() {
    const store = await open();
    const log = store.log('events', { partitions: 1, retention: { maxAgeMs: HOUR, maxBytes: Infinity } });
    await log.open();
    onTestFinished(() => log.close());
    let version = 0;
    return {
      log,
      add: (text) => log.append(0, [entry('k', text)]),
      held: async () => (await readAll(log, 0)).map(textOf),
      restart: () => log.close().then(() => log.open()),
      /** A write that is queued after a tick's trimming is done no sooner than it. */
      async pass(ms) {
        vi.advanceTimersByTime(ms);
        await store.write([{ key: 'k', version: version++, fence: 0, value: Buffer.of(1) }]);
      },
    };
  }

  test.for([YEAR, -YEAR])('stamps and finds events rightly after a clock that was %d ms out', async (skew) => {
    const { log, add, pass, restart } = await start();
    const began = Date.now();
    await add('first');
    await pass(1000);
    await add('second');
    leap(skew);
    for (const text of ['a', 'b', 'c']) await add(text);
    leap(-skew);
    await restart();
    for (const text of ['early', 'late']) await pass(1000).then(() => add(text));
    expect((await readAll(log, 0)).slice(-2).map(({ timestamp }) => timestamp - began)).toEqual([2000, 3000]);
    const offsets = await Promise.all([0, 500, 2500, 3500].map((ms) => log.offsetAt(0, began + ms)));
    expect(offsets).toEqual([0, 1, 6, 7]);
  });

  test.for([YEAR, -YEAR])('drops nothing early, and all in time, after a clock that was %d ms out', async (skew) => {
    const { add, held, pass } = await start();
    await add('before');
    leap(skew);
    await add('during');
    await pass(5 * MINUTE);
    leap(-skew);
    await add('after');
    await pass(50 * MINUTE);
    expect(await held()).toEqual(['before', 'during', 'after']);
    await pass(15 * MINUTE);
    expect(await held()).toEqual([]);
  });

  test.for([YEAR, -YEAR])('keeps for its time a lone event that was stamped %d ms out', async (skew) => {
    const { add, held, pass } = await start();
    leap(skew);
    await add('during');
    leap(-skew);
    await pass(55 * MINUTE);
    expect(await held()).toEqual(['during']);
    await pass(65 * MINUTE);
    expect(await held()).toEqual([]);
  });

  test('outlasts a start under a clock that is a year ahead', async () => {
    const { add, held, pass, restart } = await start();
    await add('before');
    leap(YEAR);
    await restart();
    await pass(5 * MINUTE);
    expect(await held()).toEqual(['before']);
  });

  test('goes by a clock that has leapt and stays there', async () => {
    const { add, held, pass } = await start();
    leap(YEAR);
    await add('old');
    await pass(65 * MINUTE);
    expect(await held()).toEqual([]);
  });
});
