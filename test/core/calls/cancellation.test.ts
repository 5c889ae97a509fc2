import { connect as dial } from 'node:net';
import { Grain, withCallOptions } from 'millrace';
import { expect, onTestFinished, test, vi } from 'vitest';
import { freePort } from '../../support/scratch.ts';
import { keys, testCluster } from '../cluster/harness.ts';
import { startBehindProxy, testServer } from '../wire/proxy.ts';
import { aborting, callFrom, coded, errorOf, gate, PLACES, range } from './places.ts';

function workers() {
  const [log, held] = [[], gate()];
  class Worker extends Grain {
    static type = 'worker';
    #count = this.state('count', () => 0);
    async work(name, signal, stubborn = false) {
      log.push(`${name} began`);
      this.#count.set(this.#count.value + 1);
      await (signal === undefined ? held.opened : aborting(signal));
      log.push(`${name} ended`);
      if (!stubborn) signal?.throwIfAborted();
    }
    async *items(signal) {
      yield 1;
      await this.work('items', signal);
    }
    async untilStopping() {
      log.push('waiting');
      await aborting(this.runtime.stopping);
      return 'cut short';
    }
    count(_signal) {
      return this.#count.value;
    }
  }
  class Front extends Grain {
    static type = 'front';
    pass(signal) {
      return this.grain(Worker, 'a').work('passed', signal);
    }
  }
  return { Worker, Front, log, held };
}

test.each(PLACES)('a signal from %s reaches the method, whose turn is undone only if it throws', async (place) => {
  const { Worker, log } = workers();
  const worker = (await callFrom(place, [Worker])).caller.grain(Worker, 'a');
  for (const stubborn of [false, true]) {
    const controller = new AbortController();
    const failure = errorOf(() => worker.work(stubborn, controller.signal, stubborn));
    await expect.poll(() => log).toContain(`${stubborn} began`);
    controller.abort('enough');
    expect(await failure).toMatchObject({ code: 'ABORTED', cause: 'enough' });
    expect(await worker.count()).toBe(stubborn ? 1 : 0);
  }
});

test.each(PLACES)('a signal from %s can be passed on from grain to grain', async (place) => {
  const { Worker, Front, log } = workers();
  const { caller } = await callFrom(place, [Worker], { near: [Front] });
  const controller = new AbortController();
  const failure = errorOf(() => caller.grain(Front, 'a').pass(controller.signal));
  await expect.poll(() => log).toEqual(['passed began']);
  controller.abort();
  expect(await failure).toEqual(coded('ABORTED'));
  await expect.poll(() => log).toContain('passed ended');
});

test.each(PLACES)('a call from %s that is cancelled before it starts never runs', async (place) => {
  const { Worker, log, held } = workers();
  const worker = (await callFrom(place, [Worker])).caller.grain(Worker, 'a');
  const [running, waiting] = [new AbortController(), new AbortController()];
  const first = errorOf(() => worker.work('first', running.signal));
  const second = errorOf(() => withCallOptions(worker, { signal: waiting.signal }).work('second'));
  await expect.poll(() => log).toEqual(['first began']);
  waiting.abort();
  expect(await second).toEqual(coded('ABORTED'));
  await expect(worker.work('third', waiting.signal)).rejects.toEqual(coded('ABORTED'));
  held.open();
  running.abort();
  await first;
  expect([await worker.count(), log]).toEqual([0, ['first began', 'first ended']]);
});

test('one signal can serve many calls at once, with no warning', async () => {
  const { Worker } = workers();
  const { caller } = await callFrom('a client', [Worker]);
  const warnings = vi.spyOn(process, 'emitWarning');
  onTestFinished(() => warnings.mockRestore());
  const { signal } = new AbortController();
  await Promise.all(range(50).map((key) => caller.grain(Worker, key).count(signal)));
  expect(warnings).not.toHaveBeenCalled();
});

/** A caller that reaches the grains' silo through a proxy, which can swallow all that is sent, or hang up. */
async function behindProxy(place, grains) {
  const port = await freePort();
  const link = { silent: false };
  const proxy = await testServer((near) => {
    const far = dial(port, '127.0.0.1').on('error', () => {});
    for (const [from, to] of [
      [near, far],
      [far, near],
    ])
      from.on('data', (chunk) => link.silent || to.write(chunk)).on('close', () => to.destroy());
  });
  const cluster = testCluster((name) => (name === 'a' ? grains : []));
  const host = await cluster.start('a', { cluster: { port, advertise: proxy.address } });
  const caller = place === 'a client' ? await cluster.connect([host]) : await cluster.start('b');
  const hangUp = () => {
    link.silent = false;
    proxy.cut();
  };
  return { caller, link, hangUp };
}

test.each(PLACES.slice(1))('%s is released at once while the network is silent', async (place) => {
  const { Worker, log } = workers();
  const { caller, link, hangUp } = await behindProxy(place, [Worker]);
  const controller = new AbortController();
  const { signal } = controller;
  const [reading, leaving] = ['b', 'c'].map((key) => caller.grain(Worker, key).items(signal)[Symbol.asyncIterator]());
  await Promise.all([reading.next(), leaving.next()]);
  const waits = [caller.grain(Worker, 'a').work('call', signal), reading.next()];
  await expect.poll(() => log).toHaveLength(2);
  link.silent = true;
  waits.push(caller.grain(Worker, 'd').work('lost', signal), leaving.return());
  let outcomes = [];
  void Promise.allSettled(waits).then((settled) => {
    outcomes = settled.map(({ reason }) => reason?.code);
  });
  await new Promise(setImmediate);
  controller.abort();
  await new Promise(setImmediate);
  expect([outcomes, log.length]).toEqual([['ABORTED', 'ABORTED', 'ABORTED', undefined], 2]);

  // The word never arrived, but the end of the connection aborts the methods' signals too.
  hangUp();
  await expect.poll(() => log.slice(2).sort()).toEqual(['call ended', 'items ended']);
});

test('a call with no timeout fails when its connection is lost', async () => {
  const { Worker, log, held } = workers();
  const { caller, hangUp } = await behindProxy('a client', [Worker]);
  const worker = withCallOptions(caller.grain(Worker, 'a'), { timeoutMs: Number.POSITIVE_INFINITY });
  const failure = errorOf(() => worker.work('call'));
  await expect.poll(() => log).toHaveLength(1);
  hangUp();
  expect(await failure).toEqual(coded('SILO_LOST'));
  held.open();
});

test('a grain sees that its silo is stopping, and still answers', async () => {
  const { Worker, log } = workers();
  const { host, caller } = await callFrom('a client', [Worker]);
  const call = caller.grain(Worker, 'a').untilStopping();
  await expect.poll(() => log).toEqual(['waiting']);
  await host.stop();
  expect(await call).toBe('cut short');
});

test("a client's long call does not hold up its later ones when their key moves to another silo", async () => {
  const { Worker, log, held } = workers();
  class Other extends Grain {
    static type = 'other';
    ping() {}
  }
  const cluster = testCluster((name) => (name === 'a' ? [Worker, Other] : [Other]));
  const client = await cluster.connect([await cluster.start('a')]);
  const long = keys.map((key) => client.grain(Worker, key).work(key));
  await expect.poll(() => log).toHaveLength(keys.length);
  const [, proxy] = await startBehindProxy(cluster, 'b');
  await expect.poll(() => proxy.count('survey')).toBeGreaterThan(0);
  for (let rounds = 0; rounds < 3; rounds++) await Promise.all(keys.map((key) => client.grain(Other, key).ping()));
  held.open();
  await Promise.all(long);
  expect(log).toHaveLength(2 * keys.length);
});
