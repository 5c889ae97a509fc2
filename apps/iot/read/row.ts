import { MillraceError } from 'millrace';
import { quoted, whole } from '../../shared/terminal.ts';
import { UNDECODED } from '../../shared/text.ts';
import { isShortName, LIMITS } from '../limits.ts';

/** A field's name and its values in one row: several when they come from an array. */
export type Field = [name: string, ...values: number[]];

export interface Row {
  readonly line: number;
  /** The row as written, with what else decides how it reads. It identifies the row among those of other files. */
  readonly text: string;
  /** The row ends the input, and could be different once the file has grown. */
  readonly open: boolean;
  /** Absent without a key column. */
  readonly device?: string | undefined;
  readonly fields: Field[];
  /** Why the row is rejected. */
  readonly problem?: string | undefined;
}

export interface ReadOptions {
  readonly key?: string | undefined;
  readonly encoding?: string | undefined;
  readonly delimiter?: string | undefined;
  readonly decimal?: '.' | ',' | undefined;
  readonly headerLine?: number | undefined;
  readonly records?: string | undefined;
  /** Hears of what was left out or assumed, where no row is rejected. */
  readonly note: (message: string) => void;
}

export const TOO_LONG = `the row is longer than ${whole(LIMITS.rowCharacters)} characters`;

/** Reading cannot go on without the user. */
export const unreadable = (message: string): MillraceError => new MillraceError('INVALID_ARGUMENT', message);

export const rejected = ({ line, text, open }: Pick<Row, 'line' | 'text' | 'open'>, problem: string): Row => ({
  line,
  text,
  open,
  fields: [],
  problem,
});

/** Fixed-width exports pad with NULs, and macOS stores accents as separate characters. */
export function cleanName(name: string): string {
  if (/^[!-~]*$/.test(name)) return name;
  let end = name.length;
  while (end > 0 && name[end - 1] === '\0') end--;
  return name.slice(0, end).trim().normalize('NFC').toWellFormed();
}

export const foldName = (name: string): string => cleanName(name).toLowerCase();

export function listNames(names: readonly string[]): string {
  const shown = names.slice(0, 50).map(quoted).join(', ');
  return names.length > 50 ? `${shown} and ${whole(names.length - 50)} more` : shown;
}

/** Stops at text that matters and is not UTF-8, since nothing in a file says which code page it is in. */
export function requireDecoded(text: string, line: number, { encoding }: ReadOptions): void {
  if (encoding !== undefined || !text.includes(UNDECODED)) return;
  throw unreadable(
    `Line ${line}: ${quoted(text.replaceAll(UNDECODED, ''))} is not UTF-8, and reads differently in each code page. ` +
      'Name the one it is in, such as --encoding windows-1252 (Western), windows-1251, shift_jis, gbk or cp949. ' +
      'With --encoding utf-8, such rows are rejected.',
  );
}

/** What is wrong with a device's key or a field's name, if anything. */
export function nameProblem(what: string, name: string, line: number, options: ReadOptions): string | undefined {
  requireDecoded(name, line, options);
  if (name.includes(UNDECODED)) return `the ${what} ${quoted(name)} is not valid ${options.encoding}`;
  return isShortName(name) ? undefined : `the ${what} ${quoted(name)} is longer than ${LIMITS.nameBytes} bytes`;
}
