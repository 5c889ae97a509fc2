import { connect, Grain, memoryStore, withCallOptions } from 'millrace';
import { expect, onTestFinished, test } from 'vitest';
import { freePort } from '../../support/scratch.ts';
import { openSilo, serve } from './support.ts';

class Vault extends Grain {
  static type = 'vault';
  open(_label) {}
}

class Clerk extends Grain {
  static type = 'clerk';
  async visit(key) {
    const vault = this.grain('vault', key);
    await vault.open('plain');
    await withCallOptions(vault, { timeoutMs: 60_000 }).open('with options');
    await withCallOptions(vault, { oneWay: true }).open('one-way');
  }
}

test('an incoming interceptor is told which grain calls, on any silo, and no outsider can pass for one', async () => {
  const seen = [];
  const note = ({ method, args, from }, next) => {
    if (method === 'open') seen.push([args[0], from]);
    return next();
  };
  const shared = { store: memoryStore(), interceptors: { incoming: [note] } };
  const silo = await openSilo({ ...shared, grains: [Vault, Clerk], cluster: { port: await freePort() } });
  const clerk = { type: 'clerk', key: 'c' };
  const visits = ['plain', 'with options', 'one-way'].map((label) => [label, clerk]);
  class FarClerk extends Clerk {
    static type = 'far-clerk';
  }
  await openSilo({ ...shared, grains: [FarClerk], cluster: { port: await freePort() } });
  for (const type of ['clerk', 'far-clerk']) {
    clerk.type = type;
    await silo.grain(type, 'c').visit('v');
    await expect.poll(() => seen).toEqual(visits);
    seen.length = 0;
  }

  const pretend = (call, next) => {
    Object.assign(call, { from: clerk, context: { from: 'clerk' } });
    return next();
  };
  const client = await connect({ seeds: [silo.address], interceptors: { outgoing: [pretend] } });
  onTestFinished(() => client.close());
  const { post } = await serve(client, { grains: [{ grain: Vault, methods: ['open'] }] });
  await silo.grain(Vault, 'v').open('silo');
  await client.grain(Vault, 'v').open('client');
  await post('/grains/vault/v/open', ['gateway']);
  expect(seen).toEqual(['silo', 'client', 'gateway'].map((label) => [label, undefined]));
});
