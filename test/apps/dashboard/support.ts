import { defineStream, Grain, match, simpleStreams } from 'millrace';
import { dashboard, startGateway } from 'millrace/gateway';
import { onTestFinished } from 'vitest';
import { gate, testSilo } from '../../core/support.ts';
import { recordingLogger } from '../../support/scratch.ts';

export const TOKEN = 'an-admin+token/of=sorts';
export const Readings = defineStream('readings');
export const Alerts = defineStream('alerts');
export const Signals = defineStream('signals', { provider: 'simple' });

/** A silo of devices, which throw on a `bad` reading until `world.mended`, and its dashboard. */
export async function served(gatewayOptions = {}) {
  const world = { mended: false, held: gate() };
  class Device extends Grain {
    static type = 'device';
    static implicit = [{ stream: Readings, filter: match({ noise: { $exists: false } }) }];
    seen = this.state('seen', () => []);
    onActivate() {
      this.observe(Readings, async (item) => {
        if (item.hold) await world.held.opened;
        if (item.bad && !world.mended) throw new RangeError(item.bad);
        this.seen.update((seen) => void seen.push(item));
      });
    }
    async watch() {
      await this.stream(Alerts, 'all').subscribe({ name: 'hot', filter: match({ level: 'hot' }) });
      this.runtime.setReminder('service', { intervalMs: 3_600_000 });
    }
    all() {
      return this.seen.value;
    }
  }
  const silo = await testSilo([Device], { providers: { simple: simpleStreams() }, retry: { attempts: 2, delayMs: 1 } });
  const logger = recordingLogger();
  const gateway = await startGateway(silo, {
    port: 0,
    tokens: { admin: TOKEN, guest: 'a-guest-token' },
    authorize: ({ action, caller }) => action !== 'admin' || caller === 'admin',
    logger,
    extend: (app, access) => app.register(dashboard, { silo, access }),
    ...gatewayOptions,
  });
  onTestFinished(() => {
    world.held.open();
    return gateway.close();
  });
  const ask = (path, init = {}) =>
    fetch(`${gateway.url}/admin/${path}`, { headers: { authorization: `Bearer ${TOKEN}` }, ...init });
  const get = async (path) => (await ask(path)).json();
  return { silo, world, gateway, logger, ask, get };
}
