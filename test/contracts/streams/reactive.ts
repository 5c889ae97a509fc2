import { defineStream, match } from 'millrace';
import { firstValueFrom, from, isObservable, Observable, take, toArray } from 'rxjs';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { coded, range } from './harness.ts';

const all = (observable) => firstValueFrom(observable.pipe(toArray()));

async function itemsOf(events, count = Number.POSITIVE_INFINITY) {
  const items = [];
  for await (const { item } of events) if (items.push(item) === count) break;
  return items;
}

export function reactive({ start, durable }) {
  test('an Observable and an iterator miss nothing that is published after them, and end at a mark', async () => {
    const app = await start();
    const [good, bad] = [app.stream('good'), app.stream('bad')];
    const options = { filter: match({ $ne: 1 }) };
    expect(isObservable(good.observable())).toBe(true);
    const outcomes = Promise.allSettled(
      [good, bad].flatMap((stream) => [all(stream.observable(options)), itemsOf(stream.events(options))]),
    );
    await Promise.all([good.nextBatch(range(3)), good.complete(), good.next(3), bad.error(new Error('broke'))]);
    const [completed, failed] = [{ value: [0, 2] }, { reason: { message: 'broke' } }];
    expect(await outcomes).toMatchObject([completed, completed, failed, failed]);
  });

  test('nor do they miss what a grain is asked to publish right after', async () => {
    const app = await start();
    await app.grain('a').heard();
    const heard = Promise.all([all(app.stream().observable()), itemsOf(app.stream().events())]);
    await app.grain('a').publish('k', 'first');
    await app.silo.drain();
    await app.stream().complete();
    expect(await heard).toEqual([['first'], ['first']]);
  });

  test('tearing down an Observable, or leaving a loop, ends its subscription', async () => {
    let asked = 0;
    const app = await start({ filters: { counting: { shouldDeliver: () => ++asked > 0 } } });
    const [stream, options] = [app.stream(), { filter: { name: 'counting' } }];
    const heard = Promise.all([all(stream.observable(options).pipe(take(2))), itemsOf(stream.events(options), 2)]);
    await stream.nextBatch(range(5));
    expect(await heard).toEqual([range(2), range(2)]);
    await app.silo.drain();

    asked = 0;
    const { items } = await app.collect();
    await stream.next(5);
    await app.silo.drain();
    expect([asked, items]).toEqual([0, [5]]);
  });

  test('an abort ends them with an error, and a stop without one', async () => {
    const app = await start();
    const controller = new AbortController();
    const open = (options) => [all(app.stream().observable(options)), itemsOf(app.stream().events(options))];
    const aborted = Promise.allSettled(open({ signal: controller.signal }));
    const stopped = Promise.all(open({}));
    await app.stream().next(0);
    await app.silo.drain();
    controller.abort();
    expect(await aborted).toMatchObject(Array(2).fill({ reason: coded('ABORTED') }));
    await app.silo.stop();
    expect(await stopped).toEqual([[0], [0]]);
  });

  test('publishFrom publishes an Observable, an async iterable and an array, in order and with no mark', async () => {
    const app = await start();
    const items = [];
    await app.stream().subscribe({ next: (item) => items.push(item), complete: () => items.push('complete') });
    async function* generate() {
      yield* range(1100, 3);
    }
    const counts = [];
    for (const source of [from(range(3)), generate(), [1103]]) counts.push(await app.stream().publishFrom(source));
    expect(counts).toEqual([3, 1100, 1]);
    await app.silo.drain();
    expect(items).toEqual(range(1104));
  });

  test('publishFrom stops at the first failure or abort, and lets go of its source', async () => {
    const app = await start();
    const { items } = await app.collect();
    const stream = app.stream('k', defineStream('events', { schema: z.number() }));
    const released = [];
    function* iterable() {
      try {
        yield* [1, 'bad', 'after', 2];
      } finally {
        released.push('iterable');
      }
    }
    async function* broken() {
      yield 3;
      throw new Error('source broke');
    }
    const endless = new Observable((subscriber) => {
      subscriber.next(4);
      return () => released.push('observable');
    });
    await expect(stream.publishFrom(iterable())).rejects.toEqual(coded('INVALID_EVENT'));
    await expect(stream.publishFrom(broken())).rejects.toThrow('source broke');
    const controller = new AbortController();
    const publishing = stream.publishFrom(endless, { signal: controller.signal });
    controller.abort();
    await expect(publishing).rejects.toEqual(coded('ABORTED'));
    await expect(stream.publishFrom(from([5, 'bad', 6]))).rejects.toEqual(coded('INVALID_EVENT'));
    await app.silo.drain();

    expect(released).toEqual(['iterable', 'observable']);
    expect(items).toEqual([1, 3, 4, 5]);
  });

  if (!durable) return;

  test('a loop that pauses stops the reading of a long history, and then gets all of it', async () => {
    let read = 0;
    const app = await start({ bufferSize: 64, filters: { counting: { shouldDeliver: () => ++read > 0 } } });
    const tokens = await app.stream().nextBatch(range(2000));
    await app.stream().complete();
    await app.silo.drain();
    const events = app.stream().events({ from: 'earliest', filter: { name: 'counting' } });
    expect((await events.next()).value).toMatchObject({ item: 0, token: tokens[0], stream: { key: 'k' } });
    await app.grain('unhindered').subscribe('k', { from: 'earliest', filter: match({ $gt: 1998 }) });
    expect(await app.items('unhindered')).toEqual([1999, 'complete']);
    expect(read).toBeLessThan(500);
    expect(await itemsOf(events)).toEqual(range(1999, 1));
  });

  test('a named Observable resumes after its last item, and a named loop with the one that it left on', async () => {
    const app = await start();
    await app.stream().nextBatch(range(6));
    const observe = () => all(app.stream().observable({ name: 'rx', from: 'earliest' }).pipe(take(2)));
    const loop = () => itemsOf(app.stream().events({ name: 'loop', from: 'earliest' }), 3);
    expect([await observe(), await loop()]).toEqual([range(2), range(3)]);
    await app.restart();
    expect([await observe(), await loop()]).toEqual([range(2, 2), range(3, 2)]);
  });
}
