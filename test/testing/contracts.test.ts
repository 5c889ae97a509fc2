// The providers' own tests show that the cases pass. These show that they fail.
import { memoryStore } from 'millrace';
import { logCases, storeCases, storeLogCases } from 'millrace/testing';
import { expect, test } from 'vitest';
import { coded } from './support.ts';

/** The setup of a memory store with some methods replaced. */
const flawed = (flaw) => () => {
  const store = memoryStore();
  return () => ({ ...store, ...flaw(store) });
};

const named = (cases, part) => cases.find(({ name }) => name.includes(part));

const writing = (change) => (store) => ({ write: (writes) => store.write(writes.map(change)) });

test.each([
  ['lower fence', writing((write) => ({ ...write, fence: 0 }))],
  ['what is due', writing((write) => ({ ...write, due: undefined }))],
  ['odd keys', writing((write) => ({ ...write, key: write.key.normalize() }))],
  ['values whole', writing((write) => ({ ...write, value: write.value?.subarray(0, 2 ** 20) }))],
  ['exactly one', (store) => ({ write: async (writes) => (await store.write(writes)).map(() => true) })],
  ['a page at a time', (store) => ({ scan: (prefix, { limit }) => store.scan(prefix, { limit }) })],
  ['services apart', (store) => ({ open: (context) => store.open({ ...context, serviceId: 'one' }) })],
])('the case on "%s" fails a store that gets it wrong', async (part, flaw) => {
  await expect(named(storeCases(flawed(flaw)), part).run()).rejects.toMatchObject({ name: 'AssertionError' });
});

test.each(['types', 'context', 'id', 'floor', 'foreign', 'fault'])('a log that loses %s fails', async (field) => {
  const forgetful = (store) => ({
    log(...args) {
      const log = store.log(...args);
      const append = log.append.bind(log);
      const without = (entry) => ({ ...entry, [field]: undefined });
      return Object.assign(log, { append: (partition, entries) => append(partition, entries.map(without)) });
    },
  });
  await expect(named(storeLogCases(flawed(forgetful)), 'every field').run()).rejects.toMatchObject({
    name: 'AssertionError',
  });
});

test('a case that fails closes its store, then cleans up, and reports the first error', async () => {
  const steps = [];
  const [first] = storeCases(({ defer }) => {
    defer(() => steps.push('cleaned up'));
    defer(() => Promise.reject(new Error('a later error')));
    return () => ({
      ...memoryStore(),
      write: () => Promise.reject(new Error('the disk is full')),
      close: async () => steps.push('closed'),
    });
  });
  await expect(first.run()).rejects.toThrow('the disk is full');
  expect(steps).toEqual(['closed', 'cleaned up']);
});

test('names what is wrong with a setup or with traits', () => {
  expect(() => storeCases(memoryStore())).toThrow(coded('INVALID_OPTION', 'setup'));
  expect(() => logCases(() => {}, { deduplicate: true })).toThrow(coded('INVALID_OPTION', '"deduplicates"'));
});
