import { defineStream, memoryStore, startSilo, storeStreams } from 'millrace';
import { describe, expect, onTestFinished, test } from 'vitest';
import { decodeRecord } from '../../core/storage/layout.ts';
import { backUp, broker } from '../support/broker.ts';
import { faultyStore, gate, heldBy } from '../support/faulty-store.ts';
import { recordingLogger } from '../support/scratch.ts';
import { Keeper, keeperOf, Numbers, startRig, upTo } from './support.ts';

const Opened = defineStream('opened');
const Inner = defineStream('inner', { provider: 'inner' });
const Deeper = defineStream('deeper', { provider: 'inner' });
const Out = defineStream('out', { provider: 'out' });
const ITEMS = upTo(20);

const passTo = (stream) => (grain, item) => grain.stream(stream, 'all').next(item);
const Forwarder = keeperOf('forwarder', Numbers, passTo(Out));
const losses = async (rig) => (await rig.silo.deadLetters.list()).map(({ error }) => error.message);

/** Subscribes to the numbers when it is opened, or as it is activated, and forwards them. */
function subscriber(subscribe, when = 'handler', trigger = Opened) {
  return class extends Forwarder {
    static override type = 'subscriber';
    static override implicit = [trigger];
    override async onActivate() {
      super.onActivate();
      const stream = this.stream(Numbers, 'k');
      this.observe(trigger, () => when === 'handler' && subscribe(stream));
      if (when === 'activation') await subscribe(stream);
    }
  };
}

/** A stopped service whose store has gone back to before it handled anything. */
async function restored(
  grains,
  { name = 'default', partitions = 1, beforeBackup = async (_store) => {}, feed = undefined } = {},
) {
  const [input, out, store] = [broker(), broker({ partitions }), memoryStore()];
  const providers = { [name]: input.provider, inner: storeStreams({ partitions: 1 }), out: out.provider };
  const rig = await startRig(store, { grains, providers });
  await rig.silo.stop();
  await beforeBackup(store);
  const restore = await backUp(store);
  await rig.start();
  input.write(0, 'opened', 'k', [1]);
  await rig.silo.drain();
  await feed?.(rig);
  input.write(0, 'numbers', 'k', ITEMS);
  await rig.silo.drain();
  await rig.silo.stop();
  await restore();
  const sent = () => out.entries.flat().length;
  expect(sent()).toBe(ITEMS.length);
  const expectOnce = async () => {
    await rig.silo.drain();
    expect([sent(), await losses(rig)]).toEqual([ITEMS.length, []]);
  };
  return { rig, input, out, sent, expectOnce };
}

describe('a restored store publishes nothing twice', () => {
  test('to a partition that is out of reach as it starts', async () => {
    const { rig, out, expectOnce } = await restored([Forwarder], { partitions: 2 });
    out.offline.add(out.entries.findIndex((entries) => entries.length > 0));
    await rig.start();
    out.offline.clear();
    await expectOnce();
  });

  test.each(['type', 'provider'])('when the first silo lacks the %s', async (lacking) => {
    const grains = [keeperOf('forwarder', defineStream('numbers', { provider: 'in' }), passTo(Out))];
    const { rig, input, out, expectOnce } = await restored(grains, { name: 'in' });
    const providers = { inner: storeStreams({ partitions: 1 }), out: out.provider };
    const all = { in: input.provider, ...providers };
    await rig.start({ grains: [], providers: lacking === 'type' ? all : providers });
    await rig.silo.drain();
    await rig.restart({ grains, providers: all });
    await expectOnce();
  });

  test('from an outbox that an outage has held up', async () => {
    let held = Promise.resolve();
    const Held = keeperOf('held', Numbers, (grain, item) => held.then(() => passTo(Out)(grain, item)));
    const { rig, out, expectOnce } = await restored([Held]);
    const { open, opened } = gate();
    held = opened;
    await rig.start();
    await expect.poll(async () => (await rig.silo.status()).providers.out.lag).toBe(0);
    out.offline.add(0);
    open();
    await expect.poll(async () => (await rig.silo.status()).providers.default.lag).toBe(0);
    await rig.silo.stop({ timeoutMs: 20 });
    out.offline.clear();
    await rig.start();
    await expectOnce();
  });

  test('when its backup has no note of the ends, as one of release 0.1.0', async () => {
    const beforeBackup = async (store) => {
      await store.open({ serviceId: 'default', logger: console });
      const [ends] = await store.read(['ends']);
      await store.write([{ ...ends, value: undefined }]);
      await store.close();
    };
    const { rig, expectOnce } = await restored([Forwarder], { beforeBackup });
    await rig.start();
    await expectOnce();
  });

  test('under a new key function', async () => {
    class Remapped extends Forwarder {
      static override type = 'forwarder';
      static override implicit = [{ stream: Numbers, key: (key) => `eu-${key}` }];
    }
    const { rig, expectOnce } = await restored([Forwarder]);
    await rig.start({ grains: [Remapped] });
    await expectOnce();
    expect(await rig.settled(Remapped, 'eu-k')).toEqual(ITEMS);
  });

  test.each([
    [
      "with the handler's own ids",
      [keeperOf('own', Numbers, (grain, item) => grain.stream(Out, 'all').next(item, { id: `n${item}` }))],
    ],
    [
      'through streams in the store',
      [
        keeperOf('first', Numbers, passTo(Inner)),
        keeperOf('second', Inner, passTo(Deeper)),
        keeperOf('third', Deeper, passTo(Out)),
      ],
    ],
    ['through a subscription from the start', [subscriber((stream) => stream.subscribe({ from: 'earliest' }))]],
  ])('%s', async (_, grains) => {
    const { rig, expectOnce } = await restored(grains);
    await rig.start();
    await expectOnce();
  });

  test('and forgets what it looked through once all is handled', async () => {
    const { rig, expectOnce } = await restored([Forwarder]);
    await rig.start();
    await expectOnce();
    await rig.restart();
    expect(JSON.stringify(rig.logger.lines)).toMatch(/older than the log/);
    await rig.silo.stop();
    const store = rig.faults.connect();
    await store.open({ serviceId: 'default', logger: console });
    const [ends] = await store.read(['ends']);
    expect(decodeRecord(ends).stretches).toEqual([]);
  });
});

describe('a subscription that is made again after a restore', () => {
  test.each([
    ['handler', {}],
    ['handler', { last: 2 }],
    ['activation', {}],
  ])('in the %s with %o gets the events that it got before', async (when, options) => {
    const Subscriber = subscriber((stream) => stream.subscribe(options), when);
    const { rig, expectOnce } = await restored([Subscriber]);
    await rig.start();
    await expectOnce();
    expect(await rig.settled(Subscriber, 'k')).toEqual(ITEMS);
  });

  test('because of an event that went through the store gets them too', async () => {
    const Subscriber = subscriber((stream) => stream.subscribe(), 'handler', Inner);
    // The memory store's backup leaves its log as it is, so the second run publishes to a grain that has seen nothing.
    let key = 'before';
    const Opener = keeperOf('opener', Opened, (grain, item) => grain.stream(Inner, key).next(item));
    const { rig } = await restored([Opener, Subscriber]);
    key = 'after';
    await rig.start();
    expect(await rig.settled(Subscriber, 'after')).toEqual(ITEMS);
  });

  test('by a call is recorded, since its publishes cannot be matched', async () => {
    const Watcher = keeperOf('watcher', Numbers, passTo(Out), { implicit: false });
    const watch = (rig) => rig.silo.grain(Watcher, 'w').watch('k', { from: 'earliest' });
    const { rig } = await restored([Watcher], { feed: watch });
    await rig.start();
    await watch(rig);
    await rig.silo.drain();
    expect(await losses(rig)).toEqual([expect.stringMatching(/made anew/)]);
  });
});

test('a handler that renews its subscription in a backlog counts no event twice', async () => {
  class Renewer extends Keeper {
    static type = 'renewer';
    onActivate() {
      this.observe(Numbers, async (item) => {
        this.keep(item);
        if (item !== 5) return;
        await (await this.watch()).unsubscribe();
        await this.watch();
      });
    }
    watch() {
      return this.stream(Numbers, 'k').subscribe();
    }
    async begin() {
      await this.watch();
    }
  }
  const log = broker();
  const rig = await startRig(memoryStore(), { grains: [Renewer], providers: { default: log.provider } });
  await rig.silo.grain(Renewer, 'r').begin();
  await rig.silo.stop();
  log.write(0, 'numbers', 'k', ITEMS);
  await rig.start();
  expect(await rig.settled(Renewer, 'r')).toEqual(ITEMS);
});

test('silos that first stamp a further store at the same moment record no loss', async () => {
  const [store, cold] = [memoryStore(), memoryStore()];
  const logger = recordingLogger();
  const idIn = async (from) => decodeRecord((await from.read(['stamp/cold']))[0])[0];
  const isStamp = ({ args: [records] }) => records.some(({ key }) => key.startsWith('stamp/'));
  // The slow silo has found no stamp, and writes its own only after the quick one has finished.
  const faults = faultyStore(cold);
  const late = gate();
  const held = faults.inject('write', heldBy(late), { when: isStamp, times: 1 });
  const start = (further) => startSilo({ store, stores: { cold: further }, logger, grains: [], cluster: {} });
  const starting = start(faults.connect());
  await expect.poll(() => held.hits).toBe(1);
  const quick = await start(cold);
  onTestFinished(() => quick.stop());
  const id = await idIn(cold);
  late.open();
  const slow = await starting;
  onTestFinished(() => slow.stop());

  expect([await idIn(cold), await idIn(store)]).toEqual([id, id]);
  expect(await slow.deadLetters.list()).toEqual([]);
});
