// The examples of the docs are run as they stand, under node:test. Each program also has to end by itself.
import { storeCases } from 'millrace/testing';
import { expect, test } from 'vitest';
import { examplesOf, runUnderNodeTest } from './pages.ts';

test('the tests in docs/testing.md pass', async () => {
  expect(await runUnderNodeTest(examplesOf('testing.md').join('\n'))).toEqual({ passed: 2, problems: '' });
});

test('the store in docs/providers.md passes its cases, and serves a silo', async () => {
  const [store, cases] = examplesOf('providers.md');
  const inSilo = `
    import assert from 'node:assert/strict';
    import { Grain, startSilo } from 'millrace';
    class Counter extends Grain {
      static type = 'counter';
      count = this.state('count', () => 0);
      add() {
        this.count.set(this.count.value + 1);
        return this.count.value;
      }
    }
    test('a state outlives its silo', async () => {
      const database = new Map();
      for (const expected of [1, 2]) {
        const silo = await startSilo({ grains: [Counter], store: mapStore(database) });
        assert.equal(await silo.grain(Counter, 1).add().finally(() => silo.stop()), expected);
      }
    });`;
  const passed = storeCases(() => {}).length + 1;
  expect(await runUnderNodeTest([store, cases, inSilo].join('\n'))).toEqual({ passed, problems: '' });
});

test('the durable job in docs/workers.md outlives its silo and its pool', async () => {
  const check = `
    import assert from 'node:assert/strict';
    import { test } from 'node:test';
    import { testCluster, testGrain } from 'millrace/testing';
    import { derive } from './jobs.js';
    const input = { secret: 's', salt: 't' };
    const openPool = (t) => {
      const workers = workerPool({ module: new URL('./jobs.js', import.meta.url) });
      t.after(() => workers.close());
      return workers;
    };
    test('a call awaits a job', async (t) => {
      const vault = await testGrain(Vault, 1, { services: { workers: openPool(t) } });
      t.after(() => vault.stop());
      assert.equal(await vault.ref.derive(input), derive(input));
    });
    test('a job is started again, and its outcome stored', async (t) => {
      const [lost, fresh] = [openPool(t), openPool(t)];
      const cluster = await testCluster({ grains: [Derivation], silos: 1, services: { workers: lost } });
      t.after(() => cluster.stop());
      const [good, bad] = [cluster.grain(Derivation, 'good'), cluster.grain(Derivation, 'bad')];
      await Promise.all([good.begin(input), bad.begin({})]);
      await cluster.advance(0);
      assert.notEqual(lost.status('derivation/good'), undefined);
      await Promise.all([cluster.kill(cluster.silos[0]), lost.close()]);
      await cluster.start({ services: { workers: fresh } });
      await cluster.advance(1000);
      await Promise.allSettled([fresh.result('derivation/good'), fresh.result('derivation/bad')]);
      await cluster.advance(1000);
      assert.deepEqual(await good.outcome(), { result: derive(input) });
      assert.match((await bad.outcome()).error, /password/);
    });`;
  const files = { 'jobs.js': examplesOf('workers.md', 'js')[0] };
  // The first example starts a silo of its own, in the project's folder.
  const program = [...examplesOf('workers.md'), check].join('\n');
  expect(await runUnderNodeTest(program, files)).toEqual({ passed: 2, problems: '' });
});
