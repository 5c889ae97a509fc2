import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { callable } from '../../core/options.ts';
import type { StoreContext } from '../../core/ports/store.ts';
import { type Awaitable, ignore, sleep } from '../../core/waiting.ts';

/** One check of a contract. Hand its name and `run` to any test runner. */
export interface ContractCase {
  /** The behaviour that it checks, as a test's title. */
  readonly name: string;
  /** Rejects, as a rule with an `AssertionError`, if the provider breaks the contract. */
  readonly run: () => Promise<void>;
}

/** What a contract's `setup` is given. It is called afresh for each case. */
export interface CaseScope {
  /** Runs `cleanUp` when the case ends, pass or fail, and after the case has closed what it opened. */
  readonly defer: (cleanUp: () => unknown) => void;
}

/** Checks by name. */
export type Checks<Fixture> = Readonly<Record<string, (fixture: Fixture) => Promise<void>>>;

const PATIENCE_MS = 30_000;

export function casesOf<Fixture>(
  setup: unknown,
  start: (scope: CaseScope) => Awaitable<Fixture>,
  checks: Checks<Fixture>,
): ContractCase[] {
  callable(setup, "A contract's setup");
  return Object.entries(checks).map(([name, check]) => ({
    name,
    async run() {
      const cleanUps: (() => unknown)[] = [];
      const errors: unknown[] = [];
      const attempt = (step: () => unknown): Promise<unknown> =>
        Promise.resolve()
          .then(step)
          .catch((error: unknown) => errors.push(error));
      await attempt(async () => check(await start({ defer: (cleanUp) => void cleanUps.unshift(cleanUp) })));
      for (const cleanUp of cleanUps) await attempt(cleanUp);
      // The first is the cause, and the rest usually follow from it.
      if (errors.length > 0) throw errors[0];
    },
  }));
}

/** Tries an assertion until it holds, and fails with its last error if it does not in time. */
export async function eventually(check: () => unknown): Promise<void> {
  for (const deadline = performance.now() + PATIENCE_MS; ; await sleep(5)) {
    try {
      await check();
      return;
    } catch (error) {
      if (performance.now() > deadline) throw error;
    }
  }
}

export const same: (actual: unknown, expected: unknown) => void = assert.deepEqual;

/** An item that has to be there. */
export function nth<T>(list: readonly (T | undefined)[] | undefined, index: number): T {
  const item = list?.at(index);
  assert.ok(item !== undefined, `Expected an item at ${index} in a list of ${list?.length}.`);
  return item;
}

export const times = <T>(length: number, make: (index: number) => T): T[] =>
  Array.from({ length }, (_, index) => make(index));

export const bytes = (text: string): Uint8Array => new TextEncoder().encode(text);
export const latin1 = (value: Uint8Array): string => Buffer.from(value).toString('latin1');

/** A service of its own for each case, so that cases may share a database. */
export const newContext = (): StoreContext => ({
  serviceId: `s${randomUUID().slice(0, 13)}`,
  logger: { info: ignore, warn: ignore, error: ignore },
});
