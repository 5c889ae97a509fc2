import { defineService, defineStream, Grain, memoryStore } from 'millrace';
import { testCluster } from 'millrace/testing';
import { describe, expect, test } from 'vitest';
import { gate } from '../support/faulty-store.ts';
import { recordingLogger } from '../support/scratch.ts';
import { coded, MINUTE, openCluster } from './support.ts';

const Amounts = defineStream('amounts');
const Totals = defineStream('totals');
const Probe = defineService('probe');
const keys = Array.from({ length: 12 }, (_, n) => `k${n}`);

class Counter extends Grain {
  static type = 'counter';
  static implicit = [Amounts];
  sum = this.state('sum', () => 0);

  onActivate() {
    this.observe(Amounts, (amount) => this.add(amount));
    this.runtime.onReminder(({ missed }) => this.stream(Totals, 'all').next([this.key, this.runtime.now(), missed]));
  }
  onDeactivate(reason) {
    this.runtime.service(Probe).hooks.push(reason);
  }
  add(amount) {
    this.sum.set(this.sum.value + amount);
  }
  total() {
    return this.sum.value;
  }
  remind(options) {
    this.runtime.setReminder('report', options);
  }
  tick(intervalMs) {
    this.runtime.setTimer(() => this.add(1), { intervalMs });
  }
  async addSlowly(amount, other) {
    const probe = this.runtime.service(Probe);
    this.add(amount);
    probe.entered.open();
    await probe.proceed.opened;
    await this.grain(Counter, other).add(amount).finally(probe.left.open);
  }
}

class Ledger extends Grain {
  static type = 'ledger';
  static implicit = [Totals];
  lines = this.state('lines', () => []);
  onActivate() {
    this.observe(Totals, (line) => this.lines.update((lines) => void lines.push(line)));
  }
  all() {
    return this.lines.value;
  }
}

async function start(options = {}) {
  const probe = { hooks: [], entered: gate(), proceed: gate(), left: gate() };
  const cluster = await openCluster({ grains: [Counter, Ledger], services: { probe }, ...options });
  const counters = keys.map((key) => cluster.grain(Counter, key));
  const totals = () => Promise.all(counters.map((counter) => counter.total()));
  const publish = (amount) => Promise.all(keys.map((key) => cluster.stream(Amounts, key).next(amount)));
  return { cluster, probe, counters, totals, publish, ledger: cluster.grain(Ledger, 'all') };
}

describe('the virtual clock', () => {
  test('runs the reminders of all silos in order, and waits for what they publish', async () => {
    const { cluster, counters, ledger } = await start({ silos: 3 });
    await Promise.all(counters.map((counter, n) => counter.remind({ delayMs: (12 - n) * MINUTE })));
    expect(new Set(counters.map((counter) => cluster.siloOf(counter))).size).toBeGreaterThan(1);
    await cluster.advance(12 * MINUTE - 1);
    const lines = keys.map((key, n) => [key, (12 - n) * MINUTE, 0]).reverse();
    expect(await ledger.all()).toEqual(lines.slice(0, -1));
    await cluster.advance(1);
    expect([await ledger.all(), cluster.now()]).toEqual([lines, 12 * MINUTE]);
  });

  test('goes on while no silo runs, so that a reminder misses ticks', async () => {
    const { cluster, counters, ledger } = await start({ silos: 1 });
    await counters[0].remind({ intervalMs: MINUTE });
    await cluster.kill(cluster.silos[0]);
    await expect(ledger.all()).rejects.toEqual(coded('SILO_UNAVAILABLE', 'no silo'));
    await cluster.advance(3 * MINUTE);
    await cluster.start();
    await cluster.drain();
    expect(await ledger.all()).toEqual([['k0', 3 * MINUTE, 2]]);
  });
});

describe('a kill', () => {
  test('runs no hook, and a turn that it interrupts stores nothing and calls nobody', async () => {
    const { cluster, probe, counters, totals } = await start();
    await Promise.all(counters.map((counter) => counter.add(1)));
    const [survivor, victim] = cluster.silos;
    const [safe, doomed] = [survivor, victim].map((silo) =>
      counters.findIndex((each) => cluster.siloOf(each) === silo),
    );
    const outcome = counters[doomed].addSlowly(10, keys[safe]).catch((error) => error);
    await probe.entered.opened;
    await cluster.kill(victim);
    probe.proceed.open();
    await Promise.all([probe.left.opened, victim.stopped]);
    expect(await outcome).toEqual(coded('SILO_LOST'));
    expect([await totals(), probe.hooks, cluster.silos]).toEqual([keys.map(() => 1), [], [survivor]]);
  });

  test('is noticed in one round, with no wait for silence', async () => {
    const { cluster } = await start();
    const [survivor, victim] = cluster.silos;
    const heartbeats = cluster.inject({ silo: survivor, on: 'write', heartbeats: true, effect: 'hang' });
    await heartbeats.hit;
    await cluster.kill(victim);
    // Silence takes eight rounds of a heartbeat write each, and an eviction takes three writes.
    const writes = cluster.inject({ silo: survivor, on: 'write', heartbeats: true, effect: 'hang', times: 1 });
    heartbeats.lift();
    let count = 0;
    for (let held = writes; (await survivor.status()).silos.length > 1; count++) {
      await held.hit;
      const next = cluster.inject({ silo: survivor, on: 'write', heartbeats: true, effect: 'hang', times: 1 });
      held.lift();
      held = next;
    }
    expect(count).toBeLessThan(7);
  });

  test('loses a write that was on its way', async () => {
    const { cluster, counters } = await start({ silos: 1 });
    const fault = cluster.inject({ on: 'write', grain: Counter, effect: 'hang' });
    const adding = counters[0].add(5).catch((error) => error);
    await fault.hit;
    await cluster.restart(cluster.silos[0]);
    fault.lift();
    expect([await adding, await counters[0].total()]).toEqual([coded('SILO_STOPPED'), 0]);
  });

  test('ends timers, and leaves reminders to the survivor', async () => {
    const { cluster, counters, ledger } = await start();
    await counters[0].remind({ delayMs: MINUTE });
    await counters[0].tick(1000);
    await cluster.advance(2000);
    await cluster.kill(cluster.siloOf(counters[0]));
    await cluster.advance(MINUTE);
    expect([await counters[0].total(), await ledger.all()]).toEqual([2, [['k0', MINUTE, 0]]]);
  });

  test('of each silo in turn, with events in flight, counts every event once', async () => {
    const { cluster, totals, publish } = await start();
    for (const silo of cluster.silos) {
      await publish(1);
      await cluster.restart(silo);
    }
    await publish(1);
    await cluster.drain();
    const client = await cluster.connect();
    expect([await totals(), await client.grain(Counter, 'k0').total()]).toEqual([keys.map(() => 3), 3]);
  });

  test('differs from a stop, and a restart keeps the options of its silo', async () => {
    const { cluster, probe, counters } = await start({ silos: 1 });
    const second = await cluster.start({ labels: { zone: 'b' } });
    await Promise.all(counters.map((counter) => counter.add(1)));
    await second.stop();
    expect(probe.hooks).not.toEqual([]);
    const { silos } = await (await cluster.restart(second)).status();
    expect(silos.map(({ labels }) => labels)).toEqual([{}, { zone: 'b' }]);
  });
});

describe('a fault', () => {
  test.each([
    ['fail', 0],
    ['fail-after', 5],
  ])('%s rejects one call, and leaves %i', async (effect, total) => {
    const { cluster, counters } = await start();
    const fault = cluster.inject({ on: 'write', grain: Counter, effect, times: 1 });
    await expect(counters[0].add(5)).rejects.toEqual(coded('STORE_UNAVAILABLE', 'injected'));
    await counters[0].add(1);
    expect([await counters[0].total(), fault.hits]).toEqual([total + 1, 1]);
  });

  test.each([
    ['read', 'fail'],
    ['write', 'fail-after'],
    ['write', 'hang'],
    ['read-log', 'fail'],
  ])('on %s (%s) holds events up until it is lifted, and each counts once', async (on, effect) => {
    const { cluster, totals, publish } = await start({ silos: 1 });
    const fault = cluster.inject({ on, effect });
    await publish(2);
    await fault.hit;
    await expect(cluster.drain({ signal: AbortSignal.timeout(20) })).rejects.toEqual(coded('ABORTED'));
    fault.lift();
    await cluster.drain();
    expect(await totals()).toEqual(keys.map(() => 2));
  });

  test("on append delays a grain's publish, which arrives once", async () => {
    const { cluster, counters, ledger } = await start({ silos: 1 });
    const fault = cluster.inject({ on: 'append', effect: 'fail-after', times: 2 });
    await counters[0].remind({ delayMs: 1 });
    await cluster.advance(1);
    expect([await ledger.all(), fault.hits]).toEqual([[['k0', 1, 0]], 2]);
  });

  test('spares other silos and other grain types, and reaches a named store', async () => {
    class Cold extends Counter {
      static type = 'cold';
      static implicit = [];
      static options = { store: 'cold' };
    }
    const { cluster, counters, totals } = await start({ grains: [Counter, Cold], stores: { cold: memoryStore() } });
    await totals();
    const [first, second] = cluster.silos;
    const on = (silo) => counters.find((counter) => cluster.siloOf(counter) === silo);
    cluster.inject({ silo: second, on: ['write', 'scan'] });
    cluster.inject({ grain: 'cold' });
    await on(first).add(1);
    await expect(on(second).add(1)).rejects.toEqual(coded('STORE_UNAVAILABLE'));
    await expect(cluster.grain(Cold, 'a').total()).rejects.toEqual(coded('STORE_UNAVAILABLE'));
  });
});

test('a cluster that is stopped, even under a fault or after a kill, logs no complaint of its own', async () => {
  const logger = recordingLogger();
  const { cluster, totals } = await start({ logger, silos: 3 });
  await totals();
  await cluster.kill(cluster.silos[0]);
  cluster.inject({ effect: 'hang' });
  await cluster.stop();
  expect(logger.lines.filter(({ level }) => level !== 'info')).toEqual([]);
  await expect(cluster.start()).rejects.toEqual(coded('SILO_STOPPED'));
});

test('names what is wrong with its arguments', async () => {
  await expect(testCluster({ silo: 2 })).rejects.toEqual(coded('INVALID_OPTION', '"silos"'));
  await expect(testCluster({ grains: [class extends Grain {}] })).rejects.toEqual(coded('INVALID_GRAIN'));
  const cluster = await openCluster({ silos: 0 });
  await expect(cluster.kill(undefined)).rejects.toEqual(coded('INVALID_ARGUMENT', 'silo'));
  expect(() => cluster.inject({ on: 'delete' })).toThrow(coded('INVALID_OPTION', "'append'"));
});
