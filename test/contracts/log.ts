// Runs the exported Log cases under vitest, and adds a property test that needs fast-check.
//
//   logContract('kafkaStreams', async ({ partitions }) => ({ create, trim, recreate }), { keepsFaults: false });
//   storeLogContract('mongoStore', async () => () => mongoStore({ url, database }));
//
// `setup` runs inside each test, so it may use `onTestFinished`. Only the property test uses the optional
// `trim(partition, before)`, which removes every entry before that offset, as a broker's retention would.
import fc from 'fast-check';
import { logCases, sharedStoreCases, storeLogCases } from 'millrace/testing';
import { describe, expect, onTestFinished, test } from 'vitest';
import { outOfRange, plainEntry, readAll, startLog } from '../../testing/contracts/log-fixture.ts';
import { logSetupOf } from '../../testing/contracts/store-log.ts';

export { entry, readAll, textOf } from '../../testing/contracts/log-fixture.ts';
export { keepAll } from '../../testing/contracts/store-log.ts';

export function logContract(name, setup, traits = {}) {
  describe(`${name} as a Log`, () => {
    for (const each of logCases(setup, traits)) test(each.name, each.run);
    modelTest(setup, traits);
  });
}

export function storeLogContract(name, setup, traits = {}) {
  describe(`the log of ${name}`, () => {
    for (const each of storeLogCases(setup, traits)) test(each.name, each.run);
    modelTest(logSetupOf(setup), traits);
  });
}

export function sharedContract(name, setup) {
  describe(`${name} shared by a cluster`, () => {
    for (const each of sharedStoreCases(setup)) test(each.name, each.run);
  });
}

function modelTest(setup, { deduplicates = false }) {
  test('agrees with a simple model over random appends, reads, trims and reopenings', async () => {
    const { log: first, reopen, trim } = await startLog(setup, { defer: onTestFinished }, 2);
    let log = first;
    const model = [[], []];
    const optional = (arbitrary) => fc.option(arbitrary, { nil: undefined, freq: 2 });
    const stream = fc.record({ namespace: fc.constantFrom('n', 'ns'), key: fc.constantFrom('a', 'A', 'sa', '\0😀') });
    const fields = fc.record({
      kind: fc.constantFrom('item', 'error'),
      payload: fc.uint8Array({ maxLength: 200 }),
      types: optional(fc.constant('[1]')),
      context: optional(fc.constant('{"a":1}')),
      id: optional(fc.nat(60).map(String)),
      floor: optional(fc.maxSafeNat()),
    });
    const step = fc.record({
      partition: fc.nat(1),
      entries: fc.array(fc.tuple(stream, fields), { minLength: 1, maxLength: 160, size: 'max' }),
      stream: optional(stream),
      pick: fc.nat(),
    });
    for (const [n, { partition, pick, ...each }] of fc.sample(step, { seed: 20_260_302, numRuns: 40 }).entries()) {
      const held = model[partition];
      const entries = each.entries.map(([id, rest]) => ({ ...id, ...rest }));
      const offsets = await log.append(partition, entries);
      expect(offsets).toHaveLength(entries.length);
      for (const [index, added] of entries.entries()) {
        const same = (old) => old.id === added.id && old.key === added.key && old.namespace === added.namespace;
        const original = deduplicates && added.id !== undefined && held.find(same);
        if (original) expect(offsets[index]).toBe(original.offset);
        else held.push({ ...plainEntry(added), offset: offsets[index] });
      }
      if (n % 20 === 10) log = (await reopen()).log;
      const position = pick % held.length;
      const from = held[position].offset;
      const wanted = (old) => !each.stream || (old.key === each.stream.key && old.namespace === each.stream.namespace);
      const read = await readAll(log, partition, { from, stream: each.stream });
      expect(read.map((got) => ({ ...plainEntry(got), offset: got.offset }))).toEqual(
        held.slice(position).filter(wanted),
      );
      if (trim && n % 15 === 14 && position > 0) {
        await trim(partition, from);
        const [gone] = held.splice(0, position);
        await expect.poll(async () => (await log.bounds(partition)).start).toBe(from);
        await expect(log.read(partition, { from: gone.offset })).rejects.toMatchObject(outOfRange);
        expect(await log.offsetAt(partition, 0)).toBe(from);
      }
    }
  });
}
