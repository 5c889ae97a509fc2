import { mkdtempSync, writeFileSync } from 'node:fs';
import { tmpdir, userInfo } from 'node:os';
import { join } from 'node:path';
import { connectAsync } from 'mqtt';
import { expect, onTestFinished, test } from 'vitest';
import { MqttIntake } from '../../../apps/iot/serve/mqtt.ts';
import { deferred } from '../../../core/waiting.ts';
import { startServing } from '../../apps/iot/serving.ts';
import { freePort, scratchDir } from '../../support/scratch.ts';
import { startProxy } from '../cluster/support/proxy.ts';
import { nativeServer } from '../support/native-server.ts';

/** Debian's Mosquitto on loopback, with a device that publishes to it at QoS 1. */
async function mosquitto() {
  const [dir, port] = [mkdtempSync(join(tmpdir(), 'millrace-mosquitto-')), await freePort()];
  const settings = [`listener ${port} 127.0.0.1`, 'allow_anonymous true', 'max_queued_messages 10000'];
  writeFileSync(join(dir, 'test.conf'), `${settings.join('\n')}\nuser ${userInfo().username}\n`);
  const env = { PATH: `${process.env.PATH}:/usr/sbin` };
  const server = await nativeServer({ command: 'mosquitto', args: ['-c', 'test.conf'], env, dir, port });
  onTestFinished(() => server.stop());
  const url = `mqtt://127.0.0.1:${port}`;
  const device = (await connectAsync(url, { reconnectPeriod: 100 })).on('error', () => {});
  onTestFinished(() => device.endAsync(true));
  const send = (key, text, options = {}) => device.publishAsync(`readings/${key}`, text, { qos: 1, ...options });
  return { server, url, send };
}

async function startApp(dir, url, env = {}, flags = []) {
  const app = await startServing(dir, ['--devices', '0', '--mqtt', url, ...flags], env);
  await expect.poll(() => app.output.stderr).toContain('MQTT: taking');
  return app;
}

test('killed with messages in flight, it loses none, and counts those with a messageId once', async () => {
  const [{ url, send }, dir] = [await mosquitto(), scratchDir()];
  let sent = 0;
  const sendMore = () =>
    Array.from({ length: 150 }, () => ++sent).flatMap((n) => [
      send('named', JSON.stringify({ messageId: n, n })),
      send('bare', String(n)),
    ]);
  for (let round = 0; round < 2; round++) {
    const app = await startApp(dir, url);
    const before = sent;
    const sending = sendMore();
    await expect.poll(() => app.events('named'), { interval: 1 }).toBeGreaterThan(before);
    sending.push(...sendMore());
    await app.stop('SIGKILL');
    await Promise.all([...sending, ...sendMore()]);
  }
  const app = await startApp(dir, url);
  await send('named', JSON.stringify({ messageId: 1, n: 1 }));
  await send('last', '0');
  await expect.poll(() => app.events('last')).toBe(1);

  const { named, bare } = JSON.parse((await app.stop('SIGTERM')).stdout).devices;
  expect(named).toEqual({ events: sent, fields: { n: { count: sent, min: 1, max: sent, mean: (sent + 1) / 2 } } });
  expect(bare.events).toBeGreaterThanOrEqual(sent);
});

test('a message that is not durable yet is not acknowledged, and a retry keeps its id', async () => {
  const { url, send } = await mosquitto();
  function open(next) {
    const said = [];
    const options = { url, topic: 'readings/#', clientId: 'test' };
    const intake = new MqttIntake({ stream: () => ({ next }) }, options, (line) => said.push(line));
    onTestFinished(() => intake.close());
    return { intake, said };
  }
  const ids = [];
  const failing = open(async (_, { id }) => {
    ids.push(id);
    throw new Error('The disk is full.');
  });
  await expect.poll(() => failing.said.join()).toContain('taking');
  await send('a', '1');
  await send('a', '2');
  await expect.poll(() => new Set(ids).size > 1 && ids.length > 3).toBe(true);
  await failing.intake.close();
  expect(new Set(ids).size).toBe(2);
  expect(failing.said.filter((line) => line.includes('The disk is full.'))).toHaveLength(1);

  const values = [];
  const store = async ({ fields }) => void values.push(fields[0][1]);
  const working = open(store);
  await expect.poll(() => values).toEqual([1, 2]);
  await working.intake.close();
  await send('a', '3');
  open(store);
  await expect.poll(() => values).toEqual([1, 2, 3]);
});

test('a message that comes again because its connection broke before it was durable counts once', async () => {
  const { server, send } = await mosquitto();
  const proxy = await startProxy(() => server.port);
  onTestFinished(proxy.close);
  const [values, said, flush] = [[], [], deferred()];
  const next = ({ fields }) => {
    values.push(fields[0][1]);
    return flush.promise;
  };
  const options = { url: `mqtt://${proxy.address}`, topic: 'readings/#', clientId: 'test' };
  const intake = new MqttIntake({ stream: () => ({ next }) }, options, (line) => said.push(line));
  onTestFinished(() => intake.close());
  await expect.poll(() => said.join()).toContain('taking');
  for (const text of ['1', '1']) await send('a', text);
  await expect.poll(() => values).toEqual([1, 1]);
  proxy.cut('reset');
  proxy.heal();
  await send('a', '2');
  await expect.poll(() => values.at(-1)).toBe(2);
  flush.resolve();
  expect(values).toEqual([1, 1, 2]);
});

test('bad messages are counted in a small heap, an old retained one is not, and it outlives its broker', async () => {
  const { server, url, send } = await mosquitto();
  await send('pump', '1', { retain: true });
  const app = await startApp(scratchDir(), url, { NODE_OPTIONS: '--max-old-space-size=256' });
  const deep = `{"t":${'['.repeat(400_000)}${']'.repeat(400_000)}}`;
  const wide = `{"t":[${'1,'.repeat(400_000)}1]}`;
  const payloads = ['{"t":', '[1]', '', Buffer.of(0xff), deep, wide, `"${'x'.repeat(1e6)}`, Buffer.alloc(50e6, '1')];
  for (const bad of payloads) await send('pump', bad);
  for (const device of ['p'.repeat(257), 'p'.repeat(65_000), ' ']) await send(device, '1');
  for (let n = 0; n < 2000; n++) await send('pump', 'nonsense', { qos: 0 });
  await send('pump', '2', { retain: true });
  await expect.poll(() => app.events('pump')).toBe(1);

  await server.kill();
  await server.start();
  await expect.poll(() => app.output.stderr.match(/MQTT: taking/g)).toHaveLength(2);
  await send('pump', '4');
  await expect.poll(() => app.events('pump')).toBe(2);
  await server.kill();
  const { code, stdout, stderr } = await app.stop('SIGTERM');
  expect(code).toBe(143);
  expect(JSON.parse(stdout)).toMatchObject({
    rejected: payloads.length + 3 + 2000,
    devices: { pump: { fields: { value: { min: 2, max: 4 } } } },
  });
  expect(stderr).toMatch(/"readings\/pump" is rejected.*not valid JSON/);
});

test('a shared subscription names devices as its filter does, and the probes follow the broker', async () => {
  const { server, url, send } = await mosquitto();
  const app = await startApp(scratchDir(), url, {}, ['--mqtt-topic', '$share/plant/readings/+/up']);
  const probed = async () => {
    const [health, metrics] = await Promise.all([fetch(`${app.url}/health`), fetch(`${app.url}/metrics`)]);
    return [(await health.json()).checks.mqtt.status, /^millrace_iot_mqtt_up (\d)/m.exec(await metrics.text())[1]];
  };
  await send('pump-7/up', '1');
  await expect.poll(() => app.events('pump-7')).toBe(1);
  expect(await probed()).toEqual(['Healthy', '1']);
  await server.kill();
  await expect.poll(probed).toEqual(['Degraded', '0']);
  await server.start();
  await expect.poll(probed).toEqual(['Healthy', '1']);
});
