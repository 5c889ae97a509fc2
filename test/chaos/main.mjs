import { parseArgs } from 'node:util';
import { sourceLoader } from '../support/load-source.mjs';

const USAGE = 'Usage: npm run chaos -- [--seconds N] [--seed S]';

function wholeNumber(name, text, least, most) {
  if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text);
  throw new Error(`--${name} must be a whole number from ${least} to ${most}.`);
}

function readOptions() {
  try {
    const { values } = parseArgs({ options: { seconds: { type: 'string' }, seed: { type: 'string' } } });
    const { seconds = '60', seed = String(Math.floor(Math.random() * 1e6)) } = values;
    return { seconds: wholeNumber('seconds', seconds, 1, 6 * 3600), seed: wholeNumber('seed', seed, 0, 2 ** 32 - 1) };
  } catch (error) {
    console.error(`${error.message}\n${USAGE}`);
    process.exit(2);
  }
}

const options = readOptions();
// The silos and the servers are ended by exit handlers, which a signal alone would skip.
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => process.exit(130));
const load = await sourceLoader();
const { runChaos } = await load('/test/chaos/run.ts');
process.exit((await runChaos(options)) ? 0 : 1);
