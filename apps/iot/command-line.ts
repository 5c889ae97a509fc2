import { basename, resolve } from 'node:path';
import { BACKEND_FLAGS, BACKEND_HELP, type BackendFlags } from '../shared/backend-flags.ts';
import { parseFlags, refuse } from '../shared/flags.ts';
import { silosFlag } from '../shared/silo-process.ts';
import { quoted } from '../shared/terminal.ts';
import { isShortName, LIMITS } from './limits.ts';
import { cleanName, type ReadOptions } from './read/row.ts';
import { isEncoding } from './read/text.ts';
import { SERVE_FLAGS, SERVE_HELP, type ServeOptions, serveOptions } from './serve/flags.ts';
import { DEFAULT_THRESHOLDS, parseThreshold, type Threshold } from './thresholds.ts';

export const HELP = `Keeps the count, min, max and mean of each numeric field of each device.

  npm start                        feed a simulated fleet
  npm start -- --serve             keep it running, with a dashboard
  npm start -- FILE --key COLUMN   read CSV, TSV, JSON or JSON Lines, plain or
                                   gzipped; - is standard input

A row counts once, however often its file is read or the run is killed.

  --key COLUMN        the column or dotted path that names the device;
                      without it, the file is one device
  --device NAME       that one device's name (default: the file's name)
  --source NAME       count this input apart from others with the same rows
  --data-dir DIR      where state is kept (default: .millrace/iot, or
                      .millrace/simulation)
  --json              print only JSON (use npm start --silent)
  --alert RULE        such as 'temp>90' or 'vdd<3000'; may be repeated
                      (default: ${DEFAULT_THRESHOLDS.join(' and ')})
  --silent-after N    report a device that sends nothing for N seconds
  --silos N           run as a cluster of N processes (default: 1)
  -h, --help

When a file is ambiguous:
  --encoding NAME     such as windows-1252 or shift_jis
  --decimal MARK      point or comma
  --delimiter CHAR    one character, or tab
  --header-line N     the line with the column names; 0 for none
  --records PATH      the array of records inside a JSON object

The simulation:
  --devices N         how many (default: 8)
  --seconds N         for how long (default: 3)

${SERVE_HELP}

${BACKEND_HELP}

Exit code: 0 done, 1 failed, 2 wrong usage, 130 or 143 stopped by a signal.
`;

const text = { type: 'string' } as const;
const FILE_FLAGS = {
  key: text,
  device: text,
  source: text,
  encoding: text,
  decimal: text,
  delimiter: text,
  'header-line': text,
  records: text,
};
const SIMULATION_FLAGS = { devices: text, seconds: text };
const FLAGS = {
  ...FILE_FLAGS,
  ...SIMULATION_FLAGS,
  ...SERVE_FLAGS,
  ...BACKEND_FLAGS,
  'data-dir': text,
  alert: { type: 'string', multiple: true },
  'silent-after': text,
  silos: text,
  json: { type: 'boolean' },
  help: { type: 'boolean', short: 'h' },
} as const;

export interface Command {
  /** An absolute path, `-` for standard input, or nothing for the simulation. */
  readonly file: string | undefined;
  readonly read: Omit<ReadOptions, 'note'>;
  readonly device: string;
  /** Neither --key nor --device was given. */
  readonly isUnkeyed: boolean;
  readonly label: string;
  readonly devices: number;
  readonly durationMs: number;
  readonly thresholds: readonly Threshold[];
  readonly silentAfterMs: number | undefined;
  readonly silos: number;
  readonly dataDir: string;
  readonly backend: BackendFlags;
  readonly serve: ServeOptions | undefined;
  readonly json: boolean;
}

function numberFlag(name: string, value: string | undefined, pattern: RegExp, min: number, max: number) {
  if (value === undefined) return undefined;
  if (pattern.test(value) && Number(value) >= min && Number(value) <= max) return Number(value);
  return refuse(`--${name} must be a number from ${min} to ${max}, but is ${quoted(value)}.`);
}

function decimalFlag(value: string | undefined): ReadOptions['decimal'] {
  if (value === 'point' || value === '.') return '.';
  if (value === 'comma' || value === ',') return ',';
  return value === undefined ? undefined : refuse(`--decimal must be point or comma, but is ${quoted(value)}.`);
}

function delimiterFlag(value: string | undefined): string | undefined {
  if (value === 'tab' || value === '\\t') return '\t';
  if (value === undefined || /^[^"\r\n]$/u.test(value)) return value;
  return refuse(`--delimiter must be tab or one character other than a quote, but is ${quoted(value)}.`);
}

export function parseCommand(args: string[], env: NodeJS.ProcessEnv): Command | 'help' {
  const { values, positionals } = parseFlags({ args, options: FLAGS, allowPositionals: true });
  if (values.help) return 'help';
  const [file, extra] = positionals;
  if (extra !== undefined) {
    refuse(`Give one file at a time; ${quoted(extra)} is a second. Under npm, put -- before the file and its flags.`);
  }
  for (const [name, value] of Object.entries(values)) {
    if (value === '' || (name !== 'delimiter' && cleanName(String(value)) === '')) refuse(`--${name} is empty.`);
    if (file === undefined && name in FILE_FLAGS) refuse(`--${name} needs a file, or - for standard input.`);
    if (file !== undefined && name in SIMULATION_FLAGS) refuse(`--${name} is for the simulation, which has no file.`);
  }
  const { key, encoding, records } = values;
  if (key !== undefined && values.device !== undefined) refuse('Give --key or --device, not both.');
  if (encoding !== undefined && !isEncoding(encoding)) {
    refuse(`--encoding ${quoted(encoding)} is unknown. Try a name such as windows-1252, shift_jis or utf-16le.`);
  }
  const named = values.device && cleanName(values.device);
  if (named && !isShortName(named)) refuse(`--device may be ${LIMITS.nameBytes} bytes long.`);

  // npm runs a script in the package's folder. Under another script, INIT_CWD is only inherited.
  const base = (env.npm_lifecycle_event === 'start' && env.INIT_CWD) || '.';
  const dataDir = values['data-dir'];
  const silentAfter = numberFlag('silent-after', values['silent-after'], /^[\d.]+$/, 0.1, 31_536_000);
  return {
    file: file === undefined || file === '-' ? file : resolve(base, file),
    read: {
      key,
      encoding,
      records,
      decimal: decimalFlag(values.decimal),
      delimiter: delimiterFlag(values.delimiter),
      headerLine: numberFlag('header-line', values['header-line'], /^\d+$/, 0, 1_000),
    },
    device: named ?? (file === '-' ? 'stdin' : cleanName(basename(file ?? '')) || 'file'),
    isUnkeyed: file !== undefined && key === undefined && named === undefined,
    label: JSON.stringify([values.source, named]),
    devices: numberFlag('devices', values.devices, /^\d+$/, values.serve ? 0 : 1, LIMITS.devices) ?? 8,
    durationMs: 1000 * (numberFlag('seconds', values.seconds, /^[\d.]+$/, 0.01, 86_400) ?? 3),
    thresholds: (values.alert ?? DEFAULT_THRESHOLDS).map(
      (rule) => parseThreshold(rule) ?? refuse(`--alert must look like 'temp>90', in quotes, but is ${quoted(rule)}.`),
    ),
    silentAfterMs: silentAfter && Math.round(1000 * silentAfter),
    silos: silosFlag(values.silos),
    dataDir: dataDir ? resolve(base, dataDir) : resolve('.millrace', file === undefined ? 'simulation' : 'iot'),
    backend: values,
    serve: serveOptions(values, file !== undefined, env),
    json: values.json ?? false,
  };
}
