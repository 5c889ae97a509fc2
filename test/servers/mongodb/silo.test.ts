import { defineStream, Grain, startSilo } from 'millrace';
import { mongoStore } from 'millrace/mongodb';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { recordingLogger } from '../../support/scratch.ts';
import { customerSilo, Orders, persist, upTo } from '../support/counting.ts';
import { privateMongoServer, privateMongoSet, uniqueDatabase, withMongo } from '../support/mongodb.ts';

let server = null;

beforeAll(async () => {
  server = await privateMongoServer();
});
afterAll(() => server?.stop());

test('large events and batches are delivered whole, or refused with the limit', async () => {
  const lengths = [];
  const store = mongoStore({ url: server.url, database: uniqueDatabase() });
  const { silo } = await customerSilo({ store });
  const stream = silo.stream(defineStream('blobs'), 'k');
  await stream.subscribe((text) => void lengths.push(text.length));
  const sizes = [40_000, 70_000, 4 * 2 ** 20, ...Array(7).fill(3e6)];
  await stream.nextBatch(sizes.map((size) => 'x'.repeat(size)));
  await expect(stream.next('x'.repeat(5e6))).rejects.toThrow(/TOO_LARGE.*4,?259,?840/);
  await expect.poll(() => lengths).toEqual(sizes);
});

test('grains outlive their silo, keep a second silo out, and can be found by type and key', async () => {
  const database = uniqueDatabase();
  const options = () => ({ serviceId: 'shop', store: mongoStore({ url: server.url, database }) });
  const first = await customerSilo(options());
  for (const key of ['ada', 'eu/42']) await first.silo.stream(Orders, key).next({ n: 1 });
  await first.silo.drain();
  await expect(customerSilo(options())).rejects.toMatchObject({ code: 'ALREADY_RUNNING' });
  await first.silo.stop();
  expect(await (await customerSilo(options())).numbers('eu/42')).toEqual([1]);

  const found = await withMongo(server.url, (client) =>
    client
      .db(database)
      .collection('records.shop')
      .distinct('_id', { _id: /^grain\/customer\//, version: { $gt: 0 } }),
  );
  expect(found).toEqual(['grain/customer/ada', 'grain/customer/eu%2f42']);
});

/** Keeps events flowing through two grains during `harm`, and then checks that each counted once and in order. */
async function underLoad(url, harm) {
  const Copies = defineStream('copies');
  const relay = (type, from, to) =>
    class extends Grain {
      static type = type;
      static implicit = [from];
      #tally = this.state('tally', () => ({ count: 0, misplaced: 0 }));

      onActivate() {
        this.observe(from, async ({ n }) => {
          this.#tally.update((tally) => {
            if (n !== tally.count++) tally.misplaced++;
          });
          if (to) await this.stream(to, this.key).next({ n });
        });
      }

      async tally() {
        return this.#tally.value;
      }
    };
  const grains = [relay('first', Orders, Copies), relay('second', Copies, undefined)];
  const logger = recordingLogger();
  const said = (pattern) => logger.lines.filter((line) => pattern.test(line.message)).length;
  const store = mongoStore({ url, database: uniqueDatabase(), timeoutMs: 2000 });
  const silo = await startSilo({ grains, store, logger });
  onTestFinished(() => silo.stop());

  const sent = upTo(16).map(() => 0);
  let done = false;
  const producers = upTo(sent.length).map(async (key) => {
    for (; !done; sent[key] += 5) {
      const batch = upTo(5).map((n) => ({ n: sent[key] + n }));
      await persist(() => silo.stream(Orders, key).nextBatch(batch, { id: `${sent[key]}` }));
    }
  });
  const progress = async () => {
    const target = sent[0] + 50;
    await expect.poll(async () => (await silo.grain(grains[1], 0).tally()).count).toBeGreaterThan(target);
  };

  await progress();
  await harm({ progress, said });
  done = true;
  await Promise.all(producers);
  await silo.drain();

  for (const grain of grains) {
    const tallies = await Promise.all(sent.map((_, key) => silo.grain(grain, key).tally()));
    expect(tallies).toEqual(sent.map((count) => ({ count, misplaced: 0 })));
  }
  expect(await silo.deadLetters.list()).toEqual([]);
}

test('every event counts once and in order when mongod is killed twice under load', () =>
  underLoad(server.url, async ({ progress, said }) => {
    // The first outage is over before any call gives up, and the second is not.
    await server.kill();
    await server.start();
    await progress();
    const warnings = said(/is failing/);
    await server.kill();
    await expect.poll(() => said(/is failing/)).toBeGreaterThan(warnings);
    await server.start();
    await progress();
    await expect.poll(() => said(/works again/)).toBeGreaterThan(0);
  }));

describe('a replica set of three', () => {
  let set = null;

  beforeAll(async () => {
    set = await privateMongoSet();
  });
  afterAll(() => set?.stop());

  test('takes over a publish and a call that went to a frozen primary, long before their timeout', async () => {
    const store = mongoStore({ url: set.url, database: uniqueDatabase(), timeoutMs: 120_000 });
    const { silo, numbers } = await customerSilo({ store });
    const first = await set.primary();
    await first.freeze();
    await Promise.all([silo.stream(Orders, 'ada').next({ n: 1 }), numbers('bob')]);
    await expect.poll(() => numbers('ada')).toEqual([1]);
    first.thaw();
    // Until the thawed member has stepped down, it would claim to be the primary.
    const hello = () => withMongo(first.url, (client) => client.db('admin').command({ hello: 1 }));
    await expect.poll(hello).toMatchObject({ secondary: true });
  });

  test('counts every event once and in order when its primary freezes, and the next is killed', () =>
    underLoad(set.url, async ({ progress }) => {
      const first = await set.primary();
      await first.freeze();
      await progress();
      first.thaw();
      await progress();
      await (await set.primary()).kill();
      await progress();
    }));
});
