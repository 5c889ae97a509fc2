import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { connect, Grain, MillraceError, storeStreams } from 'millrace';
import { describe, expect, onTestFinished, test } from 'vitest';
import { freePort } from '../../support/scratch.ts';
import { Notes, openSilo, serve, setUp } from './support.ts';

const MISSING = '/no/such/folder/secret';
const caught = (work) => {
  try {
    work();
  } catch (error) {
    return error;
  }
};
const unreadable = () => caught(() => readFileSync(MISSING));
const ERRORS = {
  file: unreadable,
  quoted: () => new Error(`Loading failed: ${unreadable().message}`),
  wrapped: () => new Error(`${MISSING} is unreadable.`, { cause: unreadable() }),
  command: () => caught(() => execFileSync('ls', [MISSING], { stdio: 'pipe' })),
  node: () => caught(() => process.dlopen({ exports: {} }, MISSING)),
  ours: () => new MillraceError('NOT_FOUND', unreadable().message),
  worded: () => Object.assign(new Error('It has expired.', { cause: unreadable() }), { code: 'ERR_EXPIRED' }),
};

class Desk extends Grain {
  static type = 'desk';
  static options = { methods: { visit: { readOnly: true } } };
  #visits = 0;
  who() {
    return this.runtime.context;
  }
  visit() {
    return ++this.#visits;
  }
  fail(kind) {
    throw ERRORS[kind]();
  }
}

const grains = [{ grain: Desk, methods: ['who', 'fail', { name: 'visit', cacheMs: 600_000 }] }];
const open = (options) => setUp({ grains, ...options }, { grains: [Desk] });
const bearer = (token) => ({ authorization: `Bearer ${token}` });

async function heardOn(silo) {
  const heard = [];
  await silo.stream(Notes, 'a').subscribe((item, { context }) => void heard.push([item, context?.caller]));
  return () => silo.drain().then(() => heard);
}

test("grains and handlers are told the token's name, whatever else the caller sends, through a client too", async () => {
  const silo = await openSilo({ grains: [Desk], cluster: { port: await freePort() } });
  const client = await connect({ seeds: [silo.address] });
  onTestFinished(() => client.close());
  const heard = await heardOn(silo);
  const headers = { ...bearer('a'), caller: 'bob', baggage: 'caller=bob', traceparent: '","caller":"bob' };
  for (const backend of [silo, client]) {
    const { post } = await serve(backend, { grains, tokens: { ann: 'a' } });
    expect((await post('/grains/desk/a/who', [], headers)).body).toEqual({ caller: 'ann' });
    await post('/streams/notes/a', 1, headers);
  }
  expect((await heard()).flat()).toEqual([1, 'ann', 1, 'ann']);
});

test('the hook can name the caller and add to the context, and only with allow', async () => {
  const answers = {
    named: { allow: true, caller: 'bob', context: { tenant: 'acme' } },
    added: { allow: true, context: { tenant: 'acme' } },
    user: { caller: 'bob' },
    numbered: { allow: true, caller: 7 },
    smuggled: { allow: true, context: { caller: 'bob' } },
    long: { allow: true, context: { note: 'x'.repeat(4096) } },
  };
  const { post, logger } = await open({ tokens: { ann: 'a' }, authorize: async ({ key }) => answers[key] });
  const who = async (key) => (await post(`/grains/desk/${key}/who`, [], bearer('a'))).body;
  expect(await who('named')).toEqual({ caller: 'bob', tenant: 'acme' });
  expect(await who('added')).toEqual({ caller: 'ann', tenant: 'acme' });
  expect((await who('user')).status).toBe(403);
  for (const key of ['numbered', 'smuggled', 'long']) expect((await who(key)).status).toBe(500);
  expect(JSON.stringify(logger.lines)).toMatch(/What authorize returns must have text/);
});

test('a backend that gives objects of its own for grains is still served, with a warning', async () => {
  const silo = await openSilo();
  const backend = { stream: silo.stream.bind(silo), grain: () => ({ who: async () => 'nobody' }) };
  const { post, logger } = await serve(backend, { grains, tokens: ['a'] });
  expect((await post('/grains/desk/a/who', [], bearer('a'))).body).toBe('nobody');
  expect(JSON.stringify(logger.lines)).toMatch(/not told who is calling/);
});

describe("an idempotency key is its caller's own", () => {
  const publishAll = async (authorize, requests) => {
    const { silo, post, logger } = await open({ authorize });
    const heard = await heardOn(silo);
    for (const [item, headers] of requests)
      await post('/streams/notes/a', item, { 'idempotency-key': '1', ...headers });
    return { heard: (await heard()).flat(), warnings: logger.lines.length };
  };

  test('by its name, even after its token has changed', async () => {
    const requests = ['ann.1', 'bob.1', 'ann.2'].map((token) => ['hi', bearer(token)]);
    const named = ({ token }) => ({ allow: true, caller: token.split('.')[0] });
    expect(await publishAll(named, requests)).toEqual({ heard: ['hi', 'ann', 'hi', 'bob'], warnings: 0 });
  });

  test('by its token or else its body, with one warning, if the hook gives no name', async () => {
    const byToken = ['ann', 'bob', 'ann'].map((token) => ['hi', bearer(token)]);
    const byCookie = ['ann', 'bob', 'ann'].map((name) => [name, { cookie: `user=${name}` }]);
    const { heard, warnings } = await publishAll(() => true, [...byToken, ...byCookie]);
    expect([heard.filter(Boolean), warnings]).toEqual([['hi', 'hi', 'ann', 'bob'], 1]);
  });
});

test('a cached answer is reused only for the same caller and context, whatever the trace', async () => {
  const authorize = ({ headers: { user, tenant = '' } }) => ({ allow: true, caller: user, context: { tenant } });
  const { post } = await open({ authorize });
  const traceparent = `00-${'a'.repeat(32)}-${'b'.repeat(16)}-01`;
  const callers = [{ user: 'ann' }, { user: 'bob' }, { user: 'ann', tenant: 'acme' }, bearer('c'), bearer('d')];
  const visits = [];
  for (const headers of [...callers, { user: 'ann', traceparent }, bearer('c')])
    visits.push((await post('/grains/desk/a/visit', [], headers)).body);
  expect(visits).toEqual([1, 2, 3, 4, 5, 1, 4]);
});

test.each(['file', 'quoted', 'wrapped', 'command', 'node', 'ours'])(
  "a system error's text (%s) goes to the log and not to the caller",
  async (kind) => {
    const { post, logger } = await open();
    expect((await post('/grains/desk/a/fail', ['worded'])).body.detail).toBe('It has expired.');
    const { status, body } = await post('/grains/desk/a/fail', [kind]);
    expect(status).toBe(kind === 'ours' ? 404 : 422);
    expect(JSON.stringify(body)).not.toContain(MISSING);
    expect(logger.lines.map((line) => JSON.stringify(line))).toEqual([
      expect.stringContaining('It has expired.'),
      expect.stringContaining(MISSING),
    ]);
  },
);

test('hideErrors hides more, and error marks are treated as errors are', async () => {
  const { silo, post, sse, socket } = await open({ hideErrors: ({ code }) => code === 'ERR_EXPIRED' });
  const { body } = await post('/grains/desk/a/fail', ['worded']);
  expect(body).toMatchObject({ status: 422, code: 'GRAIN_ERROR' });
  expect(JSON.stringify(body)).not.toMatch(/expired/i);
  for (const error of [unreadable(), ERRORS.worded(), new Error('Plain.')]) await silo.stream(Notes, 'a').error(error);
  for (const read of [sse, socket]) {
    const { frames } = await read('/streams/notes/a?from=earliest');
    await expect
      .poll(() => frames.slice(1).map(({ error }) => error))
      .toEqual([
        { name: 'Error', code: 'ENOENT', message: body.detail },
        { name: 'Error', message: body.detail },
        { name: 'Error', message: 'Plain.' },
      ]);
  }
});

test("a codec's refusal of a publish is hidden as a grain's error is, and then logged", async () => {
  const encode = (kind) => Promise.reject(kind === 'system' ? unreadable() : new Error(`The ${kind} is wrong.`));
  const provider = { ...storeStreams(), encoding: { encode, decode: String } };
  const hideErrors = ({ message }) => message.includes('registry');
  const { post, logger } = await setUp({ hideErrors }, { providers: { default: provider } });
  const refusal = async (kind) => (await post('/streams/notes/a', kind)).body;
  expect((await refusal('field')).detail).toContain('The field is wrong.');
  const hidden = { status: 422, code: 'NOT_STORABLE', detail: expect.stringContaining('keeps the reason') };
  expect(await refusal('system')).toMatchObject(hidden);
  expect(logger.lines.map(({ fields }) => fields.error)).toEqual([expect.stringContaining(MISSING)]);
  expect(await refusal('registry')).toMatchObject(hidden);
});
