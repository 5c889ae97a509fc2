import { printable, quoted, whole } from '../../shared/terminal.ts';
import { LIMITS } from '../limits.ts';
import { isTooLong, type Line } from './lines.ts';
import { plainNumber, provenMark, spellingOf } from './numbers.ts';
import {
  cleanName,
  type Field,
  foldName,
  nameProblem,
  type ReadOptions,
  type Row,
  rejected,
  requireDecoded,
  TOO_LONG,
} from './row.ts';

type Leaf = string | number | boolean | null;

// Each pattern takes strings first, so that it changes nothing inside one.
const LENIENCIES = /("(?:[^"\\]|\\.)*"?)|(\bNaN\b)|(\bInfinity\b)|,(?=\s*(?:[}\]]|$))/g;
const NUMBERS = /("(?:[^"\\]|\\.)*"?)|-?\d[\d.eE+-]*/g;

/** Takes trailing commas, and the NaN and Infinity that Python writes. */
const strictly = (text: string): string =>
  text.trim().replace(LENIENCIES, (_, string, nan, infinity) => string ?? (nan ? 'null' : infinity ? '1e999' : ''));

/** The object that a text holds, or what is wrong with it. */
export function parseObject(text: string): object | string {
  if (isTooLong(text)) return TOO_LONG;
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch (error) {
    try {
      value = JSON.parse(strictly(text));
    } catch {
      return `it is not valid JSON (${printable((error as Error).message)})`;
    }
  }
  return typeof value === 'object' && value !== null && !Array.isArray(value) ? value : 'it is not a JSON object';
}

/** Visits each leaf with its dotted path, where `[]` stands for any index. False if the value nests too deep. */
export function walk(value: unknown, visit: (path: string, leaf: Leaf) => void, path = '', depth = 0): boolean {
  if (typeof value !== 'object' || value === null) {
    visit(path, value as Leaf);
    return true;
  }
  if (depth >= LIMITS.depth) return false;
  if (Array.isArray(value)) return value.every((item) => walk(item, visit, `${path}[]`, depth + 1));
  for (const name of Object.keys(value)) {
    const inner = depth === 0 ? cleanName(name) : `${path}.${cleanName(name)}`;
    if (!walk((value as Record<string, unknown>)[name], visit, inner, depth + 1)) return false;
  }
  return true;
}

/** The leaf that `--key` names: spelt just so if there is one, or else in any case. */
export function findKey(record: object, key: string): { path: string; leaf: Leaf } | undefined {
  const exact = cleanName(key);
  const direct: unknown = Object.hasOwn(record, exact) ? (record as Record<string, unknown>)[exact] : undefined;
  if (typeof direct === 'string' || typeof direct === 'number') return { path: exact, leaf: direct };
  const folded = foldName(key);
  let found: { path: string; leaf: Leaf } | undefined;
  walk(record, (path, leaf) => {
    if (path.length !== exact.length || path.toLowerCase() !== folded) return;
    if (found === undefined || (path === exact && found.path !== exact)) found = { path, leaf };
  });
  return found;
}

/** Turns the texts of JSON records into rows. */
export class JsonRecords {
  /** Some record so far has had the key. */
  hasSeenKey = false;
  readonly #options: ReadOptions;
  #hasNotedText = false;

  constructor(options: ReadOptions) {
    this.#options = options;
  }

  read(source: Line): Row {
    const { line, text } = source;
    const record = parseObject(text);
    if (typeof record === 'string') {
      // In Shift JIS and GBK, the second byte of a character may be a backslash.
      requireDecoded(/\ufffd.\\/.exec(text)?.[0] ?? '', line, this.#options);
      return rejected(source, record);
    }
    const { key, decimal } = this.#options;
    const found = key === undefined ? undefined : findKey(record, key);
    this.hasSeenKey ||= found !== undefined;
    let device: string | undefined;
    if (key !== undefined) {
      let leaf = found?.leaf ?? '';
      // A 64-bit identifier loses digits as a number, and would merge with its neighbours.
      if (typeof leaf === 'number' && !Number.isSafeInteger(leaf)) {
        const asText = strictly(text).replace(NUMBERS, (number, string) => string ?? `"${number}"`);
        leaf = findKey(JSON.parse(asText), key)?.leaf ?? '';
      }
      device = cleanName(String(leaf));
      const problem = device === '' ? `it has no ${quoted(key)}` : nameProblem('key', device, line, this.#options);
      if (problem !== undefined) return rejected(source, problem);
    }

    const fields = new Map<string, Field>();
    let count = 0;
    let problem: string | undefined;
    let choice = '';
    const fits = walk(record, (path, leaf) => {
      const value = typeof leaf === 'string' ? this.#numberInText(leaf.trim(), path, line) : leaf;
      if (typeof value !== 'number' || path === found?.path || problem !== undefined) return;
      if (decimal !== undefined && typeof leaf === 'string' && value !== plainNumber(leaf)) choice = `\0${decimal}`;
      if (!Number.isFinite(value)) {
        this.#options.note(`Line ${line}: ${quoted(path)} is not a finite number. The rest of the row counts.`);
      } else if (++count > LIMITS.numbersPerRow) problem = `it has more than ${whole(LIMITS.numbersPerRow)} numbers`;
      else if (fields.has(path)) fields.get(path)?.push(value + 0);
      else {
        problem = nameProblem('field name', path, line, this.#options);
        fields.set(path, [path, value + 0]);
      }
    });
    if (!fits) problem = `it nests deeper than ${LIMITS.depth} levels`;
    if (fields.size > LIMITS.fieldsPerDevice) problem = `it has more than ${whole(LIMITS.fieldsPerDevice)} fields`;
    if (problem !== undefined) return rejected(source, problem);
    // A record that parses is whole, whether or not a line end follows.
    return { line, text: text + choice, open: false, device, fields: [...fields.values()] };
  }

  #numberInText(text: string, path: string, line: number): number | undefined {
    // Leading zeros, or more digits than a number holds, make it an identifier.
    if (!/^[-+]?\.?\d/.test(text) || /^(0\d+|\d{16,})$/.test(text)) return undefined;
    const { decimal, note } = this.#options;
    if (decimal !== undefined) {
      const spelling = spellingOf(text);
      return spelling?.[provenMark(spelling) ?? decimal];
    }
    if (!this.#hasNotedText && text.includes(',') && spellingOf(text) !== undefined) {
      this.#hasNotedText = true;
      note(
        `Line ${line}: ${quoted(text)} in ${quoted(path)} and others like it are read as text. ` +
          'With --decimal comma or --decimal point they are numbers.',
      );
    }
    return plainNumber(text);
  }
}
