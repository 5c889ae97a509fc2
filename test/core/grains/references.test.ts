import { inspect } from 'node:util';
import { addressOf, Grain } from 'millrace';
import { expect, test } from 'vitest';
import { coded, errorOf, testSilo } from '../support.ts';

class Base extends Grain {
  inherited() {
    return `inherited by ${this.runtime.type}`;
  }
}

class Box extends Base {
  static type = 'box';
  #content = this.state('content', () => ({ list: [] }));
  field = () => 'a field';

  get getter() {
    return 'a getter';
  }
  _hidden() {}
  onActivate() {}

  name() {
    return this.key;
  }
  put(list) {
    this.#content.update((content) => void Object.assign(content, { list }));
  }
  get() {
    return this.#content.value.list;
  }
  async askEach() {
    return Promise.all(this.#content.value.list.map((other) => other.name()));
  }
  fail() {
    throw Object.assign(new RangeError('too full'), { limit: 3, list: this.#content.value.list });
  }
  leak() {
    this.put(['changed']);
    return { callback() {} };
  }
}

test('a reference is made by class or by name, and activates nothing until it is called', async () => {
  const silo = await testSilo([Box]);
  const box = silo.grain(Box, 'a');
  expect(addressOf(box)).toEqual({ type: 'box', key: 'a' });
  expect(await box).toBe(box);
  expect([JSON.stringify(box), String(box), typeof inspect(box)]).toEqual(['{}', '[object Object]', 'string']);
  expect((await silo.status()).activations).toBe(0);

  await box.put([1]);
  expect(await silo.grain('box', 'a').get()).toEqual([1]);
  expect(await box.inherited()).toBe('inherited by box');
  expect((await silo.status()).activations).toBe(1);
});

test("hooks, Grain's members, fields, getters and names with an underscore cannot be called", async () => {
  const box = (await testSilo([Box])).grain(Box, 'a');
  for (const name of ['onActivate', 'onDeactivate', 'commit', 'state', 'field', 'getter', '_hidden']) {
    await expect(box[name]()).rejects.toEqual(coded('UNKNOWN_METHOD', `"${name}"`));
  }
  await expect(box.askEech()).rejects.toEqual(coded('UNKNOWN_METHOD', 'Did you mean "askEach"?'));
  const { name } = box;
  await expect(name()).rejects.toEqual(coded('INVALID_ARGUMENT', 'taken off its grain reference'));
});

test('what is not a known type, a key or a reference is refused at once', async () => {
  const silo = await testSilo([Box]);
  expect(() => silo.grain('crate', 'a')).toThrow(coded('UNKNOWN_GRAIN_TYPE', '"crate"'));
  expect(() => silo.grain(Base, 'a')).toThrow(coded('INVALID_ARGUMENT', 'static `type`'));
  expect(() => silo.grain(Box, 1.5)).toThrow(coded('INVALID_KEY', '1.5'));
  expect(() => addressOf({ type: 'box', key: 'a' })).toThrow(coded('INVALID_ARGUMENT'));
});

test('each kind of key has one text, which names the same grain', async () => {
  const silo = await testSilo([Box]);
  const uuid = '0B9A6E0E-5C3F-4D7B-9A55-0c1d2e3f4a5b';
  const kinds = [
    [42, '42'],
    [2n ** 70n, '1180591620717411303424'],
    [uuid, uuid],
    [['eu', 7, 8n], '["eu","7","8"]'],
  ];
  for (const [key, text] of kinds) {
    await silo.grain(Box, key).put([text]);
    expect(await silo.grain(Box, key).name()).toBe(text);
    expect(await silo.grain(Box, text).get()).toEqual([text]);
  }
  expect(await silo.grain(Box, uuid.toLowerCase()).get()).toEqual([]);
});

test('a reference can be passed, stored and returned, and still be called', async () => {
  const silo = await testSilo([Box]);
  await silo.grain(Box, 'a').put([silo.grain(Box, 'b'), silo.grain(Box, 'c')]);
  expect(await silo.grain(Box, 'a').askEach()).toEqual(['b', 'c']);
  const [returned] = await silo.grain(Box, 'a').get();
  expect(await returned.name()).toBe('b');
});

test("neither an argument nor a result shares anything with the grain's state", async () => {
  const box = (await testSilo([Box])).grain(Box, 'a');
  const fresh = () => [{ n: 1 }, new Map([['k', [1]]]), new Uint8Array([1]), new Date(1)];
  const spoil = ([object, map, bytes, date]) => [object.n++, map.get('k').pop(), bytes.fill(9), date.setTime(9)];
  const argument = fresh();
  const call = box.put(argument);
  spoil(argument);
  await call;
  spoil(await box.get());
  expect(await box.get()).toStrictEqual(fresh());
});

test('an argument or a result that cannot be stored fails the call with its path, and changes nothing', async () => {
  const box = (await testSilo([Box])).grain(Box, 'a');
  await expect(box.put([{ at: new URL('a:b') }])).rejects.toEqual(coded('NOT_STORABLE', 'arguments[0][0].at is a URL'));
  await expect(box.leak()).rejects.toEqual(coded('NOT_STORABLE', 'result.callback is a function'));
  expect(await box.get()).toEqual([]);
});

test("a grain's own error reaches its caller with its name, message, fields and stack", async () => {
  const box = (await testSilo([Box])).grain(Box, 'a');
  const error = await errorOf(() => box.fail());
  expect(error).toBeInstanceOf(RangeError);
  expect(error).toMatchObject({ message: 'too full', limit: 3, stack: expect.stringContaining('Box.fail') });
});

test("the fields of a grain's error share nothing with its state", async () => {
  const box = (await testSilo([Box])).grain(Box, 'a');
  await box.put([1]);
  (await errorOf(() => box.fail())).list.push('spoiled');
  expect(await box.get()).toEqual([1]);
});
