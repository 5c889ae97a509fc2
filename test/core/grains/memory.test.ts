import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { Grain } from 'millrace';
import { expect, test } from 'vitest';
import { testSilo } from '../support.ts';

setFlagsFromString('--expose-gc');
const collectGarbage = runInNewContext('gc');

function bufferBytes() {
  collectGarbage();
  return process.memoryUsage().arrayBuffers;
}

test('a quiet grain does not keep alive the buffer that it shared with the traffic around its last turn', async () => {
  class Note extends Grain {
    static type = 'note';
    static options = { idleMs: Number.POSITIVE_INFINITY };
    #text = this.state('text', () => '');
    write(text) {
      this.#text.set(text);
    }
    spoil() {
      this.#text.set('spoilt');
      throw new Error('Undo that.');
    }
    read() {
      return this.#text.value;
    }
  }
  // The type with the shortest idle time sets how often all are swept.
  class Brief extends Grain {
    static type = 'brief';
  }
  const silo = await testSilo([Note, Brief], { idleMs: 40 });
  const count = 400;
  const before = bufferBytes();

  for (let index = 0; index < count; index++) {
    const traffic = Array.from({ length: 6 }, () => silo.grain(Note, 'busy').write('x'.repeat(3000)));
    await Promise.all([silo.grain(Note, index).write(`note ${index}`), ...traffic]);
  }

  await expect.poll(() => (bufferBytes() - before) / count, { timeout: 10_000 }).toBeLessThan(2000);
  expect((await silo.status()).activations).toBe(count + 1);
  await expect(silo.grain(Note, 7).spoil()).rejects.toThrow('Undo that.');
  expect(await silo.grain(Note, 7).read()).toBe('note 7');
});
