import { Run } from './run.ts';
import { describeScenario, scenarioOf } from './scenario.ts';

/** Plays a seed's scenario. `report` has what went wrong, the steps, and the command that plays them again. */
export async function playSeed(seed, without = []) {
  const scenario = scenarioOf(seed, without);
  const run = new Run(scenario);
  await run.play();
  const { failures, journal } = run;
  const command = `npm run model -- --seed ${seed}${without.length > 0 ? ` --without ${without}` : ''}`;
  const report = [`Seed ${seed} fails: ${command}`, ...failures.map((each) => `! ${each}`), describeScenario(scenario)];
  return { failures, journal, report: report.join('\n') };
}

/** Plays seeds, several at once since a run mostly waits, until `nextSeed` gives none. Resolves with those that fail. */
export async function playSeeds({ nextSeed, atOnce, without, journal }) {
  const failed = [];
  const playing = new Set();
  const onStray = (error) => {
    console.log(`One of the seeds ${[...playing].join(', ')} would have ended the process:`, error);
    failed.push(...playing);
  };
  process.on('unhandledRejection', onStray).on('uncaughtException', onStray);
  let played = 0;
  const work = async () => {
    for (let seed = nextSeed(); seed !== undefined; seed = nextSeed(), played++) {
      const began = performance.now();
      playing.add(seed);
      const result = await playSeed(seed, without);
      playing.delete(seed);
      if (journal) console.log(result.journal.join('\n'));
      if (result.failures.length > 0) failed.push(seed);
      const seconds = ((performance.now() - began) / 1000).toFixed(1);
      console.log(result.failures.length > 0 ? result.report : `Seed ${seed} holds (${seconds} s)`);
    }
  };
  await Promise.all(Array.from({ length: atOnce }, work));
  console.log(`${played} played, ${failed.length === 0 ? 'and all hold' : `and these fail: ${[...new Set(failed)]}`}`);
  return failed;
}
