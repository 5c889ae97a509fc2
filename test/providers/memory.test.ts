import { expect, test } from 'vitest';
import { memoryStore } from '../../providers/memory/memory-store.ts';
import { SortedSet } from '../../providers/memory/sorted-set.ts';
import { sharedContract, storeLogContract } from '../contracts/log.ts';
import { storeContract } from '../contracts/store.ts';

function setup() {
  const store = memoryStore();
  return () => store;
}

storeContract('memoryStore', setup);
storeLogContract('memoryStore', setup);
sharedContract('memoryStore', setup);

test('refuses a shared silo of another service while it is open', async () => {
  const store = memoryStore();
  await store.open({ serviceId: 'one', shared: true, logger: console });
  await expect(store.open({ serviceId: 'two', shared: true, logger: console })).rejects.toThrow('ALREADY_RUNNING');
});

test('among 200,000 keys, a change and a seek each take a few comparisons', () => {
  let comparisons = 0;
  const set = new SortedSet((left, right) => {
    comparisons++;
    return left - right;
  });
  for (let n = 0; n < 200_000; n++) set.add((n * 7919) % 200_000);
  for (let n = 100_000; n < 102_000; n++) set.delete(n);
  comparisons = 0;
  set.add(101_000);
  const [first, second, third] = set.from(99_999);
  expect([first, second, third]).toEqual([99_999, 101_000, 102_000]);
  expect(comparisons).toBeLessThan(50);
});
