import { defineStream, Grain, match } from 'millrace';
import { expect, test } from 'vitest';
import { coded, testSilo } from '../support.ts';

const Events = defineStream('events');

class Device extends Grain {
  static type = 'device';
  ping() {
    return 'pong';
  }
}

const deviceWith = (statics) => Object.assign(class Odd extends Device {}, { type: 'odd', ...statics });

test.for([
  ['is no grain', class Plain {}, 'INVALID_GRAIN', 'Plain does not extend Grain'],
  ['has no type', class Nameless extends Grain {}, 'INVALID_GRAIN', 'Nameless needs a type of its own'],
  ['inherits its type', class Child extends Device {}, 'INVALID_GRAIN', 'Child needs a type of its own'],
  ['repeats a type', deviceWith({ type: 'device' }), 'INVALID_GRAIN', 'Device and Odd both have the type "device"'],
  ['has a type with a slash', deviceWith({ type: 'a/b' }), 'INVALID_OPTION', 'Odd.type must be'],
  ['misspells an option', deviceWith({ options: { idleMS: 1 } }), 'INVALID_OPTION', 'Did you mean "idleMs"?'],
  ['names a stream by text', deviceWith({ implicit: ['events'] }), 'INVALID_OPTION', 'Odd.implicit[0]'],
  ['subscribes twice', deviceWith({ implicit: [Events, { stream: Events }] }), 'INVALID_GRAIN', 'events twice'],
  [
    'has a bad filter',
    deviceWith({ implicit: [{ stream: Events, filter: match({ n: { $gtt: 1 } }) }] }),
    'INVALID_FILTER',
    '$gtt',
  ],
  [
    'needs a missing provider',
    deviceWith({ implicit: [defineStream('events', { provider: 'kafka' })] }),
    'UNKNOWN_PROVIDER',
    '"kafka"',
  ],
])('a class that %s is refused at start', async ([, type, code, message]) => {
  await expect(testSilo([Device, type])).rejects.toEqual(coded(code, message));
});

const MEMBERS = ['key', 'state', 'observe', 'stream', 'grain', 'commit', 'runtime'];

test('Grain has its seven members and two hooks, and no statics, so it takes no other name from a user', () => {
  const names = [...MEMBERS, 'onActivate', 'onDeactivate', 'constructor'];
  expect(Reflect.ownKeys(Grain.prototype).sort()).toEqual(names.sort());
  expect(Reflect.ownKeys(Grain)).toEqual(['length', 'name', 'prototype']);
});

test.for(MEMBERS)('redefining %s is refused by name: a method at start, and a field on first use', async (member) => {
  const refusal = coded('INVALID_GRAIN', `redefines "${member}"`);
  class Parent extends Grain {
    [member]() {}
  }
  class WithMethod extends Parent {
    static type = 'method';
  }
  class WithField extends Device {
    static type = 'field';
    [member] = 1;
  }
  await expect(testSilo([WithMethod])).rejects.toEqual(refusal);
  await expect((await testSilo([WithField])).grain(WithField, 'a').ping()).rejects.toEqual(refusal);
});

test('a class may be listed twice, and only a silo constructs it', async () => {
  expect(await (await testSilo([Device, Device])).grain(Device, 'a').ping()).toBe('pong');
  expect(() => new Device()).toThrow(coded('INVALID_GRAIN', 'silo.grain'));
});
