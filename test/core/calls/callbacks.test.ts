import { CallbackSet, Grain } from 'millrace';
import { expect, test } from 'vitest';
import { testCluster } from '../cluster/harness.ts';
import { fakeClock, MINUTE } from '../time/fake-clock.ts';
import { aborting, callFrom, coded, errorOf, gate, PLACES, range } from './places.ts';

class Room extends Grain {
  static type = 'room';
  #members = new CallbackSet({ expireMs: MINUTE, now: () => this.runtime.now() });
  #kept = this.state('kept', () => undefined);
  join(member) {
    this.#members.add(member);
  }
  async say(text) {
    return [await this.#members.notify((member) => member.hear(text)), this.#members.size];
  }
  keep(member) {
    this.#kept.set(member);
    this.runtime.deactivateOnIdle();
  }
  kept() {
    return this.#kept.value;
  }
  ask(method, ...args) {
    return this.#kept.value[method](...args);
  }
  burst(count) {
    return Promise.all(range(count).map((number) => this.#kept.value.hear(number)));
  }
}

function listener() {
  return {
    heard: [],
    hear(text) {
      return this.heard.push(text);
    },
    refuse() {
      throw new RangeError('not now');
    },
    _hidden() {},
  };
}

test.each(PLACES)('a callback of %s can be stored, and is called in order until it is closed', async (place) => {
  const { caller } = await callFrom(place, [Room]);
  const [room, target] = [caller.grain(Room, 'a'), listener()];
  const callback = caller.callback(target);
  await room.keep(callback.reference);
  expect(await room.burst(100)).toEqual(range(100).map((number) => number + 1));
  expect(target.heard).toEqual(range(100));
  await expect(room.ask('refuse')).rejects.toMatchObject({ name: 'RangeError', message: 'not now' });
  for (const name of ['_hidden', 'heard', 'missing'])
    await expect(room.ask(name)).rejects.toEqual(coded('UNKNOWN_METHOD', name));
  expect(await (await room.kept()).hear('direct')).toBe(101);
  callback.close();
  await expect(room.ask('hear')).rejects.toEqual(coded('NOT_FOUND', 'closed'));
});

test.each(PLACES)('a signal reaches a callback of %s', async (place) => {
  const { caller } = await callFrom(place, [Room]);
  const [began, ended, controller] = [gate(), gate(), new AbortController()];
  const wait = (signal) => {
    began.open(signal);
    return aborting(signal).then(ended.open);
  };
  const room = caller.grain(Room, 'a');
  await room.keep(caller.callback({ wait }).reference);
  const failure = errorOf(() => room.ask('wait', controller.signal));
  expect(await began.opened).toBeInstanceOf(AbortSignal);
  controller.abort();
  expect(await failure).toEqual(coded('ABORTED'));
  await ended.opened;
});

test('a set drops the members that fail, have gone or are not renewed', async () => {
  const clock = fakeClock();
  const cluster = testCluster((name) => (name === 'a' ? [Room] : []), { clock });
  const [a, b] = await cluster.startAll('ab');
  const [staying, leaving] = [await cluster.connect([a]), await cluster.connect([a])];
  const room = staying.grain(Room, 'a');
  const [renewed, lapsed] = [staying.callback(listener()), staying.callback(listener())];
  for (const { reference } of [renewed, lapsed, renewed, leaving.callback(listener()), b.callback(listener())])
    await room.join(reference);
  await room.join(staying.callback({ hear: listener().refuse }).reference);
  expect(await room.say('one')).toEqual([4, 4]);
  await Promise.all([leaving.close(), b.stop()]);
  expect(await room.say('two')).toEqual([2, 2]);
  clock.jump(MINUTE / 2);
  await room.join(renewed.reference);
  clock.jump(MINUTE / 2);
  expect(await room.say('three')).toEqual([1, 1]);
});

test("a callback that never answers times out before the grain's turn does", async () => {
  class Patient extends Room {
    static type = 'room';
    static options = { callTimeoutMs: 60_000 };
  }
  const { caller } = await callFrom(PLACES[0], [Patient], { callTimeoutMs: 40 });
  const room = caller.grain(Patient, 'a');
  await room.join(caller.callback({ hear: () => new Promise(() => {}) }).reference);
  expect(await room.say('hello')).toEqual([0, 0]);
  expect(() => caller.callback(() => {})).toThrow('an object with methods');
});
