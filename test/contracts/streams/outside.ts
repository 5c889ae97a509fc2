import { match } from 'millrace';
import { expect, test } from 'vitest';
import { coded, gate, range } from './harness.ts';

export function outsideSubscriptions({ start, durable }) {
  test('a subscription begins now, and ends with its handle, its signal or its own handler', async () => {
    const app = await start();
    await app.stream().next('before');
    const controller = new AbortController();
    const [byHandle, byDisposal, bySignal] = [
      await app.collect(),
      await app.collect(),
      await app.collect({ signal: controller.signal }),
    ];
    const byHandler = [];
    const handle = await app.stream().subscribe(async (item) => {
      await handle.unsubscribe();
      byHandler.push(item);
    });
    await app.stream().nextBatch([1, 2]);
    await app.silo.drain();
    await byHandle.handle.unsubscribe();
    await byDisposal.handle[Symbol.asyncDispose]();
    controller.abort();
    await app.stream().next(3);
    await app.silo.drain();

    for (const { items } of [byHandle, byDisposal, bySignal]) expect(items).toEqual([1, 2]);
    expect(byHandler).toEqual([1]);
    await expect(app.collect({ signal: controller.signal })).rejects.toEqual(coded('ABORTED'));
  });

  test(`a named one ${durable ? 'resumes where it was' : 'begins afresh'} after a close and a restart`, async () => {
    const app = await start();
    const session = async (live) => {
      const { items, events, handle } = await app.collect({ name: 'audit' });
      await app.stream().next(live);
      await app.silo.drain();
      expect(events.at(-1).subscription).toBe('audit');
      return { items, handle };
    };
    await (await session(0)).handle.close();
    await app.stream().next(1);
    expect((await session(2)).items).toEqual(durable ? [1, 2] : [2]);

    await app.restart();
    await app.stream().next(3);
    const { items, handle } = await session(4);
    expect(items).toEqual(durable ? [3, 4] : [4]);

    await handle.unsubscribe();
    await app.stream().next(5);
    expect((await session(6)).items).toEqual([6]);
  });

  test('a name is taken once for each stream, and keeps its filter', async () => {
    const app = await start();
    const options = { name: 'big', filter: match({ $gt: 1 }) };
    const items = [];
    const keep = (item) => items.push(item);
    await Promise.all([app.stream().subscribe(keep, options), app.stream().subscribe(keep, options)]);
    await expect(app.collect({ name: 'big' })).rejects.toEqual(coded('SUBSCRIPTION_CONFLICT', '"big"'));
    const elsewhere = await app.collect({ name: 'big' }, app.stream('elsewhere'));
    await app.stream().nextBatch([1, 2]);
    await app.stream('elsewhere').next(1);
    await app.silo.drain();
    expect([items, elsewhere.items]).toEqual([[2], [1]]);
  });

  test('a stuck handler delays no other subscriber, and then gets everything in order', async () => {
    const app = await start({ bufferSize: 16 });
    const [released, slow] = [gate(), []];
    await app.stream().subscribe(async (item) => {
      await released.opened;
      slow.push(item);
    });
    const fast = await app.collect();
    const publish = app.stream().nextBatch(range(200));
    await expect.poll(() => fast.items).toEqual(range(200));
    released.open();
    await publish;
    await app.silo.drain();
    expect(slow).toEqual(range(200));
  });
}
