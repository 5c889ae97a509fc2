import assert from 'node:assert/strict';
import type { Log, Retention } from '../../core/ports/log.ts';
import type { Store } from '../../core/ports/store.ts';
import {
  type CaseScope,
  type Checks,
  type ContractCase,
  casesOf,
  eventually,
  newContext,
  nth,
  same,
  times,
} from './case.ts';
import { logCases } from './log.ts';
import {
  entry,
  type LogSetup,
  type LogTraits,
  type OpenLog,
  offsetsOf,
  outOfRange,
  readAll,
  textOf,
} from './log-fixture.ts';
import type { StoreSetup } from './store-fixture.ts';

export const keepAll: Required<Retention> = { maxAgeMs: Number.POSITIVE_INFINITY, maxBytes: Number.POSITIVE_INFINITY };

type Layout = Retention & { readonly partitions?: number };

export function logIn(store: Store, name: string, { partitions = 2, ...retention }: Layout = {}): Log {
  assert.ok(store.log, 'These cases are for a store that has a log method.');
  return store.log(name, { partitions, retention: { ...keepAll, ...retention } });
}

interface Fixture {
  readonly store: Store;
  readonly serviceId: string;
  open(name: string, layout?: Layout): Promise<OpenLog>;
  restart(serviceId?: string): Promise<void>;
}

async function start(setup: StoreSetup, scope: CaseScope): Promise<Fixture> {
  const store = (await setup(scope))();
  const context = newContext();
  const logs: Log[] = [];
  const stop = async (): Promise<void> => {
    for (const log of logs.splice(0)) await log.close();
    await store.close();
  };
  await store.open(context);
  scope.defer(stop);
  return {
    store,
    serviceId: context.serviceId,
    async open(name, layout) {
      const log = logIn(store, name, layout);
      const info = await log.open();
      logs.push(log);
      return { log, info };
    },
    async restart(serviceId = context.serviceId) {
      await stop();
      await store.open({ ...context, serviceId });
    },
  };
}

/** One log of a store. Opening it again opens the store again too. */
export function logSetupOf(setup: StoreSetup): LogSetup {
  return async ({ partitions, defer }) => {
    const { store, restart } = await start(setup, { defer });
    return { create: () => restart().then(() => logIn(store, 'events', { partitions })) };
  };
}

const checks: Checks<Fixture> = {
  async 'keeps logs apart from each other, from records and from other services, and keeps their partitions'(fixture) {
    const { store, serviceId, open, restart } = fixture;
    const [one, two] = [await open('a', { partitions: 3 }), await open('a1')];
    await one.log.append(0, [entry('k', 'one', { id: 'x' })]);
    await two.log.append(0, [entry('k', 'two', { id: 'x' })]);
    same((await readAll(two.log, 0)).map(textOf), ['two']);
    same(await store.scan('', { limit: 9 }), []);
    await restart(`${serviceId}x`);
    const foreign = await open('a');
    same(await readAll(foreign.log, 0), []);
    assert.notEqual(foreign.info.incarnation, one.info.incarnation);
    await restart();
    const again = await open('a', { partitions: 5 });
    same({ ...again.info }, { ...one.info, partitions: 3 });
    same((await readAll(again.log, 0)).map(textOf), ['one']);
  },

  async 'drops its oldest entries once all partitions together pass maxBytes'({ open }) {
    const { log } = await open('events', { maxBytes: 1_000_000 });
    const offsets: number[][] = [[], []];
    // Each partition gets 800 KB, so neither passes the bound alone.
    for (let round = 0; round < 40; round++) {
      const entries = times(20, () => entry('k', 'x'.repeat(2000)));
      nth(offsets, round % 2).push(...(await log.append(round % 2, entries)));
    }
    const count = async (partition: number): Promise<number> => {
      const { start: first } = await log.bounds(partition);
      return nth(offsets, partition).filter((offset) => offset >= first).length;
    };
    await eventually(async () => {
      const kept = (await count(0)) + (await count(1));
      assert.ok(kept <= 500, `${kept} entries of 2,000 bytes are kept, which is over the bound.`);
    });
    for (const [partition, own] of offsets.entries()) {
      await assert.rejects(log.read(partition, { from: nth(own, 0) }), outOfRange);
      same(offsetsOf(await readAll(log, partition, { from: nth(own, -150) })), own.slice(-150));
    }
  },

  async 'drops entries past maxAgeMs with no append to prompt it, and never uses an offset again'({ open, restart }) {
    const { log, info } = await open('events', { maxAgeMs: 200 });
    same((await log.bounds(0)).droppedUntil, undefined);
    const began = Date.now();
    const offsets = await log.append(0, [entry('k', 'old', { id: 'x' }), entry('k', 'old')]);
    const { end } = await log.bounds(0);
    const acknowledged = Date.now();
    await eventually(async () => {
      const bounds = await log.bounds(0);
      same([bounds.start, bounds.end], [end, end]);
    });
    const { droppedUntil = Number.NaN } = await log.bounds(0);
    assert.ok(
      droppedUntil >= began && droppedUntil <= acknowledged,
      `droppedUntil is ${droppedUntil}, and the entries were appended from ${began} to ${acknowledged}.`,
    );
    await assert.rejects(log.read(0, { from: nth(offsets, 0) }), outOfRange);
    same(await log.offsetAt(0, 0), end);
    await restart();
    const again = await open('events');
    same(again.info.incarnation, info.incarnation);
    same({ ...(await again.log.bounds(0)) }, { start: end, end, droppedUntil });
    // The id went with its entry, so this is no duplicate.
    const offset = nth(await again.log.append(0, [entry('k', 'new', { id: 'x' })]), 0);
    assert.ok(offset >= end, `The offset ${offset} was used before.`);
    same((await readAll(again.log, 0)).map(textOf), ['new']);
  },
};

/** For a store that has a `log`: all of `logCases`, and what only such a log promises, which is names and retention. */
export function storeLogCases(setup: StoreSetup, traits: LogTraits = {}): ContractCase[] {
  return [
    ...logCases(logSetupOf(setup), { keepsFaults: true, ...traits }),
    ...casesOf(setup, (scope) => start(setup, scope), checks),
  ];
}
