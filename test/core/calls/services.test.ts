import { defineService, Grain } from 'millrace';
import { expect, test } from 'vitest';
import { testCluster } from '../cluster/harness.ts';
import { fakeClock, HOUR } from '../time/fake-clock.ts';
import { coded, range, testSilo } from './places.ts';

const Greeter = defineService('greeter');

class Host extends Grain {
  static type = 'host';
  #greet = this.runtime.service(Greeter);
  greet() {
    return this.#greet(this.key);
  }
}

test('a grain gets a service from an object or from a function, and a missing one is named', async () => {
  const greeter = (name) => `Hello, ${name}`;
  const greet = async (services) => (await testSilo([Host], { services })).grain(Host, 'ann').greet();
  expect(await greet({ greeter })).toBe('Hello, ann');
  expect(await greet((name) => ({ greeter })[name])).toBe('Hello, ann');
  await expect(greet({ greter: greeter })).rejects.toEqual(coded('NOT_FOUND', 'Did you mean "greter"'));
  expect(() => defineService('')).toThrow("A service's name");
});

function janitor(silo, log, onActivate = (_grain) => {}) {
  return class Janitor extends Grain {
    static type = 'janitor';
    static options = { perSilo: true };
    onActivate() {
      log.push(`${silo} started`);
      onActivate(this);
    }
    where() {
      return silo;
    }
    leave() {
      this.runtime.deactivateOnIdle();
    }
    onDeactivate(reason) {
      log.push(`${silo} ${reason}`);
    }
  };
}

test('a per-silo grain runs on every silo from start to stop, and serves its own', async () => {
  const [log, clock] = [[], fakeClock()];
  const cluster = testCluster((name) => [janitor(name, log), Host], {
    clock,
    maxActivations: 2,
    services: { greeter: String },
  });
  const [a, b] = [await cluster.start('a'), await cluster.start('b')];
  expect(log).toEqual(['a started', 'b started']);
  await Promise.all(range(20).map((key) => a.grain(Host, key).greet()));
  await clock.pass(a, HOUR, HOUR);
  expect(await Promise.all([a, b].map((silo) => silo.grain('janitor', 'any').where()))).toEqual(['a', 'b']);
  expect(await (await cluster.connect([a])).grain('janitor', 'any').where()).toMatch(/^[ab]$/);
  await b.stop();
  expect(log).toEqual(['a started', 'b started', 'b shutdown']);
});

test('a per-silo grain whose activation ends comes back by itself', async () => {
  const log = [];
  const silo = await testSilo([janitor('a', log)]);
  await silo.grain('janitor', '-').leave();
  await expect.poll(() => log).toEqual(['a started', 'a requested', 'a started']);
});

test('a per-silo grain that cannot start stops the start, and it can have no state or reminder', async () => {
  for (const use of [
    (grain) => grain.state('count', () => 0),
    (grain) => grain.runtime.setReminder('ring', { delayMs: 1 }),
  ])
    await expect(testSilo([janitor('a', [], use)])).rejects.toEqual(coded('NOT_SUPPORTED', 'has no record'));
});
