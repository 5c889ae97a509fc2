import { match } from 'millrace';
import { expect, test } from 'vitest';
import { coded, Events, gate, Listener, range } from './harness.ts';

export function explicitSubscriptions({ start, crowd }) {
  test('no event is missed once subscribe resolves, although its turn has not ended', async () => {
    const [subscribed, released] = [gate(), gate()];
    class Lingerer extends Listener {
      static type = 'lingerer';
      async linger() {
        await this.subscribe('k');
        subscribed.open();
        await released.opened;
      }
    }
    const app = await start({ grains: [Lingerer] });
    await app.stream().next('before');
    const { items } = await app.collect();
    const turn = app.grain('a', Lingerer).linger();
    await subscribed.opened;
    const publishes = range(100).map((n) => app.stream().next(n));
    // The live feed has gone past them all before the subscription is stored.
    await expect.poll(() => items.length).toBe(100);
    released.open();
    await Promise.all([turn, ...publishes]);
    expect(await app.items('a', Lingerer)).toEqual(range(100));
  });

  test('subscribing in onActivate makes one subscription, however often the grain is activated', async () => {
    let deactivations = 0;
    class Eager extends Listener {
      static type = 'eager';
      static options = { idleMs: 10 };
      async onActivate() {
        super.onActivate();
        await this.subscribe('k');
      }
      onDeactivate() {
        deactivations++;
      }
    }
    const app = await start({ grains: [Eager] });
    await app.grain('a', Eager).heard();
    for (const n of range(5)) {
      await expect.poll(async () => deactivations > n && (await app.silo.status()).activations).toBe(0);
      await app.stream().next(n);
    }
    expect(await app.items('a', Eager)).toEqual(range(5));
    expect(await app.grain('a', Eager).subscriptions()).toHaveLength(1);
  });

  test('a subscription and its filter outlive a restart with no call, and so does its removal', async () => {
    const app = await start();
    await app.grain('stays').subscribe('k', { filter: match({ $gt: 1 }) });
    await app.grain('leaves').subscribe('k');
    await app.stream().nextBatch([1, 2]);
    await app.silo.drain();
    await app.grain('leaves').unsubscribe();
    await app.restart();
    await app.stream().nextBatch([0, 3]);
    expect(await app.items('stays')).toEqual([2, 3]);
    expect(await app.items('leaves')).toEqual([1, 2]);
  });

  test('a turn that throws neither subscribes nor unsubscribes', async () => {
    class Fickle extends Listener {
      static type = 'fickle';
      async swap() {
        await this.unsubscribe();
        await this.subscribe('new');
        throw new Error('never mind');
      }
    }
    const app = await start({ grains: [Fickle] });
    await app.grain('a', Fickle).subscribe('old');
    await expect(app.grain('a', Fickle).swap()).rejects.toThrow('never mind');
    await app.stream('old').next('old');
    await app.stream('new').next('new');
    expect(await app.items('a', Fickle)).toEqual(['old']);
  });

  test('nothing more arrives after unsubscribing in a handler or in onDeactivate', async () => {
    class Quitter extends Listener {
      static type = 'quitter';
      onActivate() {
        this.observe(Events, async (item) => {
          this._keep(item);
          if (item === 2 && this.key === 'in-handler') await this.unsubscribe();
        });
      }
      async onDeactivate() {
        if (this.key === 'in-hook') await this.unsubscribe();
      }
    }
    const app = await start({ grains: [Quitter] });
    for (const key of ['in-handler', 'in-hook']) await app.grain(key, Quitter).subscribe('k');
    await app.stream().nextBatch(range(5));
    await app.silo.drain();
    await app.restart();
    await app.stream().next(5);
    expect(await app.items('in-handler', Quitter)).toEqual(range(3));
    expect(await app.items('in-hook', Quitter)).toEqual(range(5));
    expect(app.logger.lines.filter(({ level }) => level !== 'info')).toEqual([]);
  });

  test('two subscriptions to one stream each get their own matches, and one goes on without the other', async () => {
    const app = await start();
    const grain = app.grain('a');
    const [small, even] = [match({ $lt: 3 }), match({ $mod: [2, 0] })];
    const heardBy = async (name) => {
      await app.silo.drain();
      return (await grain.heard()).filter(({ subscription }) => subscription === name).map(({ item }) => item);
    };
    await grain.subscribe('k', { name: 'small', filter: small });
    await grain.subscribe('k', { name: 'even', filter: even });
    await grain.subscribe('k', { name: 'even', filter: even });
    await expect(grain.subscribe('k', { name: 'even', filter: small })).rejects.toEqual(
      coded('SUBSCRIPTION_CONFLICT', '"even"'),
    );
    const stream = { provider: 'default', namespace: 'events', key: 'k' };
    expect(await grain.subscriptions()).toEqual([
      { name: 'small', stream, filter: small },
      { name: 'even', stream, filter: even },
    ]);
    await app.stream().nextBatch([1, 2, 3, 4]);
    expect(await heardBy('small')).toEqual([1, 2]);

    await grain.unsubscribe('small');
    await app.stream().nextBatch([0, 1]);
    expect(await heardBy('small')).toEqual([1, 2]);
    expect(await heardBy('even')).toEqual([2, 4, 0]);
  });

  test("an administrator adds, lists and removes a grain's subscriptions without activating it", async () => {
    let activations = 0;
    class Watched extends Listener {
      static type = 'watched';
      onActivate() {
        activations++;
        super.onActivate();
      }
    }
    const app = await start({ grains: [Watched] });
    const [grain, { subscriptions }] = [app.grain('a', Watched), app.silo];
    await subscriptions.add(grain, Events, 'kept', { name: 'kept', filter: match({ $ne: 'noise' }) });
    await subscriptions.add(grain, Events, 'removed');
    const listed = await subscriptions.list(grain);
    expect(listed.map(({ name, stream }) => [name, stream.key])).toEqual([
      ['kept', 'kept'],
      ['default', 'removed'],
    ]);
    await listed[1].unsubscribe();
    await listed[1].unsubscribe();
    await app.stream('removed').next('lost');
    await app.silo.drain();
    expect(activations).toBe(0);

    await app.stream('kept').nextBatch(['noise', 'signal']);
    expect(await app.items('a', Watched)).toEqual(['signal']);
    expect(await grain.subscriptions()).toMatchObject([{ name: 'kept' }]);
  });

  test(`${crowd} grains share one stream, and the last costs the store what the first did`, async () => {
    const counts = new Map();
    class Member extends Listener {
      static type = 'member';
      onActivate() {
        this.observe(Events, () => counts.set(this.key, (counts.get(this.key) ?? 0) + 1));
      }
    }
    let bytes = 0;
    const onWrite = (writes, write) => {
      for (const { value } of writes) bytes += value?.length ?? 0;
      return write();
    };
    const app = await start({ grains: [Member], onWrite });
    const share = crowd / 30;
    const bytesToSubscribe = async (keys) => {
      bytes = 0;
      await Promise.all(keys.map((key) => app.grain(key, Member).subscribe('k')));
      await app.silo.drain();
      return bytes;
    };
    const first = await bytesToSubscribe(range(share));
    // A share at a time, since on a busy machine the whole crowd's calls would wait for longer than their timeout.
    for (let from = share; from < crowd - share; from += share)
      await Promise.all(range(share, from).map((key) => app.grain(key, Member).subscribe('k')));
    await app.silo.drain();
    const last = await bytesToSubscribe(range(share, crowd - share));
    expect(last).toBeLessThan(1.5 * first);

    await Promise.all(range(share).map((n) => app.grain(30 * n, Member).unsubscribe()));
    await app.stream().next('hello');
    await app.silo.drain();
    expect(counts.size).toBe(crowd - share);
    expect([...counts].filter(([key, count]) => key % 30 === 0 || count !== 1)).toEqual([]);
  });
}
