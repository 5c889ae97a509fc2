// Runs the exported Store cases under vitest, and adds a property test that needs fast-check.
//
//   storeContract('mongoStore', async () => () => mongoStore({ url, database }));
//
// `setup` runs inside each test, so it may use `onTestFinished`. A store that has a log also runs `storeLogContract`.
import fc from 'fast-check';
import { storeCases } from 'millrace/testing';
import { describe, expect, onTestFinished, test } from 'vitest';
import { newContext as silentContext } from '../../testing/contracts/case.ts';
import { byBytes, keysOf, plainRecord, startStore } from '../../testing/contracts/store-fixture.ts';
import { recordingLogger } from '../support/scratch.ts';

export const newContext = () => ({ ...silentContext(), logger: recordingLogger() });

export function storeContract(name, setup) {
  describe(`${name} as a Store`, () => {
    for (const each of storeCases(setup)) test(each.name, each.run);

    test('agrees with a simple model over random writes, scans and due pages', async () => {
      const { store } = await startStore(setup, { defer: onTestFinished });
      const model = new Map();
      const key = fc.string({ unit: fc.constantFrom('a', 'B', '\uffff', '😀'), minLength: 1, maxLength: 2 });
      const [shard, at, limit] = [fc.nat(1), fc.nat(4), fc.integer({ min: 1, max: 6 })];
      const write = fc.record({
        key,
        versionError: fc.constantFrom(0, 0, 0, 0, 1, -1),
        fenceStep: fc.constantFrom(0, 0, 1, -1),
        value: fc.option(fc.uint8Array({ maxLength: 8 }), { nil: undefined }),
        due: fc.option(fc.record({ shard, at }), { nil: undefined }),
      });
      const step = fc.record({
        writes: fc.uniqueArray(write, { selector: (each) => each.key, maxLength: 6 }),
        prefix: fc.constantFrom('', 'a', '\uffff', '😀'),
        after: fc.option(key, { nil: undefined }),
        shard,
        at,
        limit,
      });
      for (const { writes, prefix, after, ...query } of fc.sample(step, { seed: 20_260_301, numRuns: 150 })) {
        const batch = writes.map(({ versionError, fenceStep, ...rest }) => ({
          ...rest,
          version: Math.max(0, (model.get(rest.key)?.version ?? 0) + versionError),
          fence: Math.max(0, (model.get(rest.key)?.fence ?? 0) + fenceStep),
        }));
        const applied = batch.map((each) => {
          const { version = 0, fence = 0 } = model.get(each.key) ?? {};
          if (each.version !== version || each.fence < fence) return false;
          if (each.value === undefined) model.delete(each.key);
          else model.set(each.key, plainRecord({ ...each, version: version + 1 }));
          return true;
        });
        expect(await store.write(batch)).toEqual(applied);
        expect((await store.read(keysOf(batch))).map(plainRecord)).toEqual(batch.map((each) => model.get(each.key)));

        const all = [...model.values()].sort((left, right) => byBytes(left.key, right.key));
        const scanned = all.filter((each) => each.key.startsWith(prefix) && byBytes(each.key, after ?? '') > 0);
        expect((await store.scan(prefix, { after, limit: query.limit })).map(plainRecord)).toEqual(
          scanned.slice(0, query.limit),
        );

        const due = all.filter((each) => each.due?.shard === query.shard && each.due.at <= query.at);
        due.sort((left, right) => left.due.at - right.due.at);
        const first = await store.due(query.shard, query.at, { limit: query.limit });
        const rest = await store.due(query.shard, query.at, { after: first.at(-1), limit: 100 });
        expect([first.map(plainRecord), rest.map(plainRecord)]).toEqual([
          due.slice(0, query.limit),
          due.slice(query.limit),
        ]);
      }
    });
  });
}
