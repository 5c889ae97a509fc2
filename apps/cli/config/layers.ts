import { readFileSync, type Stats, statSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { quoted } from '../../shared/terminal.ts';
import { strictEncoding } from '../../shared/text.ts';
import { Failure } from '../failure.ts';
import type { Flags } from '../invocation.ts';
import { ALL_KEYS, isKey, type Key, specOf, variableOf } from './keys.ts';

/** A value, not yet validated, and where it was given. */
export interface Setting {
  readonly value: unknown;
  readonly source: string;
}

export interface Layers {
  /** For each key, what the highest layer that has it says. */
  readonly settings: ReadonlyMap<Key, Setting>;
  /** The files that it reads, or would if they were there. */
  readonly files: readonly string[];
}

const MAX_FILE_BYTES = 2 ** 20;
const SHORTHANDS = {
  'data-dir': 'dataDir',
  silos: 'silos',
  port: 'gateway.port',
  'log-level': 'log.level',
  'accept-loss': 'acceptLoss',
} as const;

export function invalid(message: string): never {
  throw new Failure('INVALID_OPTION', message);
}

function unknownKey(name: string, source: string): never {
  const [group = ''] = name.toLowerCase().split('.');
  const field = `.${name.split('.').at(-1)}`.toLowerCase();
  const misplaced = ALL_KEYS.filter((key) => `.${key}`.toLowerCase().endsWith(field));
  const near =
    misplaced.length > 0 ? misplaced : ALL_KEYS.filter((key) => key.toLowerCase().startsWith(group.slice(0, 4)));
  const choices = near.length > 0 ? near : [...new Set(ALL_KEYS.map((key) => key.split('.')[0]))];
  invalid(`${quoted(name)} (from ${source}) is not a key. The choices include ${choices.join(', ')}.`);
}

/** What cannot be read as its key's kind stays text, for the validator to refuse. */
function fromText(key: Key, text: string): unknown {
  const { kind } = specOf(key);
  if (kind === 'text' || kind === 'name') return text;
  if (kind === 'list') return text.split(',').map((member) => member.trim());
  if (kind === 'flag') return text === 'true' ? true : text === 'false' ? false : text;
  return /^(-?\d+(\.\d+)?(e\d+)?|Infinity)$/.test(text) ? Number(text) : text;
}

const isObject = (value: unknown): value is object =>
  typeof value === 'object' && value !== null && !Array.isArray(value);

/** A file is read again and again, which would wait for ever on a pipe. */
export const isReadable = (stats: Stats): boolean => stats.isFile() && stats.size <= MAX_FILE_BYTES;

/** A file's text, or nothing if it is not there. */
function readText(file: string): string | undefined {
  let bytes: Buffer;
  try {
    const stats = statSync(file, { throwIfNoEntry: false });
    if (stats === undefined) return undefined;
    if (!isReadable(stats)) throw new Error(`it must be a file of up to ${MAX_FILE_BYTES} bytes`);
    bytes = readFileSync(file);
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException;
    invalid(`The configuration file ${file} cannot be read: ${code ?? message}.`);
  }
  return new TextDecoder(strictEncoding(bytes)).decode(bytes);
}

function readJson(file: string, required: boolean): object {
  const text = readText(file);
  if (text === undefined) return required ? invalid(`There is no configuration file ${file}.`) : {};
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch (error) {
    // The parser's own message quotes the text around the mistake, which may be a secret.
    const position = /at position (\d+)/.exec((error as Error).message)?.[1];
    const where = position === undefined ? '' : `, at line ${text.slice(0, Number(position)).split('\n').length}`;
    invalid(`${file} is not valid JSON${where}.`);
  }
  return isObject(value) ? value : invalid(`${file} must hold a JSON object.`);
}

function* settingsIn(object: object, file: string, prefix = ''): Generator<[Key, unknown]> {
  for (const [field, value] of Object.entries(object)) {
    const name = prefix + field;
    const isSection = ALL_KEYS.some((key) => key.startsWith(`${name}.`));
    if (isKey(name)) yield [name, value === 'Infinity' ? fromText(name, value) : value];
    else if (isSection && isObject(value)) yield* settingsIn(value, file, `${name}.`);
    else if (isSection) invalid(`${name} (from ${file}) must be an object.`);
    else unknownKey(name, file);
  }
}

/** Merges, from lowest to highest: the defaults, the file, the environment's file, variables and flags. */
export function readLayers(flags: Flags, env: NodeJS.ProcessEnv = process.env): Layers {
  const named = flags.config ?? (env.MILLRACE_CONFIG || undefined);
  const base = named ?? 'millrace.json';
  const environment = flags.env ?? (env.MILLRACE_ENV || undefined);
  if (environment !== undefined && !/^[\w-]+$/.test(environment)) {
    invalid(`The environment's name must be letters, digits, "_" or "-", but is ${quoted(environment)}.`);
  }
  const files = environment === undefined ? [base] : [base, `${base.replace(/\.json$/, '')}.${environment}.json`];

  const settings = new Map<Key, Setting>();
  // A path in a file means the same from whichever directory the command is run.
  const set = (key: Key, value: unknown, source: string, folder = '.'): void => {
    const isPath = (key === 'app' || key === 'dataDir') && typeof value === 'string' && value !== '';
    settings.set(key, { value: isPath ? resolve(folder, value) : value, source });
  };
  for (const key of ALL_KEYS) {
    if (specOf(key).fallback !== undefined) set(key, specOf(key).fallback, 'the defaults', dirname(base));
  }
  for (const file of files) {
    const content = readJson(file, file !== base || named !== undefined);
    for (const [key, value] of settingsIn(content, file)) set(key, value, file, dirname(file));
  }
  for (const key of ALL_KEYS) {
    const text = env[variableOf(key)];
    // Kubernetes describes a Service named millrace-gateway, say, in MILLRACE_GATEWAY_PORT=tcp://….
    if (text && !(key.endsWith('.port') && text.startsWith('tcp://'))) set(key, fromText(key, text), variableOf(key));
  }
  for (const pair of flags.set ?? []) {
    const [, name = '', text = ''] = /^([^=]+)=(.*)$/s.exec(pair) ?? invalid('--set takes KEY=VALUE.');
    if (!isKey(name)) unknownKey(name, '--set');
    set(name, fromText(name, text), '--set');
  }
  for (const [flag, key] of Object.entries(SHORTHANDS)) {
    const text = flags[flag as keyof typeof SHORTHANDS];
    // A flag that is repeated gives an array, whose text is a list with commas.
    if (text !== undefined) set(key, fromText(key, String(text)), `--${flag}`);
  }
  return { settings, files };
}

/** All that most commands need of the configuration. */
export function dataDirOf({ settings }: Layers): string {
  const { value, source } = settings.get('dataDir') as Setting;
  return typeof value === 'string' && value !== '' ? value : invalid(`dataDir (from ${source}) must be a path.`);
}
