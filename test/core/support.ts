import { memoryStore, startSilo } from 'millrace';
import { onTestFinished } from 'vitest';
import { gate, interceptWrites } from '../contracts/streams/harness.ts';
import { recordingLogger } from '../support/scratch.ts';

export { coded, gate, range } from '../contracts/streams/harness.ts';

/** A silo on a memory store, which is stopped when the test ends. */
export async function testSilo(grains = [], options = {}) {
  const silo = await startSilo({ grains, store: memoryStore(), logger: recordingLogger(), ...options });
  onTestFinished(() => silo.stop({ timeoutMs: 2000 }));
  return silo;
}

/** A memory store that lists its batches of grain writes, and after `hold()` keeps them waiting until `release()`. */
export function watchedStore() {
  const batches = [];
  let held = gate();
  held.open();
  const store = interceptWrites(memoryStore(), async (writes, write) => {
    const grains = writes.filter(({ key }) => key.startsWith('grain/'));
    if (grains.length > 0) {
      batches.push(grains);
      await held.opened;
    }
    return write();
  });
  const hold = () => {
    held = gate();
  };
  return { store, batches, hold, release: () => held.open() };
}

/** What `action` throws, or rejects with. */
export async function errorOf(action) {
  try {
    await action();
  } catch (error) {
    return error;
  }
  throw new Error('Nothing was thrown.');
}
