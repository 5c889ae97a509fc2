import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { Grain, storeStreams } from 'millrace';
import { describe, expect, test } from 'vitest';
import { touchesGrain } from '../support/faulty-store.ts';
import { scratchDir } from '../support/scratch.ts';
import { Counter, Numbers, Relayed, startRig, stores, upTo } from './support.ts';

function awkwardKeys() {
  const long = 'x'.repeat(1024);
  const shapes = [
    ...['a/b', 'a%2fb', 'a%2Fb', 'a b', 'a#b', 'a:b', 'a\0b', 'a%00b', 'a\nb', '["a","b"]', '__proto__'],
    ...['Key', 'key', '\u00e9', 'e\u0301', '\u{1f600}', '\ufffd'],
  ].map((text) => (n) => `${text}${n || ''}`);
  shapes.push(
    (n) => `${long}${n}`,
    (n) => `${long}${n}\0`,
    (n) => `${n}${long}`,
  );
  return upTo(50).flatMap((n) => shapes.map((shape) => shape(n)));
}

describe.each(stores)('on the %s store', (_, newStore) => {
  test('an event arrives by itself after its grain was collected and the buffers have turned over', async () => {
    const collected = new Set();
    class Sleeper extends Counter {
      static type = 'sleeper';
      override onDeactivate(reason) {
        if (reason === 'idle') collected.add(this.key);
      }
    }
    const providers = { default: storeStreams({ partitions: 1 }) };
    const rig = await startRig(newStore(), { grains: [Sleeper], providers, idleMs: 20, bufferSize: 8 });
    await rig.silo.stream(Numbers, 'quiet').next('first');
    for (let round = 0; round < 20 || !collected.has('quiet'); round++) {
      await rig.silo.stream(Numbers, round % 7).nextBatch(upTo(10));
      await rig.silo.drain();
    }
    await expect.poll(async () => (await rig.silo.status()).activations).toBe(0);
    collected.clear();

    // Neither drain nor a call may give the event a push: the grain has to wake, and be collected again, by itself.
    await rig.silo.stream(Numbers, 'quiet').next('second');
    await expect.poll(() => collected.has('quiet')).toBe(true);
    expect(await rig.silo.grain(Sleeper, 'quiet').seen()).toEqual(['first', 'second']);
  });

  test("a thousand awkward keys on one partition never see each other's events or state", async () => {
    const keys = awkwardKeys();
    expect(new Set(keys).size).toBe(1000);
    const rig = await startRig(newStore(), { grains: [Counter] });
    const publish = (id) => Promise.all(keys.map((key, n) => rig.silo.stream(Numbers, key).next(n, { id })));
    await publish('first');
    await rig.silo.drain();
    await rig.restart();
    await publish('second');
    await rig.silo.drain();

    expect(await Promise.all(keys.map((key) => rig.silo.grain(Counter, key).seen()))).toEqual(
      keys.map((_, n) => [n, n]),
    );
    for (const n of upTo(20)) expect(await rig.history(Numbers, keys[n])).toEqual([n, n]);
  });

  test('100,000 grains publish to one whose record stays small, and a type added later gets it all', async () => {
    const SENDERS = 100_000;
    class Sender extends Grain {
      static type = 'sender';
      send() {
        return this.stream(Relayed, 'all').next(Number(this.key));
      }
    }
    class Total extends Grain {
      static type = 'total';
      static implicit = [Relayed];
      #total = this.state('total', () => ({ count: 0, sum: 0 }));
      override onActivate() {
        this.observe(Relayed, (n) =>
          this.#total.update((total) => {
            total.count++;
            total.sum += n;
          }),
        );
      }
      seen() {
        return this.#total.value;
      }
    }
    class Newcomer extends Total {
      static type = 'newcomer';
    }
    const rig = await startRig(newStore(), { grains: [Sender, Total], maxActivations: 10_000 });
    const sizes = [];
    const measure = (proceed, { args: [writes] }) => {
      sizes.push(writes.find(({ key }) => key.startsWith('grain/total/')).value.length);
      return proceed();
    };
    rig.faults.inject('write', measure, { when: touchesGrain('total') });
    for (let from = 0; from < SENDERS; from += 5000)
      await Promise.all(upTo(5000).map((n) => rig.silo.grain(Sender, from + n).send()));

    const expected = { count: SENDERS, sum: (SENDERS * (SENDERS - 1)) / 2 };
    expect(await rig.settled(Total, 'all')).toEqual(expected);
    expect(sizes.length).toBeGreaterThan(0);
    expect(Math.max(...sizes)).toBeLessThan(200);
    await rig.restart({ grains: [Sender, Total, Newcomer] });
    expect(await rig.settled(Newcomer, 'all')).toEqual(expected);
    expect(await rig.settled(Total, 'all')).toEqual(expected);
  });
});

test('a 128 MB heap gets through a backlog of two million events with slow handlers', async ({ signal }) => {
  const program = fileURLToPath(new URL('./programs/backlog.mjs', import.meta.url));
  // Node 24's young generation would outgrow so small an old one, and make every collection a full one.
  const args = ['--max-old-space-size=128', '--max-semi-space-size=16', program, scratchDir()];
  const { stdout } = await promisify(execFile)(process.execPath, args, { signal });

  expect(JSON.parse(stdout)).toEqual({ backlog: 2_000_000, inOrder: 2_000_000, letters: 0 });
});
