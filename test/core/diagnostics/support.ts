import { defineStream, Grain, match, simpleStreams } from 'millrace';
import { expect, onTestFinished } from 'vitest';
import { keys, testCluster } from '../cluster/harness.ts';
import { gate, testSilo } from '../support.ts';

export const Readings = defineStream('readings');
export const News = defineStream('news');
export const Signals = defineStream('signals', { provider: 'simple' });
const Sites = defineStream('site.*');

function grainsOf(world, held) {
  class Device extends Grain {
    static type = 'device';
    static implicit = [{ stream: Readings, filter: match({ noise: { $exists: false } }) }];
    seen = this.state('seen', () => null);
    onActivate() {
      world.activations++;
      const handle = async (item) => {
        if (item.hold) await held.opened;
        if (item.bad && world.broken) throw new Error('The sensor is bad.');
        if (!item.idle) this.seen.set(item);
      };
      for (const stream of [Readings, News, Signals]) this.observe(stream, handle);
    }
    hold() {
      return held.opened;
    }
    fail() {
      throw new Error('No.');
    }
    remind() {
      this.runtime.setReminder('service', { delayMs: 3_600_000 });
    }
  }
  class Site extends Grain {
    static type = 'site';
    static implicit = [{ stream: Sites, key: (key) => key.match(/^(\w+)\//)[1] }];
    onActivate() {
      this.observe(Sites, () => {});
    }
  }
  class Worker extends Grain {
    static type = 'worker';
    static options = { statelessWorkers: 2 };
    hold() {
      return held.opened;
    }
  }
  return [Device, Site, Worker];
}

/** One silo, or two. With two, the device `key` is on `home` and `farKey` is not, and `silo` is the one that asks. */
export async function fleet(size, options = {}) {
  const held = gate();
  const world = { broken: true, activations: 0 };
  const settings = { providers: { simple: simpleStreams() }, retry: { attempts: 2, delayMs: 1 }, ...options };
  const silos =
    size === 1
      ? [await testSilo(grainsOf(world, held), settings)]
      : await testCluster(() => grainsOf(world, held), settings).startAll('ab');
  onTestFinished(() => held.open());
  const [silo, home] = [silos[0], silos.at(-1)];
  const settled = async (each) => {
    const status = await each.status();
    return status.membership === 'settled' && status.silos.filter(({ shards }) => shards > 0).length === 2;
  };
  if (size > 1) await expect.poll(() => Promise.all(silos.map(settled))).toEqual([true, true]);
  const reports = await Promise.all(keys.map((key) => silo.diagnostics.inspect(silo.grain('device', key))));
  const keyOn = ({ address }) => keys[reports.findIndex((report) => report.silo === address)];
  const key = keyOn(home);
  return { silo, home, key, farKey: keyOn(silo), device: silo.grain('device', key), world, release: () => held.open() };
}

/** As deep as a value may nest. */
export const deepest = () => Array.from({ length: 99 }).reduce((inner) => ({ inner }), { leaf: 1 });
