// MILLRACE_MODEL_RUNS=500 makes a long run, and MILLRACE_MODEL_SEED another one. A seed fixes the steps, but not how
// they interleave with real timers, so a failure may need a few runs to show again.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import fc from 'fast-check';
import { embeddedStore, memoryStore } from 'millrace';
import { test } from 'vitest';
import { checkOutcome } from './model/one-silo/oracle.ts';
import { Run } from './model/one-silo/run.ts';
import { scenario } from './model/one-silo/scenario.ts';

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

// A run mostly waits for timers, so several share the time.
test.concurrent.each(['memory', 'memory', 'memory', 'memory', 'embedded'].map((kind, n) => [kind, firstSeed + n]))(
  'everything counts once through random faults, restarts and crashes (%s store, seed %i)',
  (storeKind, seed) =>
    fc.assert(
      fc.asyncProperty(fc.noBias(scenario), (given) => playAndCheck(storeKind, given)),
      { seed, numRuns, endOnFailure: true },
    ),
  120_000 + numRuns * 5000,
);
