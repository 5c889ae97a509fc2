import { resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { quoted } from '../apps/shared/terminal.ts';
import type { Row } from './row.ts';
import { ROWS } from './rows.ts';

export const HELP = `Usage: npm run bench -- [options]

  --only ROW     Run only this row. Give several with commas, or repeat the option.
  --runs N       How often each side of a row runs, up to 100. 3 by default.
  --seconds S    How long a timed side is measured, up to 120. 1.2 by default.
  --tiny         Run once at a tiny size, only to see that it works.
  --json         Print the results as JSON (use npm run --silent).
  --profile DIR  Write CPU profiles of the Millrace side into DIR/ROW.
  --write        Rewrite the figures in docs/performance.md, and draw its chart.

Rows:
${ROWS.map(({ name, figures }) => `  ${name.padEnd(15)}${figures[0]?.work}`).join('\n')}

The rows ${ROWS.flatMap(({ name, isLong }) => (isLong ? name : [])).join(', ')} are long, and run only when named.
The Kafka rows need MILLRACE_TEST_KAFKA_BROKERS, and kafka-mongodb also MILLRACE_TEST_MONGODB_URL.
`;

export interface Plan {
  readonly rows: readonly Row[];
  readonly runs: number;
  readonly warmUpMs: number;
  readonly measureMs: number;
  readonly isTiny: boolean;
  readonly asJson: boolean;
  readonly writesDocs: boolean;
  readonly profileDir: string | undefined;
}

function rowsNamed(only: readonly string[]): Row[] {
  const names = only.flatMap((list) => list.split(','));
  const unknown = names.find((name) => !ROWS.some((row) => row.name === name));
  if (unknown !== undefined) throw new Error(`There is no row ${quoted(unknown)}.`);
  return ROWS.filter((row) => names.includes(row.name));
}

export function parseCommand(args: string[]): Plan | 'help' {
  const { values } = parseArgs({
    args,
    options: {
      only: { type: 'string', multiple: true },
      runs: { type: 'string' },
      seconds: { type: 'string' },
      tiny: { type: 'boolean', default: false },
      json: { type: 'boolean', default: false },
      profile: { type: 'string' },
      write: { type: 'boolean', default: false },
      help: { type: 'boolean', short: 'h' },
    },
  });
  if (values.help) return 'help';
  const { only, tiny, json, profile, write } = values;
  const runs = Number(values.runs ?? (tiny ? 1 : 3));
  if (!Number.isInteger(runs) || runs < 1 || runs > 100)
    throw new Error('--runs must be a whole number from 1 to 100.');
  const seconds = Number(values.seconds ?? (tiny ? 0.03 : 1.2));
  if (!(seconds > 0 && seconds <= 120)) throw new Error('--seconds must be above 0 and at most 120.');
  if (write && (tiny || only !== undefined || profile !== undefined)) {
    throw new Error('--write replaces all of the figures, so it does not go with --tiny, --only or --profile.');
  }
  return {
    rows: only === undefined ? ROWS.filter(({ isLong }) => tiny || !isLong) : rowsNamed(only),
    runs,
    warmUpMs: tiny ? 0 : 400,
    measureMs: seconds * 1000,
    isTiny: tiny,
    asJson: json,
    writesDocs: write,
    // npm runs a script in the package's root, wherever the user was.
    profileDir: profile === undefined ? undefined : resolve(process.env.INIT_CWD ?? '.', profile),
  };
}
