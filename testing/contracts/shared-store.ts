import assert from 'node:assert/strict';
import type { Retention } from '../../core/ports/log.ts';
import type { Store, StoreContext } from '../../core/ports/store.ts';
import { allFinished } from '../../core/waiting.ts';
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
import { entry, type OpenLog, readAll, textOf } from './log-fixture.ts';
import { put, type StoreSetup } from './store-fixture.ts';
import { logIn } from './store-log.ts';

/** What one silo has open. */
interface User extends OpenLog {
  readonly store: Store;
  close(): Promise<void>;
}

interface Fixture extends CaseScope {
  readonly context: StoreContext;
  create(): Store;
  /** Three silos open the store and a log at once. */
  join(retention?: Retention): Promise<[User, User, User]>;
}

async function start(setup: StoreSetup, scope: CaseScope): Promise<Fixture> {
  const create = await setup(scope);
  const context = { ...newContext(), shared: true };
  async function joinOne(retention: Retention | undefined): Promise<User> {
    const store = create();
    const log = await store.open(context).then(() => logIn(store, 'events', retention));
    let closing: Promise<void> | undefined;
    const close = (): Promise<void> => (closing ??= log.close().then(() => store.close()));
    scope.defer(close);
    return { store, log, close, info: await log.open() };
  }
  const join = (retention?: Retention) =>
    allFinished(times(3, () => joinOne(retention))) as Promise<[User, User, User]>;
  return { ...scope, context, create, join };
}

const checks: Checks<Fixture> = {
  async 'each silo at once sees what another has written and appended'({ join }) {
    const silos = await join();
    same(new Set(silos.map(({ info }) => info.incarnation)).size, 1);
    for (let n = 0; n < 12; n++) {
      const [writer, reader] = [nth(silos, n % 3), nth(silos, (n + 1) % 3)];
      await writer.store.write([put('k', { version: n, value: Buffer.of(n), due: { shard: 0, at: n } })]);
      same((await reader.store.read(['k']))[0]?.version, n + 1);
      same((await reader.store.scan('', { limit: 5 }))[0]?.version, n + 1);
      same((await reader.store.due(0, n, { limit: 5 }))[0]?.due?.at, n);
      const offset = nth(await writer.log.append(1, [entry('k', `${n}`)]), 0);
      same((await reader.log.bounds(1)).end, offset + 1);
      same((await reader.log.read(1, { from: offset })).entries.map(textOf), [`${n}`]);
    }
  },

  async 'of several silos that write one version of a record, one wins'({ join }) {
    const silos = await join();
    for (let version = 0; version < 10; version++) {
      const results = await Promise.all(
        silos.map(({ store }) => store.write([put('k', { version, value: Buffer.of() })])),
      );
      same(results.flat().sort(), [false, false, true]);
    }
  },

  async "keeps each silo's appends in order when all append at once"({ join }) {
    const silos = await join();
    const numbers = times(30, String);
    await Promise.all(
      silos.map(async ({ log }, silo) => {
        for (const text of numbers) await log.append(0, [entry(`${silo}`, text)]);
      }),
    );
    for (const key of ['0', '1', '2']) {
      same((await readAll(silos[0].log, 0, { stream: { namespace: 'ns', key } })).map(textOf), numbers);
    }
  },

  async "a waiting reader outlasts another silo's close, and hears a third's append"({ join }) {
    const [reader, leaver, writer] = await join();
    const { end: from } = await reader.log.bounds(0);
    const [page] = await Promise.all([
      reader.log.read(0, { from, wait: true }),
      leaver.close().then(() => writer.log.append(0, [entry('k', 'news')])),
    ]);
    same(page.entries.map(textOf), ['news']);
    same([...(await reader.store.read(['k']))], [undefined]);
  },

  async 'trims by what all have appended, though no one silo passes the bound'({ join }) {
    const silos = await join({ maxBytes: 250_000 });
    for (const { log } of silos) await log.append(0, [entry('k', 'x'.repeat(100_000))]);
    await eventually(async () => {
      const { start: first, end } = await silos[0].log.bounds(0);
      same([first, end], [1, 3]);
    });
  },

  async 'a lone silo and shared ones refuse each other if the store is exclusive, and otherwise do not'(fixture) {
    const { join, create, context, defer } = fixture;
    const intrude = async (as: StoreContext): Promise<void> => {
      const store = create();
      const visit = store.open(as).then(() => store.close());
      await (store.exclusive ? assert.rejects(visit, { code: 'ALREADY_RUNNING' }) : visit);
    };
    const alone = { ...context, shared: false };
    for (const silo of await join()) {
      await intrude(alone);
      await silo.close();
    }
    const lone = create();
    await lone.open(alone);
    defer(() => lone.close());
    await intrude(context);
  },
};

/** What the silos of a cluster need of a store that has a `log`. They take its offsets to count from 0, with no gaps. */
export function sharedStoreCases(setup: StoreSetup): ContractCase[] {
  return casesOf(setup, (scope) => start(setup, scope), checks);
}
