import { bufferCount, bufferTime, filter, map, reduce } from 'rxjs';
import { expect, test } from 'vitest';
import { Events, Listener, range } from './harness.ts';

const piping = (operators) =>
  class extends Listener {
    static type = 'piped';
    onActivate() {
      this.runtime.pipe(Events, operators, async (value) => {
        this._keep(value);
        await this.stream(Events, 'out').next(value);
      });
    }
  };

export function pipelines({ start }) {
  const startPiping = async (operators) => {
    const Piped = piping(operators);
    const app = await start({ grains: [Piped] });
    await app.grain('a', Piped).subscribe('k');
    return app;
  };

  test("what a timed operator emits is handled in a turn of the grain's, which can store and publish", async () => {
    const app = await startPiping((items, scheduler) =>
      items.pipe(
        map((n) => 2 * n),
        bufferTime(20, scheduler),
        filter((batch) => batch.length > 0),
      ),
    );
    const out = await app.collect({}, app.stream('out'));
    await app.stream().nextBatch([1, 2, 3]);
    await expect.poll(() => out.items.flat()).toEqual([2, 4, 6]);
    expect((await app.items('a', 'piped')).flat()).toEqual([2, 4, 6]);
  });

  test('what an operator holds back is handed over when the grain is deactivated', async () => {
    const app = await startPiping((items) => items.pipe(bufferCount(3)));
    await app.stream().nextBatch(range(5));
    expect(await app.items('a', 'piped')).toEqual([[0, 1, 2]]);
    await app.restart();
    expect(await app.items('a', 'piped')).toEqual([range(3), range(2, 3)]);
  });

  test('a mark ends the operators, which then start afresh', async () => {
    const app = await startPiping((items) => items.pipe(reduce((sum, n) => sum + n, 0)));
    const stream = app.stream();
    await Promise.all([stream.nextBatch([1, 2]), stream.complete(), stream.next(40), stream.error(new Error('void'))]);
    await Promise.all([stream.next(5), stream.complete()]);
    expect(await app.items('a', 'piped')).toEqual([3, 5]);
  });
}
