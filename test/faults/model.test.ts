// A seed fixes the steps, but not how they interleave with real timers, so a failure may need a few runs to show again.
// `npm run model` plays fresh seeds of the whole model. For the one of faults in single requests on one silo,
// MILLRACE_MODEL_RUNS=500 makes a long run, and MILLRACE_MODEL_SEED another one.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import fc from 'fast-check';
import { embeddedStore, memoryStore } from 'millrace';
import { expect, test, vi } from 'vitest';
import { checkOutcome } from './model/one-silo/oracle.ts';
import { Run } from './model/one-silo/run.ts';
import { scenario } from './model/one-silo/scenario.ts';
import { PARTS } from './model/parts.ts';
import { playSeed } from './model/play.ts';
import { castOf, scenarioOf } from './model/scenario.ts';
import { MORE_SEEDS, QUICK_SEEDS } from './model/seeds.ts';

const numRuns = Number(process.env.MILLRACE_MODEL_RUNS ?? 12);
const firstSeed = Number(process.env.MILLRACE_MODEL_SEED ?? 1);

async function playAndCheck(storeKind, given) {
  const dataDir = mkdtempSync(join(tmpdir(), 'millrace-'));
  try {
    const run = new Run(storeKind === 'memory' ? memoryStore() : embeddedStore({ dataDir }), given);
    checkOutcome(run, await run.play());
  } finally {
    rmSync(dataDir, { recursive: true, force: true });
  }
}

// A run mostly waits for timers, so all share the time.
vi.setConfig({ maxConcurrency: 16 });

test.concurrent.each(QUICK_SEEDS)('the promises hold while the world changes (seed %i)', async (seed) => {
  const { failures, report } = await playSeed(seed);
  expect(failures, report).toEqual([]);
});

test.concurrent.each(['memory', 'memory', 'memory', 'memory', 'embedded'].map((kind, n) => [kind, firstSeed + n]))(
  'everything counts once through random faults, restarts and crashes (%s store, seed %i)',
  (storeKind, seed) =>
    fc.assert(
      fc.asyncProperty(fc.noBias(scenario), (given) => playAndCheck(storeKind, given)),
      { seed, numRuns, endOnFailure: true },
    ),
  120_000 + numRuns * 5000,
);

test('a seed always gives the same scenario, and another seed another', () => {
  expect(scenarioOf(7)).toEqual(scenarioOf(7));
  expect(scenarioOf(7).rounds).not.toEqual(scenarioOf(8).rounds);
});

test('the fixed seeds have every part, and play every kind of step and change', () => {
  const scenarios = [...QUICK_SEEDS, ...MORE_SEEDS].map((seed) => scenarioOf(seed));
  const steps = scenarios.flatMap(({ rounds }) =>
    rounds.flatMap((round) => [...round.before, round.change, ...round.during]),
  );
  const covered = new Set([...scenarios.flatMap(({ parts }) => parts), ...steps.map((step) => step.do)]);
  const cast = castOf(Object.keys(PARTS));
  const wanted = Object.entries(PARTS).flatMap(([name, part]) => [
    name,
    ...Object.keys({ ...part.steps?.(cast), ...part.changes?.(cast) }).map((kind) => `${name}.${kind}`),
  ]);
  expect(wanted.filter((name) => !covered.has(name))).toEqual([]);
});
