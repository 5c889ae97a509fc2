import { connect, Grain } from 'millrace';
import { describe, expect, test } from 'vitest';
import { clusterOptions } from '../../../core/cluster/options.ts';
import { pack } from '../../../core/values/codec.ts';
import { coded, placesOf, SECRET, testCluster, twoStages } from '../cluster/harness.ts';
import { authority } from './certificates.ts';
import { startBehindProxy, testProxy, testServer } from './proxy.ts';
import { admitted, frame, stranger } from './raw.ts';

const refused = (text = '') => coded('CONNECTION_REFUSED', text);

describe('the handshake', () => {
  test('two sides use a version that they share, and say so when there is none', async () => {
    const silo = await testCluster(twoStages).start('a');
    const greet = async (versions) => {
      const { socket, closed } = await stranger(silo);
      socket.write(frame(JSON.stringify({ millrace: versions, nonce: 'n', role: 'client' })));
      socket.write(frame('{}'));
      return closed;
    };
    expect(await greet([1, 99])).toContain('"version":1');
    expect(await greet([99])).toContain('only protocol version 1');

    const future = await testServer((socket) => socket.write(frame('{"version":99,"nonce":"n"}')));
    await expect(connect({ seeds: [future.address] })).rejects.toEqual(refused('version'));
  });

  test('a client or a silo with a wrong secret, no secret or another service is refused at once', async () => {
    const cluster = testCluster(twoStages);
    const a = await cluster.start('a');
    for (const secret of ['open barley', undefined]) {
      await expect(cluster.connect([a], { secret })).rejects.toEqual(refused('secret'));
      await expect(cluster.start('b', { cluster: { secret } })).rejects.toEqual(refused('secret'));
    }
    await expect(cluster.connect([a], { serviceId: 'other' })).rejects.toEqual(refused('service'));
    expect((await a.status()).silos).toHaveLength(1);
  });

  test('a client refuses a listener that does not know the secret', async () => {
    const answers = Buffer.concat([frame('{"version":1,"nonce":"n"}'), frame('{"proof":"trust me"}')]);
    const { address } = await testServer((socket) => socket.write(answers));
    await expect(connect({ seeds: [address], secret: SECRET })).rejects.toEqual(refused('does not know the secret'));
  });

  test('the secret is neither on the wire nor in the store, and a recorded session cannot be played again', async () => {
    const cluster = testCluster(twoStages);
    const [a, proxy] = await startBehindProxy(cluster, 'a');
    const client = await cluster.connect([a]);
    await client.grain('first', 'k').add('once');
    const { socket, closed } = await stranger(a);
    socket.write(proxy.inbound());
    expect(await closed).toContain('secret is wrong');
    expect(await client.grain('first', 'k').seen()).toEqual(['once']);

    await cluster.start('b');
    const forms = ['utf8', 'hex', 'base64url'].map((encoding) => Buffer.from(SECRET).toString(encoding));
    expect([proxy.count('"silo"') > 0, ...forms.map(proxy.count)]).toEqual([true, 0, 0, 0]);
    const stored = await cluster.store.scan('', { limit: 1000 });
    expect(stored.filter(({ value }) => Buffer.from(value).includes(SECRET))).toEqual([]);
  });
});

describe('TLS', () => {
  const [ours, theirs] = [authority('ours'), authority('theirs')];

  test('hides the traffic of silos and clients, who check the silo’s authority and name', async () => {
    const cluster = testCluster(twoStages);
    const options = { cluster: { tls: { ...ours.issue('silo.test'), servername: 'silo.test' } } };
    const [a, proxy] = await startBehindProxy(cluster, 'a', options);
    await cluster.start('b', options);
    const client = await cluster.connect([a], { tls: { ca: ours.ca, servername: 'silo.test' } });
    expect(new Set(await placesOf(client, 'first'))).toEqual(new Set('ab'));
    expect([proxy.inbound().length > 1000, proxy.count('where'), proxy.count('millrace')]).toEqual([true, 0, 0]);

    const tls = { ca: theirs.ca, servername: 'silo.test' };
    await expect(cluster.connect([a], { tls })).rejects.toEqual(refused('certificate'));
    await expect(cluster.connect([a], { tls: { ca: ours.ca } })).rejects.toEqual(refused('altnames'));
    await expect(cluster.connect([a], { connectTimeoutMs: 300 })).rejects.toThrow(/CONNECTION_REFUSED|UNAVAILABLE/);
  });

  test('when mutual, needs no secret, and admits only those that its authority has certified', async () => {
    const cluster = testCluster(twoStages);
    const [a] = await cluster.startAll('ab', {
      cluster: { secret: undefined, tls: { ...ours.issue(), mutual: true } },
    });
    const client = await cluster.connect([a], { secret: undefined, tls: ours.issue('client.test') });
    expect(new Set(await placesOf(client, 'first'))).toEqual(new Set('ab'));
    for (const tls of [{ ca: ours.ca }, { ...theirs.issue(), ca: ours.ca }]) {
      const connecting = cluster.connect([a], { secret: undefined, tls, connectTimeoutMs: 500 });
      await expect(connecting).rejects.toThrow(/CONNECTION_REFUSED|UNAVAILABLE/);
    }
  });

  test('a key that is not its certificate’s fails a silo’s start and a client’s, at once', async () => {
    const tls = { ...ours.issue(), key: ours.issue().key };
    const cluster = testCluster(twoStages);
    await expect(cluster.start('a', { cluster: { tls } })).rejects.toEqual(coded('INVALID_OPTION', 'mismatch'));
    await expect(cluster.connect([await testProxy()], { tls })).rejects.toEqual(refused('mismatch'));
  });
});

test('listening beyond loopback needs a secret or mutual TLS', () => {
  const check = (options) => () => clusterOptions(options, 'cluster');
  const tls = { cert: 'cert', key: 'key', ca: 'ca' };
  for (const host of ['0.0.0.0', '::', '192.0.2.1', 'silo.test', '127.0.0.1.silo.test']) {
    for (const open of [{}, { tls }, { secret: '' }, { tls: { ...tls, ca: undefined, mutual: true } }])
      expect(check({ host, ...open })).toThrow('INVALID_OPTION');
    for (const guarded of [{ secret: SECRET }, { tls: { ...tls, mutual: true } }])
      expect(check({ host, ...guarded })).not.toThrow();
  }
  for (const host of [undefined, 'localhost', '127.0.0.2', '::1']) expect(check({ host })).not.toThrow();
});

test('only a grain’s callable methods can be reached, by a client or by a silo', async () => {
  const ran = [];
  class Guarded extends Grain {
    static type = 'guarded';
    static helper = () => ran.push('static');
    field = () => ran.push('field');
    get getter() {
      return () => ran.push('getter');
    }
    _private() {
      ran.push('_private');
    }
    onActivate() {
      ran.push('onActivate');
    }
    onDeactivate() {}
    open() {}
  }
  const silo = await testCluster(() => [Guarded]).start('a');
  const [client, peer] = [await admitted(silo), await admitted(silo, 'silo')];
  const args = pack([[]]);
  const call = (name) =>
    Promise.all([
      client.request('call', ['guarded', 'k', [name, args]]),
      peer.request('errand', ['call', 'guarded', 'k', [name, args], 0]),
    ]);
  const inherited = [Grain.prototype, Object.prototype].flatMap(Object.getOwnPropertyNames);
  for (const name of [...inherited, 'helper', 'field', 'getter', '_private', 'prototype', 'then', ''])
    expect(await call(name), name).toMatchObject([{ code: 'UNKNOWN_METHOD' }, { code: 'UNKNOWN_METHOD' }]);
  expect(ran).toEqual([]);
  await call('open');
  expect(ran).toEqual(['onActivate']);
  expect(await client.request('errand', ['call', 'guarded', 'k', ['open', args], 0])).toEqual(coded('PROTOCOL_ERROR'));
});
