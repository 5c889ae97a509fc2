import { defineService, defineStream, Grain } from 'millrace';
import { expect, test } from 'vitest';
import { assemblyOf } from '../../../core/silo/silo.ts';
import { openCluster } from '../../testing/support.ts';
import { latch, openPool } from './support.ts';

const Workers = defineService('workers');
const Numbers = defineStream('numbers');
const range = (length) => Array.from({ length }, (_, n) => n);

class Squarer extends Grain {
  static type = 'squarer';
  static implicit = [Numbers];
  ids = this.state('ids', () => []);

  onActivate() {
    this.observe(Numbers, (n) => {
      const id = this.runtime.service(Workers).start('square', n);
      this.ids.update((ids) => void ids.push(id));
    });
  }
  statuses() {
    return this.ids.value.map((id) => this.runtime.service(Workers).status(id));
  }
  keep(count) {
    for (const id of this.ids.value.slice(count)) this.runtime.service(Workers).cancel(id);
    this.ids.set(this.ids.value.slice(0, count));
  }
  results() {
    return Promise.all(this.ids.value.map((id) => this.runtime.service(Workers).result(id)));
  }
}

test('with its thread busy and 10,000 jobs queued, calls, streams and leases go on', async () => {
  const [workers, { path, release }] = [openPool(), latch()];
  const cluster = await openCluster({ grains: [Squarer], services: { workers } });
  const tables = () => cluster.silos.map((silo) => assemblyOf(silo).foundation.membership.table.version);
  await cluster.drain();
  const [version] = tables();
  const squarers = range(20).map((key) => cluster.grain(Squarer, key));

  const blocker = workers.start('spinUntil', path);
  await Promise.all(range(20).map((key) => cluster.stream(Numbers, key).nextBatch(range(500))));
  await cluster.drain();
  // Nine heartbeats of each silo take about as long as the silence that would evict it.
  await Promise.all(
    cluster.silos.map(async (silo) => {
      for (let beats = 0; beats < 9; beats++) {
        const beat = cluster.inject({ silo, on: 'write', heartbeats: true, effect: 'hang', times: 1 });
        await beat.hit;
        beat.lift();
      }
    }),
  );
  const statuses = (await Promise.all(squarers.map((squarer) => squarer.statuses()))).flat();
  expect([workers.status(blocker), statuses]).toEqual(['running', Array(10_000).fill('queued')]);

  // Each job is a round trip between threads, and on a busy machine 10,000 of those take long.
  await Promise.all(squarers.map((squarer) => squarer.keep(25)));
  release();
  const squares = range(25).map((n) => n * n);
  expect(await Promise.all(squarers.map((squarer) => squarer.results()))).toEqual(squarers.map(() => squares));
  expect(tables()).toEqual([version, version]);
});

test('a full queue holds events back, and makes no dead letter', async () => {
  const [workers, { path, release }] = [openPool({ maxQueue: 2 }), latch()];
  const cluster = await openCluster({ grains: [Squarer], services: { workers }, silos: 1, retry: { attempts: 1 } });
  const squarer = cluster.grain(Squarer, 'a');
  workers.start('spinUntil', path);
  for (const n of [1, 2]) await cluster.stream(Numbers, 'a').next(n);
  await cluster.drain();
  await cluster.stream(Numbers, 'a').next(3);
  await expect(cluster.drain({ signal: AbortSignal.timeout(100) })).rejects.toMatchObject({ code: 'ABORTED' });
  release();
  await cluster.drain();
  expect([await squarer.results(), await cluster.silos[0].deadLetters.list()]).toEqual([[1, 4, 9], []]);
});
