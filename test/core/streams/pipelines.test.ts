import { defineStream, Grain } from 'millrace';
import { bufferTime, last, map, mergeMap } from 'rxjs';
import { expect, test } from 'vitest';
import { recordingLogger } from '../../support/scratch.ts';
import { testSilo } from '../support.ts';

const Events = defineStream('events');

async function piping(operators, check = (_value) => {}) {
  const [reasons, logger] = [[], recordingLogger()];
  class Piped extends Grain {
    static type = 'piped';
    static implicit = [Events];
    #kept = this.state('kept', () => []);
    onActivate() {
      this.runtime.pipe(Events, operators, (value) => {
        this.#kept.update((kept) => kept.push(value));
        check(value);
      });
    }
    onDeactivate(reason) {
      reasons.push(reason);
    }
    kept() {
      return this.#kept.value;
    }
  }
  const silo = await testSilo([Piped], { logger, retry: { attempts: 2, delayMs: 1 } });
  const kept = () => silo.drain().then(() => silo.grain(Piped, 'k').kept());
  return { silo, stream: silo.stream(Events, 'k'), kept, reasons, logger };
}

test('when the handler throws, the event is retried, and each of its outputs counts once', async () => {
  let failures = 1;
  const { stream, kept } = await piping(
    (items) => items.pipe(mergeMap((n) => [`${n}a`, `${n}b`])),
    (value) => {
      if (value === '1a' && failures-- > 0) throw new Error('once');
    },
  );
  await stream.nextBatch([0, 1, 2]);
  expect(await kept()).toEqual(['0a', '0b', '1a', '1b', '2a', '2b']);
});

test("an operator's throw makes a dead letter, and the events after it flow", async () => {
  const { silo, stream, kept } = await piping((items) => items.pipe(map((text) => JSON.parse(text))));
  await stream.nextBatch(['1', '{', '3']);
  expect(await kept()).toEqual([1, 3]);
  expect(await silo.deadLetters.list()).toMatchObject([{ item: '{', attempts: 2, error: { name: 'SyntaxError' } }]);
});

test('a throw on what a timer emitted is undone and logged, and not retried', async () => {
  const { silo, stream, kept, logger } = await piping(
    (items, scheduler) => items.pipe(bufferTime(5, scheduler)),
    (batch) => {
      if (batch.length > 0) throw new Error('no room');
    },
  );
  await stream.next(1);
  await expect.poll(() => logger.lines).toMatchObject([{ level: 'error', fields: { error: 'no room' } }]);
  expect((await kept()).flat()).toEqual([]);
  expect(await silo.deadLetters.list()).toEqual([]);
});

test('onDeactivate runs even if an operator fails as it is completed', async () => {
  const { silo, kept, reasons, logger } = await piping((items) => items.pipe(last()));
  await kept();
  await silo.stop();
  expect(reasons).toEqual(['shutdown']);
  expect(logger.lines).toMatchObject([{ fields: { error: 'no elements in sequence' } }]);
});
