import { Grain, withCallOptions } from 'millrace';
import { testCluster } from 'millrace/testing';
import { expect, onTestFinished, test } from 'vitest';
import { testSilo } from '../support.ts';

class Old extends Grain {
  static type = 'part';
  size() {
    return 1;
  }
}

class Newer extends Old {
  static type = 'part';
  onOrder() {
    return 'ordered';
  }
  tagName() {
    return 'bolt';
  }
}

test('a reference does not claim the hooks and marks that frameworks look for', async () => {
  const silo = await testSilo([Old]);
  const names = ['onModuleInit', 'onApplicationShutdown', 'asymmetricMatch', '$$typeof', '__esModule', 'toBSON'];
  for (const part of [silo.grain(Old, 1), silo.grain('part', 1), withCallOptions(silo.grain(Old, 1), {})]) {
    expect(names.filter((name) => part[name] !== undefined)).toEqual([]);
    expect(await part.size()).toBe(1);
  }
});

test("a class's own method counts whatever its name, and so does one that only another silo's class has", async () => {
  const cluster = await testCluster({ grains: [Newer], silos: 1 });
  onTestFinished(() => cluster.stop());
  const other = await cluster.start({ grains: [] });
  expect(await cluster.grain('part', 1).tagName()).toBe('bolt');
  expect(await other.grain(Newer, 1).tagName()).toBe('bolt');
  expect(await other.grain(Old, 1).onOrder()).toBe('ordered');
  expect(await other.grain('part', 1).onOrder()).toBe('ordered');
});
