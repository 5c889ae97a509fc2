import { quoted } from '../../shared/terminal.ts';
import { isShortName, LIMITS } from '../limits.ts';
import { findKey, JsonRecords, parseObject, walk } from './json-record.ts';
import { isRemark, type Line, splitLines } from './lines.ts';
import { peek } from './peek.ts';
import { type Piece, RecordFinder } from './record-finder.ts';
import { listNames, type ReadOptions, type Row, unreadable } from './row.ts';

const KEY_SEARCH_ROWS = 1_000;
const KEY_SEARCH_CHARACTERS = 16 * 1024 * 1024;
const MAX_NAMES = 10_000;
const USUAL_NAMES = /(^|\.)(data|rows|records|items|results?|readings|events|values?|measurements|feeds|features)$/i;

/** The path of the array of records that a lone object wraps, or nothing if the object is itself the record. */
function findWrapped(start: string, { key, note }: ReadOptions): string | undefined {
  const [first, second] = new RecordFinder(false).push(start);
  if (second !== undefined || !/^\s*\{/.test(start.replace(/^[ \t]*(```|\/\/|#).*/gm, ''))) return undefined;
  const outer = first && parseObject(first.text);
  if (typeof outer === 'object' && key !== undefined && findKey(outer, key)) return undefined;

  const all = new Set<string>();
  const keyed = new Set<string>();
  for (const { path, text } of new RecordFinder(true).push(start)) {
    const record = keyed.has(path) || !text.startsWith('{') ? '' : parseObject(text);
    if (typeof record === 'string') continue;
    all.add(path);
    if (key === undefined || findKey(record, key)) keyed.add(path);
  }
  const paths = [...(keyed.size > 0 ? keyed : all)];
  const usual = paths.filter((path) => USUAL_NAMES.test(path));
  const [path, other] = usual.length === 1 ? usual : paths;
  if (path === undefined) return undefined;
  if (typeof outer === 'object' && key === undefined && usual.length === 0) {
    let hasOwnNumbers = false;
    walk(outer, (name, leaf) => {
      hasOwnNumbers ||= typeof leaf === 'number' && !name.includes('[]');
    });
    if (hasOwnNumbers) {
      note(`The object is read as one record. To read those in ${quoted(path)}, name it with --records.`);
      return undefined;
    }
  }
  if (other !== undefined) throw unreadable(`The records may be in ${listNames(paths)}. Say which with --records.`);
  return path;
}

async function* documentRecords(source: AsyncIterable<string>, options: ReadOptions): AsyncGenerator<Line[]> {
  // Twice the longest record shows whether the first object is one, and whether another follows.
  const sampleLength = 2 * LIMITS.rowCharacters;
  let length = 0;
  const { head, all } = await peek(source, (chunk) => {
    length += chunk.length;
    return length >= sampleLength;
  });
  const wanted = options.records ?? findWrapped(head.join('').slice(0, sampleLength), options);
  const finder = new RecordFinder(wanted !== undefined);
  const others = new Set<string>();
  let hasFound = false;
  const isWanted = ({ path, text, line }: Piece): boolean => {
    hasFound ||= path === wanted;
    if (path === '' || path === wanted) return true;
    if (text.startsWith('{') && !others.has(path) && others.size < 50) {
      others.add(path);
      options.note(`Line ${line}: the array ${quoted(path)} is skipped; the records are in ${quoted(wanted ?? '')}.`);
    }
    return false;
  };
  for await (const chunk of all) yield finder.push(chunk).filter(isWanted);
  yield finder.end().filter(isWanted);
  if (options.records !== undefined && !hasFound) {
    const rest = others.size > 0 ? ` There are some in ${listNames([...others])}.` : '';
    throw unreadable(`There are no records in ${quoted(options.records)}.${rest}`);
  }
}

async function* lineRecords(source: AsyncIterable<string>): AsyncGenerator<Line[]> {
  for await (const lines of splitLines(source)) yield lines.filter(({ text }) => text.trim() !== '' && !isRemark(text));
}

function requireKey(rows: readonly Row[], key: string): void {
  const names = new Set<string>();
  for (const { text } of rows) {
    const record = parseObject(text);
    if (typeof record === 'object')
      walk(record, (path) => names.size < MAX_NAMES && isShortName(path) && !path.includes('[]') && names.add(path));
  }
  if (names.size === 0) return;
  throw unreadable(`There is no field ${quoted(key)} in the first records. They have ${listNames([...names])}.`);
}

export async function* readJson(
  source: AsyncIterable<string>,
  format: 'document' | 'lines',
  options: ReadOptions,
): AsyncGenerator<Row[]> {
  const records = new JsonRecords(options);
  // Rows wait until one has the key, so that a misspelt --key is one error and not a file of rejected rows.
  let searched = options.key;
  let rows: Row[] = [];
  let characters = 0;
  for await (const texts of format === 'lines' ? lineRecords(source) : documentRecords(source, options)) {
    for (const text of texts) {
      rows.push(records.read(text));
      characters += text.text.length;
      if (records.hasSeenKey) searched = undefined;
      if (searched !== undefined && (rows.length >= KEY_SEARCH_ROWS || characters >= KEY_SEARCH_CHARACTERS)) {
        requireKey(rows, searched);
        searched = undefined;
      }
    }
    if (searched !== undefined) continue;
    yield rows;
    rows = [];
  }
  if (searched !== undefined) requireKey(rows, searched);
  yield rows;
}
