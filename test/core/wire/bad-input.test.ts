import fc from 'fast-check';
import { expect, test } from 'vitest';
import { pack } from '../../../core/values/codec.ts';
import { coded, Doubles, Numbers, range, Signals, testCluster, twoStages } from '../cluster/harness.ts';
import { admitted, frame, stranger } from './raw.ts';

const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');
const nothing = pack([{}]);
const sample = (arbitrary, numRuns) => fc.sample(arbitrary, { seed: 1, numRuns });

/** A silo, and a check that a client which was there all along has been served throughout on its one connection. */
async function watchedSilo() {
  const cluster = testCluster(twoStages, { callTimeoutMs: 10_000 });
  const silo = await cluster.start('a');
  const bystander = await admitted(silo);
  const client = await cluster.connect([silo]);
  const stillServes = async () => {
    await client.stream(Numbers, 'bystander').next(21);
    await expect.poll(() => client.grain('second', 'to bystander').seen()).toEqual([42]);
    expect(await Promise.race([bystander.closed, bystander.request('survey')])).toHaveProperty('value');
  };
  return { silo, stillServes };
}

// Each level names the one before twice, so a reader that follows references meets 2^40 values.
const id = (level) => level.toString(16).padStart(8, '0');
const doubling = range(40).map((level) => `d669${id(level + 1)} 92 d670${id(level)} d670${id(level)}`);

const BAD_MESSAGEPACK = {
  'a list that claims four billion items': hex('dd ffffffff'),
  'a map that claims four billion members': hex('df ffffffff'),
  'text that claims four gigabytes': hex('db ffffffff 41'),
  'bytes that claim four gigabytes': hex('c6 ffffffff 00'),
  'lists in lists that each claim thirty million items': hex('dd 01ffffff'.repeat(5000)),
  'a million nested lists': Buffer.alloc(1e6, 0x91),
  'nested maps': hex('81 a161'.repeat(100_000)),
  'a truncated message': pack([0, 1, 'survey', 'a payload']).subarray(0, -3),
  'an extension that sends the reader backwards': hex('a0a0 d662fffffffc c0 c0'),
  'an extension that doubles itself': hex(`91 91 dc0029 d669${id(0)} 9101 ${doubling.join('')}`),
  'an extension that defines a record': hex('91 91 d47240 91a161 01'),
};

test('before the handshake, garbage and oversized or malformed greetings close only their own connection', async () => {
  const { silo, stillServes } = await watchedSilo();
  const greetings = fc.record({ millrace: fc.jsonValue(), nonce: fc.jsonValue(), refusal: fc.jsonValue() });
  const inputs = [
    Buffer.from('GET / HTTP/1.1\r\n\r\n'),
    hex('ffffffff'),
    hex('00000000'),
    hex('00000401'),
    ...['null', '[]', '['.repeat(1000), '{"refusal":{"toString":1}}', '{"millrace":[1],"role":"admin"}'].map(frame),
    frame(pack([0, 1, 'survey'])),
    ...sample(fc.uint8Array({ minLength: 1 }), 30).map(frame),
    ...sample(greetings, 30).map((greeting) => frame(JSON.stringify(greeting))),
  ];
  for (const input of inputs) {
    const { socket, closed } = await stranger(silo);
    socket.write(input);
    expect(await closed).toBe('');
  }
  await stillServes();
});

test('a stranger that says nothing, or half of something, is dropped and delays nobody', async () => {
  const { silo, stillServes } = await watchedSilo();
  const strangers = await Promise.all(range(50).map(() => stranger(silo)));
  for (const { socket } of strangers.slice(25)) socket.write(frame('{"millrace":[1]}').subarray(0, 9));
  await stillServes();
  expect(new Set(await Promise.all(strangers.map(({ closed }) => closed)))).toEqual(new Set(['']));
});

test('after the handshake, a bad frame closes only its own connection', async () => {
  const { silo, stillServes } = await watchedSilo();
  const messages = [null, 'text', {}, [], [9], [0], [0, 'id', 'survey'], [1, 7, 'unasked'], [2, 7, '{}']];
  const inputs = [
    hex('ffffffff'),
    hex('00000000'),
    hex('01040001'),
    ...Object.values(BAD_MESSAGEPACK).map(frame),
    ...messages.map((message) => frame(pack(message))),
    ...sample(fc.uint8Array({ minLength: 8, maxLength: 200, size: 'max' }), 60).map(frame),
  ];
  for (const [index, input] of inputs.entries()) {
    const { socket, closed, request } = await admitted(silo, index % 2 === 0 ? 'client' : 'silo');
    socket.write(input);
    expect(await Promise.race([closed.then(() => 'closed'), request('survey')]), `input ${index}`).toBe('closed');
  }
  await stillServes();
});

test('bad MessagePack inside a request fails that request, and nothing is run or published', async () => {
  const { silo, stillServes } = await watchedSilo();
  const { request } = await admitted(silo);
  const stream = ['default', 'numbers', 'k'];
  for (const [name, bytes] of Object.entries(BAD_MESSAGEPACK)) {
    const answers = await Promise.all([
      request('call', ['first', 'k', ['add', bytes]]),
      request('publish', [stream, 'item', bytes, true]),
      request('subscribe', [1, stream, bytes]),
    ]);
    // What would decode to too much is turned away before the decoder can find it malformed.
    expect(answers, name).toEqual(Array(3).fill(coded(expect.stringMatching(/^(CORRUPT_DATA|TOO_LARGE)$/))));
  }
  await stillServes();
  expect(await silo.grain('first', 'k').seen()).toEqual([]);
});

test('a subscription cannot resume from what is no position in the log', async () => {
  const { request } = await admitted((await watchedSilo()).silo);
  const subscribe = (number, ...rest) => request('subscribe', [number, ['default', 'numbers', 'k'], nothing, ...rest]);
  const [, log] = (await subscribe(1, undefined, false)).value;
  expect(await subscribe(2, [[99, 0]], false, log)).toEqual(coded('SILO_UNAVAILABLE', 'partition'));
  expect(await subscribe(3, [[0, -1]], false, log)).toEqual(coded('PROTOCOL_ERROR', 'position'));
});

test('frames that are announced and never sent take no memory', async () => {
  const { silo, stillServes } = await watchedSilo();
  const before = process.memoryUsage().arrayBuffers;
  for (const _ of range(40)) (await admitted(silo)).socket.write(hex('01000000 00'));
  await stillServes();
  expect(process.memoryUsage().arrayBuffers - before).toBeLessThan(32 * 2 ** 20);
});

const event = [
  { namespace: 'signals', key: 'k', kind: 'item', payload: nothing, offset: 0, timestamp: 0 },
  1,
  0,
  nothing,
];
const events = [0, [[0, event]]];
const subscription = { provider: 'default', id: 'id', name: 'n', namespace: 'doubles', key: 'k', starts: [[0, 0]] };
const REQUESTS = {
  client: [
    ['call', ['first', 'k', ['add', pack([[1]]), undefined]]],
    ['publish', [['default', 'doubles', 'k'], 'item', pack([[1]]), false, 'id', '{}']],
    ['publish', [['simple', 'signals', 'k'], 'error', pack([[1]]), true, undefined]],
    ['subscribe', [1, ['default', 'doubles', 'k'], nothing, undefined, false]],
    ['subscribe', [2, ['default', 'doubles', 'k'], nothing, [[0, 0]], false]],
    ['subscribe', [3, ['simple', 'signals', 'k'], nothing, undefined, true]],
    ['unsubscribe', [1, true, [[0, 0]]]],
    ['forget', [['default', 'doubles', 'k'], 'name']],
    ['resolve', [['default', 'doubles', 'k'], nothing]],
  ],
  silo: [
    ['errand', ['call', 'first', 'k', ['add', pack([[1]])], 0, [['label', 'turn']], true]],
    ['errand', ['deliver', 'second', 'k', ['id', 'n', 'signals', 'k', undefined], 0, undefined, 0, 'default', events]],
    ['errand', ['deliver-simple', 'second', 'k', ['id', 'n', 'signals', 'k'], 0, undefined, 0, 'simple', events]],
    ['errand', ['administer', 'second', 'k', pack([{ action: 'list' }]), 0]],
    ['errand', ['settle-letter', 'second', 'k', ['id', true], 0]],
    ['errand', ['wake', 'second', 'k', [1, 1], 0]],
    ['relay', ['simple', events, ['id'], undefined]],
    ['register', ['first', 'k', 'member', 1]],
    ['subscribed', { subscription, grain: { type: 'second', key: 'k' }, unloaded: [0] }],
    ['unsubscribed', ['default', 'id']],
    ['replay', 'id'],
    ['callback', ['id', ['add', pack([[1]]), undefined]]],
  ],
};
const ODD_VALUES = [
  undefined,
  null,
  true,
  -1,
  0.5,
  99,
  2 ** 53,
  Number.NaN,
  '',
  '__proto__',
  '\0',
  [],
  [[]],
  {},
  nothing,
];

/** The value with one of its parts replaced. The steps choose which. */
function mutate(value, [step, ...steps], odd) {
  if (step === undefined || typeof value !== 'object' || value === null || value instanceof Uint8Array) return odd;
  const names = Object.keys(value);
  const name = names[step % names.length];
  const copy = Array.isArray(value) ? [...value] : { ...value };
  return Object.assign(copy, { [name]: mutate(value[name], steps, odd) });
}

test.each(['client', 'silo'])('malformed requests of a %s leave the silo serving', async (role) => {
  const { silo, stillServes } = await watchedSilo();
  const steps = fc.array(fc.noBias(fc.nat(999)), { maxLength: 6 });
  const mutations = fc.tuple(fc.constantFrom(...REQUESTS[role]), steps, fc.constantFrom(...ODD_VALUES));
  const runs = Number(process.env.FUZZ_RUNS ?? 40);
  for (const batch of sample(fc.array(fc.noBias(mutations), { minLength: 10, maxLength: 10 }), runs)) {
    const { socket, request } = await admitted(silo, role);
    for (const [[operation, payload], path, odd] of batch) void request(operation, mutate(payload, path, odd));
    expect(await request('no such operation')).toEqual(coded('PROTOCOL_ERROR', 'no such operation'));
    silo
      .stream(Signals, 'k')
      .next(1)
      .catch(() => {});
    await silo.stream(Doubles, 'k').next(1);
    // A subscription whose grain's type no silo hosts is not malformed, and drain would wait for such a silo.
    await request('unsubscribed', ['default', subscription.id]);
    socket.destroy();
  }
  await stillServes();
  await silo.drain();
});
