// Node 20 cannot run TypeScript, so the model is loaded the way that the tests are.
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { createViteServer } from 'vitest/node';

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

/** Vitest gives a CommonJS source file its `module` and `require`, and Vite alone does not. */
const commonJs = {
  name: 'common-js',
  enforce: 'post',
  transform(code, id) {
    if (!id.endsWith('.cts')) return undefined;
    const scope = `const module = { filename: ${JSON.stringify(id)} }, require = createRequire(module.filename);`;
    return `import { createRequire } from 'node:module'; ${scope} ${code}\nexport default module.exports;`;
  },
};

const vite = await createViteServer({
  root: fileURLToPath(new URL('../../..', import.meta.url)),
  // Its aliases make 'millrace' the source, so no build is needed.
  configFile: fileURLToPath(new URL('../../../vitest.config.ts', import.meta.url)),
  plugins: [commonJs],
  server: { middlewareMode: true, ws: false, watch: null },
  optimizeDeps: { noDiscovery: true },
  logLevel: 'warn',
});
const { CHANGES, FEATURES } = await vite.ssrLoadModule('/test/faults/model/parts.ts');
const { playSeeds } = await vite.ssrLoadModule('/test/faults/model/play.ts');
const failed = await playSeeds(readOptions(Object.keys({ ...FEATURES, ...CHANGES })));
process.stdout.write('', () => process.exit(failed.length > 0 ? 1 : 0));
