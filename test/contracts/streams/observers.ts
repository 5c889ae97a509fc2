import { setImmediate as yieldNow } from 'node:timers/promises';
import { match } from 'millrace';
import { expect, test } from 'vitest';
import { Events, Listener, range } from './harness.ts';

export function observers({ start, durable }) {
  test('marks follow the events before them, pass every filter, and leave the stream usable', async () => {
    const app = await start();
    await app.grain('early').subscribe('k');
    await app.grain('filtered').subscribe('k', { filter: match({ never: true }) });
    const stream = app.stream();
    await Promise.all([stream.nextBatch(range(3)), stream.complete(), stream.complete()]);
    await app.grain('late').subscribe('k');
    await Promise.all([stream.error(new Error('broke')), stream.next(3)]);

    expect(await app.items('early')).toEqual([0, 1, 2, 'complete', 'complete', 'error: broke', 3]);
    expect(await app.items('filtered')).toEqual(['complete', 'complete', 'error: broke']);
    expect(await app.items('late')).toEqual(['error: broke', 3]);
  });

  test("a grain's marks reach outside code, the error with its name, fields and cause, each handler awaited", async () => {
    class Producer extends Listener {
      static type = 'producer';
      async run() {
        const stream = this.stream(Events, 'k');
        await stream.nextBatch([0, 1]);
        await stream.error(Object.assign(new RangeError('too hot', { cause: new Error('fan') }), { celsius: 93 }));
        await stream.complete();
        await stream.next(2);
      }
    }
    const app = await start({ grains: [Producer] });
    const steps = [];
    let heard = new Error();
    const slowly = async (name) => {
      steps.push(name);
      await yieldNow();
      steps.push('done');
    };
    const error = (given) => {
      heard = given;
      return slowly('error');
    };
    await app.stream().subscribe({ next: slowly, error, complete: () => slowly('complete') });
    const plain = await app.collect();
    await app.grain('a', Producer).run();
    await app.silo.drain();

    expect(steps).toEqual([0, 1, 'error', 'complete', 2].flatMap((name) => [name, 'done']));
    expect(heard).toBeInstanceOf(RangeError);
    expect(heard).toMatchObject({ message: 'too hot', celsius: 93, cause: { message: 'fan' } });
    expect(plain.items).toEqual([0, 1, 2]);
  });

  test('nextBatch takes the waiting items together, and never across a mark', async () => {
    class Batcher extends Listener {
      static type = 'batcher';
      static implicit = [Events];
      onActivate() {
        this.observe(Events, {
          next: () => this._keep('next is not used'),
          nextBatch: (items, events) => this._keep(items.map((item, index) => [item, events[index].token])),
          complete: () => this._keep('complete'),
        });
      }
    }
    const app = await start({ grains: [Batcher] });
    const stream = app.stream();
    const [tokens, , token] = await Promise.all([stream.nextBatch(range(50)), stream.complete(), stream.next(50)]);
    const calls = await app.items('k', Batcher);

    expect(calls.slice(0, -2).flat()).toEqual(tokens.map((each, n) => [n, each]));
    expect(calls.slice(-2)).toEqual(['complete', [[50, token]]]);
    expect(calls.length).toBeLessThan(10);
  });

  test('a named observer serves its own subscription, and the unnamed one the rest', async () => {
    class Sorter extends Listener {
      static type = 'sorter';
      onActivate() {
        this.observe(Events, (item) => this._keep(`urgent ${item}`), { name: 'urgent' });
        this.observe(Events, (item, { subscription }) => this._keep(`rest ${subscription} ${item}`));
      }
    }
    const app = await start({ grains: [Sorter] });
    for (const name of ['urgent', 'x', 'y']) await app.grain('a', Sorter).subscribe('k', { name });
    await app.stream().next(1);
    expect((await app.items('a', Sorter)).sort()).toEqual(['rest x 1', 'rest y 1', 'urgent 1']);
  });

  test("a handler's throw is undone and reported, is not heard by its own error, and stops nothing", async () => {
    const attempts = [];
    class Fragile extends Listener {
      static type = 'fragile';
      static implicit = [Events];
      onActivate() {
        this.observe(Events, {
          next: (item, { attempt }) => {
            this._keep(item);
            if (item !== 1) return;
            attempts.push(attempt);
            throw new Error('cannot take 1');
          },
          error: () => this._keep('error'),
        });
      }
    }
    const app = await start({ grains: [Fragile] });
    expect(await app.failuresOf(app.stream().nextBatch(range(3)))).toEqual(['cannot take 1']);
    expect(await app.items('k', Fragile)).toEqual([0, 2]);
    expect(attempts).toEqual(durable ? [1, 2] : [1]);
  });

  test('so is the throw of a handler outside a grain', async () => {
    const app = await start();
    const heard = [];
    await app.stream().subscribe({
      next: async (item) => (item === 1 ? Promise.reject(new Error('cannot take 1')) : heard.push(item)),
      error: () => heard.push('error'),
    });
    expect(await app.failuresOf(app.stream().nextBatch(range(3)))).toEqual(['cannot take 1']);
    expect(heard).toEqual([0, 2]);
  });
}
