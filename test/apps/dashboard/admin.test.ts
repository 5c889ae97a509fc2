import { dashboard, startGateway } from 'millrace/gateway';
import { expect, test } from 'vitest';
import { callerOf } from '../gateway/support.ts';
import { Alerts, Readings, Signals, served, TOKEN } from './support.ts';

const ROUTES = [
  ...['status', 'activity', 'feeds', 'grain', 'subscriptions', 'explain', 'tail', 'dead-letters'].map((path) => [
    'GET',
    path,
  ]),
  ['POST', 'dead-letters/x/replay'],
  ['DELETE', 'dead-letters/x'],
];

test('every route needs an administrator, from this origin, under a known host name', async () => {
  const { gateway } = await served();
  const admin = { authorization: `Bearer ${TOKEN}` };
  const refused = [
    [401, {}],
    [401, { authorization: 'Bearer wrong' }],
    [403, { authorization: 'Bearer a-guest-token' }],
    [403, { ...admin, origin: 'https://elsewhere.example' }],
    [403, { ...admin, host: 'rebound.example' }],
  ];
  for (const [method, path] of ROUTES) {
    for (const [status, headers] of refused) {
      const response = await callerOf(gateway.url).send(method, `/admin/${path}`, undefined, headers);
      expect([path, response.status, response.body.status]).toEqual([path, status, status]);
    }
  }
});

test('a caller is not told why the authorisation hook failed', async () => {
  const { ask } = await served({ authorize: () => Promise.reject(new Error('A secret place is down.')) });
  const response = await ask('status');
  expect(response.status).toBe(500);
  expect(await response.text()).not.toContain('secret');
});

test('the page needs no token, has a strict policy, and is served only under a known host name', async () => {
  const { gateway } = await served();
  const page = await fetch(`${gateway.url}/dashboard`);
  expect(page.url).toBe(`${gateway.url}/dashboard/`);
  expect(await page.text()).toContain('<title>Millrace</title>');
  expect(page.headers.get('content-security-policy')).toMatch(/default-src 'none'.*frame-ancestors 'none'/);
  expect(page.headers.get('referrer-policy')).toBe('no-referrer');
  expect((await callerOf(gateway.url).get('/dashboard/', { host: 'rebound.example' })).status).toBe(403);
  expect((await fetch(`${gateway.url}/dashboard/plugin.ts`)).status).toBe(404);
});

test('it refuses to start without a silo or a guard', async () => {
  const { silo } = await served();
  const start = (optionsOf) =>
    startGateway(silo, { port: 0, extend: (app, access) => app.register(dashboard, optionsOf(access)) });
  await expect(start(() => ({ silo }))).rejects.toThrow(/access must be/);
  await expect(start((access) => ({ access }))).rejects.toThrow(/silo must be/);
});

test('a grain with any key is reported, with its subscriptions', async () => {
  const { silo, get } = await served();
  const key = '../é?&=+ #';
  await silo.stream(Readings, key).next({ at: new Date(0), big: 5n });
  await silo.grain('device', key).watch();
  await silo.drain();
  const query = new URLSearchParams({ type: 'device', key });
  const hot = { name: 'hot', stream: { namespace: 'alerts', key: 'all' }, filter: { data: { level: 'hot' } } };
  expect(await get(`grain?${query}`)).toMatchObject({
    states: [{ name: 'seen', value: [{ at: '1970-01-01T00:00:00.000Z', big: '5' }] }],
    reminders: [{ name: 'service' }],
  });
  expect(await get(`subscriptions?${query}`)).toMatchObject({ implicit: [{ namespace: 'readings' }], explicit: [hot] });
  expect(await get('feeds')).toMatchObject([{ namespace: 'readings' }, { namespace: 'alerts', kind: 'explicit' }]);
  expect(await get('status')).toMatchObject({ membership: 'alone', types: { device: { activations: 1 } } });
});

test.each([
  ['grain?type=device', 400, /key is required/],
  ['grain?type=device&key=a&key=b', 400, /more than once/],
  ['grain?type=nope&key=a', 404, /nope/],
  ['explain?type=device&key=a&namespace=readings&last=101', 400, /last.*1 to 100/],
  ['explain?type=device&key=a&namespace=readings&provider=nope', 404, /No provider is named "nope"/],
  ['dead-letters?limit=x', 400, /limit must be a whole number/],
  ['dead-letters?limt=1', 400, /no parameter "limt"/],
  ['tail?namespace=readings&key=a&filter={', 400, /filter/],
  ['tail?namespace=readings&key=a&filter={"a":{"$nope":1}}', 400, /\$nope/],
])('%s is refused with its cause', async (path, status, detail) => {
  const { get } = await served();
  expect(await get(path)).toMatchObject({ status, detail: expect.stringMatching(detail) });
});

test('dead letters are listed in pages, replayed once, and discarded', async () => {
  const { silo, world, ask, get } = await served();
  await silo.stream(Readings, 'a').nextBatch([{ bad: 'one' }, { bad: 'two' }]);
  await silo.drain();
  const first = await get('dead-letters?limit=1');
  const second = await get(`dead-letters?limit=1&after=${first.next}`);
  expect(first.letters).toMatchObject([{ item: { bad: 'one' }, error: { name: 'RangeError' } }]);
  expect(second).toMatchObject({ letters: [{ item: { bad: 'two' } }], next: null });

  const replay = () => ask(`dead-letters/${first.next}/replay`, { method: 'POST' });
  expect(await (await replay()).json()).toMatchObject({
    status: 422,
    detail: expect.stringContaining('RangeError: one'),
  });
  world.mended = true;
  expect([(await replay()).status, (await replay()).status]).toEqual([204, 404]);
  expect((await ask(`dead-letters/${second.letters[0].id}`, { method: 'DELETE' })).status).toBe(204);
  expect(await get('dead-letters')).toEqual({ letters: [], next: null });
  expect(await silo.grain('device', 'a').all()).toEqual([{ bad: 'one' }]);
});

test('each way of missing an event has its own answer', async () => {
  const { silo, get } = await served();
  const answer = async (query) => (await get(`explain?type=device&${query}`)).sentences.join(' ');
  await silo.stream(Alerts, 'all').next({ level: 'hot' });
  await silo.grain('device', 'a').watch();
  await silo.subscriptions.add(silo.grain('device', 'a'), Signals, 'a');
  await silo.stream(Readings, 'a').nextBatch([{ n: 1 }, { noise: 1 }, { noise: 2 }, { bad: 'Hot.' }]);
  await silo.stream(Readings, 'fine').next({ n: 1 });
  await silo.drain();
  expect(await answer('key=a&namespace=readings')).toMatch(
    /not handled 3 of the latest 4 events.*2 events: the filter.*One event: it failed with "Hot.".*dead letter/,
  );
  expect(await answer('key=fine&namespace=readings')).toMatch(/^This grain has handled the latest event/);
  expect(await answer('key=A&namespace=readings')).toMatch(/holds no events.*case-sensitive/);
  expect(await answer('key=b&namespace=readings&streamKey=fine')).toMatch(/grain with the key "fine" instead/);
  expect(await answer('key=a&namespace=alerts')).toMatch(/not subscribed to "alerts\/a".*subscribed to.*"alerts\/all"/);
  expect(await answer('key=a&namespace=alerts&streamKey=all')).toMatch(/before the start of the subscription "hot"/);
  expect(await answer('key=a&namespace=signals&provider=simple')).toMatch(/simple stream/);
  await silo.stream(Readings, 'stuck').next({ hold: true });
  await expect.poll(() => answer('key=stuck&namespace=readings')).toMatch(/waits its turn.*The grain is busy/);
});

test('the activity adds up to what happened, and gives only what is new', async () => {
  const { silo, get } = await served();
  await silo.stream(Readings, 'busy').nextBatch(Array.from({ length: 50 }, (_, n) => ({ n })));
  await silo.stream(Readings, 'calm').nextBatch([{ n: 1 }, { bad: 'No.' }]);
  await silo.grain('device', 'calm').all();
  await silo.drain();
  const names = ['published', 'delivered', 'calls', 'retries', 'deadLetters'];
  const totals = ({ samples }) => names.map((name) => samples.reduce((sum, sample) => sum + sample[name], 0));
  await expect.poll(async () => totals(await get('activity'))).toEqual([52, 51, 1, 1, 1]);
  const { samples } = await get('activity');
  expect(totals(await get(`activity?after=${samples.at(-1).number}`))).toEqual([0, 0, 0, 0, 0]);
});

test('a tail reads a stream that the gateway does not list, and ends when the gateway closes', async () => {
  const { silo, gateway, ask } = await served();
  await silo.stream(Alerts, 'all').nextBatch([{ n: 1 }, { n: 2 }]);
  const response = await ask('tail?namespace=alerts&key=all&from=earliest&filter={"n":{"$gt":1}}');
  const chunks = [];
  const ended = response.body
    .pipeThrough(new TextDecoderStream())
    .pipeTo(new WritableStream({ write: (chunk) => void chunks.push(chunk) }))
    .catch(() => {});
  await silo.stream(Alerts, 'all').next({ n: 3 });
  await expect.poll(() => chunks.join('').match(/"n":\d/g)).toEqual(['"n":2', '"n":3']);
  await gateway.close();
  await ended;
});
