import { expect, test } from 'vitest';
import { parseCommand } from '../../../apps/iot/command-line.ts';
import { deviceOf } from '../../../apps/iot/serve/mqtt.ts';
import { scratchDir } from '../../support/scratch.ts';
import { startServing } from './serving.ts';

test('--serve keeps the fleet running, takes readings over HTTP, and prints the figures when it stops', async () => {
  const env = { MILLRACE_TOKEN: 'for-admins', MILLRACE_DEVICE_TOKEN: 'for-devices' };
  const { url, post, events, stop } = await startServing(scratchDir(), ['--devices', '1'], env);
  const asDevice = { authorization: 'Bearer for-devices' };
  const send = async (path, body, headers = {}) =>
    (await post(`/streams/readings/${path}`, body, { ...asDevice, ...headers })).status;

  for (let round = 0; round < 2; round++)
    expect(await send('pump?batch=true', [{ a: { t: 1 } }, { a: { t: '3' } }], { 'idempotency-key': 'k' })).toBe(200);
  expect(await send('%20pump', 7)).toBe(200);
  expect(await send('pump?batch=true', [{ a: { t: 9 } }, 'text'])).toBe(422);
  expect(await send('p'.repeat(257), 7)).toBe(400);
  expect((await post('/grains/device/pump/figures', [], asDevice)).status).toBe(403);
  expect((await fetch(`${url}/admin/status`, { headers: asDevice })).status).toBe(403);
  for (const path of ['/dashboard/', '/startup', '/metrics']) expect((await fetch(url + path)).status).toBe(200);
  const before = await events('boiler-001');
  await expect.poll(() => events('boiler-001')).toBeGreaterThan(before);

  const { code, stdout } = await stop('SIGTERM');
  expect(code).toBe(143);
  expect(JSON.parse(stdout).devices.pump).toEqual({
    events: 3,
    fields: { 'a.t': { count: 2, min: 1, max: 3, mean: 2 }, value: { count: 1, min: 7, max: 7, mean: 7 } },
  });
});

test.each([
  ['--port 1', /needs --serve/],
  ['--serve file.csv', /no file/],
  ['--serve --port 70000', /0 to 65535/],
  ['--serve --host 0.0.0.0', /MILLRACE_TOKEN/],
  ['--serve --mqtt-topic a', /needs --mqtt/],
  ['--serve --mqtt ann:hush@localhost', /^(?!.*hush).*must be a URL/],
  ['--serve --mqtt mqtt://localhost --mqtt-topic a/#/b', /not a filter/],
])('%s is refused', (args, message) => {
  expect(() => parseCommand(args.split(' '), {})).toThrow(message);
});

test.each([
  ['readings/hall/pump', 'readings/#', 'hall/pump'],
  ['plant/pump/up', 'plant/+/up', 'pump'],
  ['plant/pump', 'plant/pump', 'plant/pump'],
  ['older/pump', 'plant/+', 'older/pump'],
])('the topic %s under %s names the device %s', (topic, filter, device) => {
  expect(deviceOf(topic, filter)).toBe(device);
});
