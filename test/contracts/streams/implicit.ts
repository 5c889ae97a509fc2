import { defineStream, match } from 'millrace';
import { expect, test } from 'vitest';
import { Events, Listener } from './harness.ts';

const implicitOn = (type, ...implicit) =>
  class extends Listener {
    static type = type;
    static implicit = implicit;
  };

export function implicitSubscriptions({ start, durable }) {
  test("a grain of an implicit type can also subscribe to another key's stream, and leave it", async () => {
    const Device = implicitOn('device', Events);
    const app = await start({ grains: [Device] });
    await app.grain('b', Device).subscribe('a');
    await app.stream('a').next('shared');
    await app.silo.drain();
    await app.grain('b', Device).unsubscribe();
    await app.stream('a').next('for a');
    await app.stream('b').next('for b');

    expect(await app.items('a', Device)).toEqual(['shared', 'for a']);
    expect(await app.grain('b', Device).heard()).toMatchObject([
      { item: 'shared', subscription: 'default', stream: { key: 'a' } },
      { item: 'for b', subscription: 'implicit', stream: { key: 'b' } },
    ]);
  });

  test('the long form filters, and maps many streams to one grain', async () => {
    const Site = implicitOn(
      'site',
      { stream: Events, key: (key) => key.split('/')[0], filter: match({ $gt: 0 }) },
      { stream: Events, key: () => 0, filter: match({ $eq: 0 }), name: 'zeroes' },
    );
    const app = await start({ grains: [Site] });
    for (const n of [1, 2, 3, 4]) await app.stream(`north/${n}`).nextBatch([0, n]);
    await app.stream('south/1').next(5);

    expect((await app.items('north', Site)).sort()).toEqual([1, 2, 3, 4]);
    expect(await app.items('south', Site)).toEqual([5]);
    expect(await app.grain(0, Site).heard()).toMatchObject(Array(4).fill({ item: 0, subscription: 'zeroes' }));
  });

  test('a key mapping that throws is reported, and other streams go on', async () => {
    const Picky = implicitOn('picky', { stream: Events, key: (key) => (key === 'bad' ? 1.5 : key) });
    const app = await start({ grains: [Picky] });
    expect(await app.failuresOf(app.stream('bad').next(1))).toEqual([expect.stringContaining('INVALID_KEY')]);
    await app.stream('good').next(2);
    expect(await app.items('good', Picky)).toEqual([2]);
  });

  test("a pattern covers every namespace that fits, and an exact observer comes before the pattern's", async () => {
    const Sensors = defineStream('sensors.*');
    class Hub extends implicitOn('hub', Sensors) {
      static type = 'hub';
      onActivate() {
        this.observe(defineStream('sensors.door'), (item) => this._keep(`exact ${item}`));
        this.observe(Sensors, (item, { stream }) => this._keep(`${stream.namespace} ${item}`));
      }
    }
    const app = await start({ grains: [Hub] });
    for (const [n, namespace] of ['sensors.heat', 'sensors', 'sensors.door', 'old.sensors.heat'].entries()) {
      await app.stream('k', defineStream(namespace)).next(n);
    }
    expect(await app.items('k', Hub)).toEqual(['sensors.heat 0', 'exact 2']);
  });

  if (!durable) return;

  test('a new type begins with the retained events unless it says otherwise, and from then on misses none', async () => {
    const app = await start();
    await app.stream().next('old');
    const oldUntil = Date.now();
    await expect.poll(() => Date.now()).toBeGreaterThan(oldUntil);
    await app.stream().next('recent');
    const grains = [
      implicitOn('all', Events),
      implicitOn('since', { stream: Events, from: new Date(oldUntil + 1) }),
      implicitOn('live', { stream: Events, from: 'latest' }),
    ];
    await app.restart({ grains });
    await app.restart({ grains: [] });
    await app.stream().next('while away');
    await app.restart({ grains });

    expect(await app.items('k', 'all')).toEqual(['old', 'recent', 'while away']);
    expect(await app.items('k', 'since')).toEqual(['recent', 'while away']);
    expect(await app.items('k', 'live')).toEqual(['while away']);
  });
}
