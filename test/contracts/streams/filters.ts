import { match } from 'millrace';
import { expect, test } from 'vitest';
import { coded, Events, Listener, range } from './harness.ts';

export function filters({ start, durable, crowd }) {
  test('a batch is filtered event by event, and an event that matches nobody wakes no grain', async () => {
    const woken = [];
    class Alarm extends Listener {
      static type = 'alarm';
      static implicit = [{ stream: Events, filter: match({ level: 'high' }) }];
      onActivate() {
        woken.push(this.key);
        super.onActivate();
      }
    }
    const app = await start({ grains: [Alarm] });
    await app.silo.subscriptions.add(app.grain('explicit', Alarm), Events, 'k', { filter: match({ n: { $gt: 2 } }) });
    await app.stream().next({ level: 'low', n: 0 });
    await app.silo.drain();
    expect(woken).toEqual([]);

    const batch = ['high', 'low', 'high', 'low'].map((level, n) => ({ level, n }));
    await app.stream().nextBatch(batch);
    expect(await app.items('k', Alarm)).toEqual([batch[0], batch[2]]);
    expect(await app.items('explicit', Alarm)).toEqual([batch[3]]);
  });

  test("a filter's throw is reported for that event and subscriber alone", async () => {
    const touchy = {
      shouldDeliver(_stream, item) {
        if (item === 1) throw new Error('cannot judge 1');
        return true;
      },
    };
    const app = await start({ filters: { touchy } });
    await app.grain('filtered').subscribe('k', { filter: { name: 'touchy' } });
    await app.grain('plain').subscribe('k');
    expect(await app.failuresOf(app.stream().nextBatch(range(3)))).toEqual(['cannot judge 1']);
    expect(await app.items('filtered')).toEqual([0, 2]);
    expect(await app.items('plain')).toEqual([0, 1, 2]);
    expect(await app.silo.deadLetters.list()).toMatchObject(
      durable ? [{ item: 1, subscriber: { type: 'listener', key: 'filtered' } }] : [],
    );
  });

  test('a registered filter gets the stream, the item and its compiled data, also after a restart', async () => {
    const streams = [];
    let compilations = 0;
    const since = {
      compile(data) {
        compilations++;
        return data.at.getTime();
      },
      shouldDeliver(stream, item, time) {
        streams.push(stream);
        return item >= time;
      },
    };
    const app = await start({ filters: { since } });
    await app.grain('a').subscribe('k', { filter: { name: 'since', data: { at: new Date(18) } } });
    await expect(app.collect({ filter: { name: 'since' } })).rejects.toEqual(coded('INVALID_FILTER', 'refuses'));
    await expect(app.collect({ filter: { name: 'sinse' } })).rejects.toEqual(coded('INVALID_FILTER', '"since"?'));
    await app.silo.drain();
    compilations = 0;
    await app.restart();
    await app.stream().nextBatch(range(20));

    expect(await app.items('a')).toEqual([18, 19]);
    expect(streams.at(-1)).toEqual({ namespace: 'events', key: 'k' });
    expect(compilations).toBe(1);
  });

  test("a provider's filter serves every subscription that names none of its own", async () => {
    class Device extends Listener {
      static type = 'device';
      static implicit = [Events];
    }
    const app = await start({ grains: [Device], provider: { filter: match({ $gt: 1 }) } });
    await app.grain('plain').subscribe('k');
    await app.grain('own').subscribe('k', { filter: match({ $lt: 2 }) });
    const [plain, everything] = [await app.collect(), await app.collect({ filter: match({}) })];
    await app.stream().nextBatch([1, 2]);

    expect([await app.items('k', Device), await app.items('plain'), plain.items]).toEqual([[2], [2], [2]]);
    expect([await app.items('own'), everything.items]).toEqual([[1], [1, 2]]);
  });

  test(`with ${crowd / 3} subscribers that each name an equality, an event is shown to one filter`, async () => {
    let asked = 0;
    const device = {
      equality: (id) => ({ path: ['device'], values: [id] }),
      shouldDeliver(_stream, item, id) {
        asked++;
        return item.device === id;
      },
    };
    const app = await start({ filters: { device } });
    const heard = [];
    const subscribe = (id) =>
      app.stream().subscribe((item) => heard.push([id, item.device]), { filter: { name: 'device', data: id } });
    const handles = await Promise.all(range(crowd / 3).map(subscribe));
    await handles[7].unsubscribe();
    await app.stream().nextBatch([5, 7, 9, -1, '5'].map((id) => ({ device: id })));
    await app.silo.drain();

    expect(heard.sort()).toEqual([
      [5, 5],
      [9, 9],
    ]);
    expect(asked).toBe(2);
  });
}
