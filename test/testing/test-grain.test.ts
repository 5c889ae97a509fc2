import { addressOf, defineService, defineStream, Grain, match, memoryStore, simpleStreams } from 'millrace';
import { testGrain } from 'millrace/testing';
import { describe, expect, test, vi } from 'vitest';
import { coded, MINUTE, openGrain } from './support.ts';

const Readings = defineStream('readings');
const Alerts = defineStream('alerts');
const Orders = defineStream('orders');
const Signals = defineStream('signals', { provider: 'simple' });

class Device extends Grain {
  static type = 'device';
  static implicit = [Readings];
  seen = this.state('seen', () => []);
  calls = 0;

  onActivate() {
    const note = (item) => this.seen.update((seen) => void seen.push(item));
    this.observe(Readings, {
      next: async (reading) => {
        note(reading);
        if (reading > 100) await this.stream(Alerts, `to ${this.key}`).next(reading);
        if (reading === 666) throw Object.assign(new RangeError('too hot'), { reading });
        if (reading === 1) await this.stream(Readings, this.key).next(2);
      },
      error: (error) => note(error.message),
      complete: () => note('end'),
    });
    this.observe(Orders, note);
    this.observe(Signals, note);
  }
  run(...args) {
    return scripts.current.apply(this, args);
  }
  ask(type, key, method, ...args) {
    return this.grain(type, key)[method](...args);
  }
  count() {
    return ++this.calls;
  }
}

const scripts = {};

/** Runs a function as a method of the grain. */
function inside({ ref }, script, ...args) {
  scripts.current = script;
  return ref.run(...args);
}

describe('state', () => {
  test('starts as given, before onActivate, at the version and in the store that the grain declares', async () => {
    const found = [];
    class Account extends Grain {
      static type = 'account';
      #balance = this.state('balance', () => 0, { version: 2, upgrade: () => 'upgraded', store: 'cold' });
      owner = this.state('owner', () => undefined);
      limit = this.state('limit', () => 10);
      onActivate() {
        found.push(this.#balance.value);
      }
      ownerName() {
        return this.owner.value.name();
      }
    }
    const account = await openGrain(Account, 7, {
      stores: { cold: memoryStore() },
      states: (silo) => ({ balance: 5, owner: silo.grain('user', 'ann') }),
      fakes: { user: { name: () => 'Ann' } },
    });
    expect([await account.state('balance'), await account.state('limit'), found]).toEqual([5, 10, []]);
    expect(addressOf(await account.state('owner'))).toEqual({ type: 'user', key: 'ann' });
    expect([await account.ref.ownerName(), found]).toEqual(['Ann', [5]]);
  });

  test('is read as a copy, and outlives an activation, as fields do not', async () => {
    const device = await openGrain(Device, 'a', { states: { seen: [5] } });
    await device.stream(Readings).next(6);
    (await device.state('seen')).push('mine');
    expect([await device.ref.count(), await device.ref.count()]).toEqual([1, 2]);
    await device.deactivate();
    expect([await device.state('seen'), await device.ref.count()]).toEqual([[5, 6], 1]);
  });

  test('may not be changed through its value', async () => {
    const device = await openGrain(Device, 'a');
    const changing = inside(device, function () {
      this.seen.value.push(1);
    });
    await expect(changing).rejects.toEqual(coded('INVALID_STATE', 'outside update'));
  });

  test('with a mistyped name is refused', async () => {
    await expect(testGrain(Device, 'a', { states: { sean: [] } })).rejects.toEqual(coded('NOT_FOUND', 'mean "seen"'));
    await expect((await openGrain(Device, 'a')).state('sean')).rejects.toEqual(coded('NOT_FOUND', 'mean "seen"'));
  });
});

describe('events', () => {
  test('items, batches and marks arrive in order, and are not taken for what the grain published', async () => {
    const device = await openGrain(Device, 'a');
    const readings = device.stream(Readings);
    const sent = [
      readings.next(1),
      readings.nextBatch([101, 102]),
      readings.error(new Error('lost')),
      readings.complete(),
    ];
    expect(await Promise.all(sent)).toEqual([true, true, true, true]);
    expect(await device.state('seen')).toEqual([1, 2, 101, 102, 'lost', 'end']);
    const alert = { stream: { provider: 'default', namespace: 'alerts', key: 'to a' }, kind: 'item' };
    expect(await device.published()).toEqual([
      { ...alert, stream: { provider: 'default', namespace: 'readings', key: 'a' }, item: 2 },
      { ...alert, item: 101 },
      { ...alert, item: 102 },
    ]);
    expect(await device.published(Alerts)).toEqual([101, 102]);
    expect([await device.published(Alerts, 'to a'), await device.published(Alerts, 'a')]).toEqual([[101, 102], []]);
  });

  test("a handler's error rejects its delivery, and its turn leaves no state and publishes nothing", async () => {
    const device = await openGrain(Device, 'a');
    const failing = device.stream(Readings).nextBatch([666, 5, 666]);
    await expect(failing).rejects.toMatchObject({ name: 'RangeError', message: 'too hot', reading: 666 });
    expect(await device.stream(Readings).next(6)).toBe(true);
    expect([await device.state('seen'), await device.published()]).toEqual([[5, 6], []]);
  });

  test('subscriptions are listed, and decide what reaches the grain', async () => {
    const device = await openGrain(Device, 'a');
    const orders = device.stream(Orders, 'shop');
    expect(await orders.next({ size: 9 })).toBe(false);
    await inside(device, async function () {
      await this.stream(Orders, 'shop').subscribe({ filter: match({ size: { $gt: 5 } }) });
    });
    expect(await device.subscriptions()).toMatchObject([{ stream: { namespace: 'orders', key: 'shop' } }]);
    expect([await orders.next({ size: 1 }), await orders.next({ size: 7 }, { id: 'x' })]).toEqual([false, true]);
    expect(await orders.next({ size: 7 }, { id: 'x' })).toBe(false);
    expect([await device.state('seen'), await device.published()]).toEqual([[{ size: 7 }], []]);
  });

  test('simple streams are delivered and recorded too, marks included', async () => {
    const device = await openGrain(Device, 'a', { providers: { simple: simpleStreams() } });
    await inside(device, async function () {
      await this.stream(Signals, 'a').subscribe();
      await this.stream(Signals, 'out').next('ping');
      await this.stream(Signals, 'out').complete();
    });
    expect(await device.stream(Signals).next('pong')).toBe(true);
    expect((await device.published()).map(({ kind, item }) => item ?? kind)).toEqual(['ping', 'complete']);
  });
});

describe('fakes', () => {
  test('answer by key, throw and stream, and the calls are recorded', async () => {
    const report = vi.fn();
    const fleet = {
      report,
      whose() {
        return this.key;
      },
      refuse: () => Promise.reject(new TypeError('no')),
      async *list() {
        yield* [1, 2];
      },
    };
    const device = await openGrain(Device, 'a', { fakes: { fleet } });
    await device.ref.ask('fleet', 'north', 'report', { at: new Date(3) });
    expect(report).toHaveBeenCalledWith({ at: new Date(3) });
    expect(await device.ref.ask('fleet', 'south', 'whose')).toBe('south');
    await expect(device.ref.ask('fleet', 'south', 'refuse')).rejects.toThrow(TypeError);
    const listed = await inside(device, async function () {
      const all = [];
      for await (const item of this.grain('fleet', 'east').list()) all.push(item);
      return all;
    });
    expect(listed).toEqual([1, 2]);
    const calls = await device.calls();
    expect(calls[0]).toEqual({ grain: { type: 'fleet', key: 'north' }, method: 'report', args: [{ at: new Date(3) }] });
    expect(calls.map(({ method }) => method)).toEqual(['report', 'whose', 'refuse', 'list']);
  });

  test("other grains of the grain's own type are real, unless that type is faked", async () => {
    const real = await openGrain(Device, 'a');
    const faked = await openGrain(Device, 'a', { fakes: { device: { count: () => 42 } } });
    expect([await real.ref.ask('device', 'b', 'count'), await faked.ref.ask('device', 'b', 'count')]).toEqual([1, 42]);
    expect(await faked.ref.count()).toBe(1);
  });

  test('a call that has no fake says so', async () => {
    const device = await openGrain(Device, 'a', { fakes: { fleet: { report() {} } } });
    await expect(device.ref.ask('depot', 1, 'go')).rejects.toEqual(coded('UNKNOWN_GRAIN_TYPE', "testGrain's fakes"));
    await expect(device.ref.ask('fleet', 1, 'reprot')).rejects.toEqual(coded('UNKNOWN_METHOD', '"report"'));
  });

  test("services, callbacks and the test's own interceptors work as in any silo", async () => {
    const Greeting = defineService('greeting');
    const methods = [];
    const outgoing = [(call, next) => methods.push(call.method) && next()];
    const device = await openGrain(Device, 'a', { services: { greeting: 'hello' }, interceptors: { outgoing } });
    const listener = device.callback({ hear: (text) => `${text}!` });
    function greet(audience) {
      return audience.hear(this.runtime.service(Greeting));
    }
    const heard = inside(device, greet, listener.reference);
    expect([await heard, methods]).toEqual(['hello!', ['run', 'hear']]);
  });
});

describe('time', () => {
  class Alarm extends Grain {
    static type = 'alarm';
    static options = { idleMs: 10 * MINUTE };
    log = this.state('log', () => []);
    onActivate() {
      this.runtime.onReminder(({ name }) => this._note(name));
    }
    onDeactivate(reason) {
      this._note(reason);
    }
    remind(name, options) {
      this.runtime.setReminder(name, options);
    }
    time(name, options) {
      this.runtime.setTimer(() => this._note(name), options);
    }
    fidget() {
      this.runtime.setTimer(() => this.fidget(), { delayMs: 0 });
    }
    _note(name) {
      this.log.update((log) => void log.push(`${name}@${this.runtime.now()}`));
    }
  }

  test('advance runs each timer and reminder at its own time, in order, and none early', async () => {
    const alarm = await openGrain(Alarm, 'a');
    await alarm.ref.remind('late', { delayMs: 101 });
    await alarm.ref.remind('every', { intervalMs: 40 });
    await alarm.ref.time('tick', { intervalMs: 30 });
    await alarm.ref.time('now', { delayMs: 0 });
    expect(await alarm.state('log')).toEqual([]);
    await Promise.all([alarm.advance(50), alarm.advance(50)]);
    expect(await alarm.state('log')).toEqual(['now@0', 'tick@30', 'every@40', 'tick@60', 'every@80', 'tick@90']);
    expect([alarm.now(), await alarm.reminders()]).toEqual([
      100,
      [
        { name: 'late', dueAt: 101 },
        { name: 'every', dueAt: 120, intervalMs: 40 },
      ],
    ]);
    await alarm.advance(1);
    expect((await alarm.state('log')).at(-1)).toBe('late@101');
  });

  test('an idle grain is collected, and a reminder wakes it a month later', async () => {
    const alarm = await openGrain(Alarm, 'a');
    const month = 30 * 24 * 60 * MINUTE;
    await alarm.ref.remind('rent', { delayMs: month });
    await alarm.advance(month);
    expect(await alarm.state('log')).toEqual([expect.stringMatching(/^idle@6\d{5}$/), `rent@${month}`]);
  });

  test('a timer that keeps setting itself for now is an error, and not a hang', async () => {
    const alarm = await openGrain(Alarm, 'a');
    await alarm.ref.fidget();
    await expect(alarm.advance(10)).rejects.toEqual(coded('OVERLOADED', 'no delay'));
  });

  test.each([-1, 0.5, Number.POSITIVE_INFINITY, '5'])('advance refuses %o', async (ms) => {
    await expect((await openGrain(Alarm, 'a')).advance(ms)).rejects.toEqual(coded('INVALID_ARGUMENT', 'advance'));
  });
});

test('names what is wrong with its arguments', async () => {
  await expect(testGrain('device', 'a')).rejects.toEqual(coded('INVALID_OPTION', 'grain class'));
  await expect(testGrain(Device, 'a', { fake: {} })).rejects.toEqual(coded('INVALID_OPTION', '"fakes"'));
  await expect(testGrain(Device, 'a', { fakes: { fleet: { size: 1 } } })).rejects.toEqual(
    coded('INVALID_OPTION', 'fleet'),
  );
  await expect(testGrain(Device, 'a', { store: memoryStore() })).rejects.toEqual(coded('INVALID_OPTION', '"store"'));
});
