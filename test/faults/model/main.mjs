import { parseArgs } from 'node:util';
import { sourceLoader } from '../../support/load-source.mjs';

const USAGE = `Usage: npm run model -- [options]
  --minutes M     play fresh seeds for this long (1 by default)
  --first N       begin those at this seed, and not at a random one
  --seed N        play only this seed; may be repeated
  --at-once N     how many scenarios share the time (8 by default)
  --without A,B   take these parts out of each scenario, to narrow a failure down
  --journal       print what happened in each run, with the silos' logs`;

function wholeNumber(name, text, least, most) {
  if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text);
  throw new Error(`--${name} must be a whole number from ${least} to ${most}.`);
}

function seedsOf({ seed, minutes = '1', first = String(Math.floor(Math.random() * 1e9)) }) {
  const given = seed?.map((text) => wholeNumber('seed', text, 0, 2 ** 31 - 1));
  if (given !== undefined) return () => given.shift();
  const end = performance.now() + wholeNumber('minutes', minutes, 1, 24 * 60) * 60_000;
  let next = wholeNumber('first', first, 0, 2 ** 30);
  return () => (performance.now() < end ? next++ : undefined);
}

function readOptions(optionalParts) {
  try {
    const text = { type: 'string' };
    const { values } = parseArgs({
      options: {
        minutes: text,
        first: text,
        seed: { ...text, multiple: true },
        'at-once': text,
        without: text,
        journal: { type: 'boolean' },
      },
    });
    const without = values.without?.split(',') ?? [];
    if (!without.every((part) => optionalParts.includes(part)))
      throw new Error(`--without takes some of ${optionalParts.join(', ')}.`);
    const atOnce = wholeNumber('at-once', values['at-once'] ?? '8', 1, 64);
    return { nextSeed: seedsOf(values), atOnce, without, journal: values.journal };
  } catch (error) {
    console.error(`${error.message}\n${USAGE}`);
    process.exit(2);
  }
}

const load = await sourceLoader();
const { CHANGES, FEATURES } = await load('/test/faults/model/parts.ts');
const { playSeeds } = await load('/test/faults/model/play.ts');
const failed = await playSeeds(readOptions(Object.keys({ ...FEATURES, ...CHANGES })));
process.stdout.write('', () => process.exit(failed.length > 0 ? 1 : 0));
