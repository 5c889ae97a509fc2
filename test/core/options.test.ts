import { defineStream, Grain, memoryStore, simpleStreams, startSilo, storeStreams } from 'millrace';
import { expect, test, vi } from 'vitest';
import { coded, errorOf, gate, testSilo } from './support.ts';

const Events = defineStream('events');

test.for([
  [{ grain: [] }, 'has no option "grain". Did you mean "grains"?'],
  [{ callTimeout: 5 }, 'Did you mean "callTimeoutMs"?'],
  [{ retry: { attemps: 1 } }, 'options.retry has no option "attemps". Did you mean "attempts"?'],
  [{ retry: { attempts: 0 } }, 'options.retry.attempts must be an integer of at least 1, but is 0'],
  [{ idleMs: '5' }, 'options.idleMs must be a positive number or Infinity, but is a string'],
  [{ callTimeoutMs: Number.NaN }, 'but is NaN'],
  [{ maxActivations: 1.5 }, 'options.maxActivations must be an integer'],
  [{ grains: [undefined] }, 'options.grains[0] must be a function, but is undefined'],
  [{ store: memoryStore }, 'options.store must be a store'],
  [{ providers: { live: simpleStreams } }, 'options.providers.live must be a provider'],
  [{ providers: { 'a b': simpleStreams() } }, 'The name "a b"'],
  [{ filters: { mine: () => true } }, 'options.filters.mine must be an object with a shouldDeliver method'],
  [{ filters: { match: { shouldDeliver: () => true } } }, 'would replace the built-in filter'],
  [{ logger: { warn() {} } }, 'options.logger must be a logger'],
  [{ dataDir: 'unused' }, 'both store and dataDir'],
])('startSilo names bad option %#', async ([options, message]) => {
  await expect(testSilo([], options)).rejects.toEqual(coded('INVALID_OPTION', message));
});

test('an option that is undefined counts as left out, and the text of a bad one is never printed', async () => {
  const silo = await testSilo([], { retry: undefined, idleMs: undefined });
  expect((await silo.status()).activations).toBe(0);
  const error = await errorOf(() => testSilo([], { store: 'mongodb://user:hunter2@db' }));
  expect(error).toEqual(coded('INVALID_OPTION', 'but is a string'));
  expect(error.message).not.toContain('hunter2');
});

test.for([
  [() => defineStream('a b/c'), 'The namespace "a b/c" must be'],
  [() => defineStream(7), "A stream's namespace must be"],
  [() => defineStream('events', { shema: Date }), 'Did you mean "schema"?'],
  [() => defineStream('events', { schema: {} }), 'a class-validator class or a Standard Schema'],
  [() => simpleStreams({ fireAndForget: 'yes' }), 'fireAndForget must be true or false'],
  [() => storeStreams({ partitions: 0 }), 'partitions must be an integer from 1'],
  [() => storeStreams({ retention: { maxAge: 1 } }), 'Did you mean "maxAgeMs"?'],
])('a stream or a provider names bad option %#', ([make, message]) => {
  expect(make).toThrow(coded('INVALID_OPTION', message));
});

const ignore = () => {};

test.for([
  [(stream) => stream.next(1, { id: 7 }), 'INVALID_OPTION', 'id must be text of 1 to 256 characters'],
  [(stream) => stream.nextBatch('abc'), 'INVALID_ARGUMENT', 'takes an array'],
  [(stream) => stream.subscribe({ from: 'earliest' }), 'INVALID_ARGUMENT', 'An observer is a function'],
  [(stream) => stream.subscribe(ignore, { form: 'earliest' }), 'INVALID_OPTION', 'Did you mean "from"?'],
  [(stream) => stream.subscribe(ignore, { from: 'earliest', last: 1 }), 'INVALID_OPTION', 'from and last'],
  [(stream) => stream.subscribe(ignore, { from: new Date('never') }), 'INVALID_OPTION', 'a Date or a token'],
  [(stream) => stream.subscribe(ignore, { from: 'beginning' }), 'INVALID_TOKEN', '"beginning"'],
  [(stream) => stream.subscribe(ignore, { after: null }), 'INVALID_TOKEN', 'is not a token'],
  [(stream) => stream.subscribe(ignore, { filter: (item) => item }), 'INVALID_OPTION', 'options.filter'],
  [(stream) => stream.events({ last: -1 }).next(), 'INVALID_OPTION', 'last must be an integer from 0'],
  [(stream) => stream.publishFrom(7), 'INVALID_ARGUMENT', 'takes an Observable'],
  [(_, silo) => silo.stream('events', 'k'), 'INVALID_ARGUMENT', 'what defineStream returned'],
  [(_, silo) => silo.stream(defineStream('a.*'), 'k'), 'INVALID_ARGUMENT', 'is a pattern'],
  [(_, silo) => silo.stream(defineStream('a', { provider: 'defualt' }), 'k'), 'UNKNOWN_PROVIDER', '"default"?'],
  [(_, silo) => silo.stop({ timeout: 1 }), 'INVALID_OPTION', 'Did you mean "timeoutMs"?'],
])('a running silo names misuse %#', async ([misuse, code, message]) => {
  const silo = await testSilo();
  expect(await errorOf(() => misuse(silo.stream(Events, 'k'), silo))).toEqual(coded(code, message));
});

test('inside a grain, subscribe with a handler points to observe', async () => {
  class Confused extends Grain {
    static type = 'confused';
    async listen() {
      await this.stream(Events, 'k').subscribe(ignore);
    }
  }
  const silo = await testSilo([Confused]);
  await expect(silo.grain(Confused, 'a').listen()).rejects.toEqual(coded('INVALID_ARGUMENT', 'this.observe'));
});

test('an aborted start does not wait for a store that hangs, and closes it once it has opened', async () => {
  const [store, opening, answered] = [memoryStore(), gate(), gate()];
  const close = vi.fn(() => store.close());
  const open = async (context) => {
    opening.open();
    await answered.opened;
    await store.open(context);
  };
  const controller = new AbortController();
  const starting = testSilo([], { store: { ...store, open, close }, signal: controller.signal });
  await opening.opened;

  controller.abort();

  await expect(starting).rejects.toEqual(coded('ABORTED'));
  expect(close).not.toHaveBeenCalled();
  answered.open();
  await expect.poll(() => close.mock.calls.length).toBe(1);
});

test('a promise or a Map in place of options is refused, and not taken for an empty object', async () => {
  await expect(startSilo(Promise.resolve({}))).rejects.toThrow(/must be an object, but is a Promise/);
  await expect(startSilo({ providers: new Map() })).rejects.toThrow(/providers must be an object, but is a Map/);
});

test('a start that is aborted while a per-silo grain activates lets go of its store at once', async () => {
  const [store, activating, controller] = [memoryStore(), gate(), new AbortController()];
  class Stuck extends Grain {
    static type = 'stuck';
    static options = { perSilo: true };
    onActivate() {
      activating.open();
      return gate().opened;
    }
  }
  const starting = testSilo([Stuck], { store, signal: controller.signal });
  await activating.opened;

  controller.abort();

  await expect(starting).rejects.toEqual(coded('ABORTED'));
  expect((await (await testSilo([], { store })).status()).membership).toBe('alone');
});

test('a pump that starts after its silo was aborted is stopped', async () => {
  const [asked, answered, controller, stop] = [gate(), gate(), new AbortController(), vi.fn(async () => {})];
  const startPump = async () => {
    asked.open();
    await answered.opened;
    return { drain: async () => {}, stop };
  };
  const starting = testSilo([], {
    providers: { default: { ...storeStreams(), startPump } },
    signal: controller.signal,
  });
  await asked.opened;

  controller.abort();

  await expect(starting).rejects.toEqual(coded('ABORTED'));
  answered.open();
  await expect.poll(() => stop.mock.calls.length).toBe(1);
});
