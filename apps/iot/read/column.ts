import { quoted } from '../../shared/terminal.ts';
import { UNDECODED } from '../../shared/text.ts';
import { type DecimalMark, isMissing, plainNumber, provenMark, type Spelling, spellingOf } from './numbers.ts';
import { nameProblem, type ReadOptions, requireDecoded, unreadable } from './row.ts';

const HEX = /^[\da-f]{6,}$/i;
const IP_ADDRESS = /^((25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)(\.(?!$)|$)){4}$/;
const MAY_BE_GROUPED = /^[+-]?[1-9]\d{0,2}\.\d{3}$/;
const WITH_UNIT = /^[-+]?[\d.,]{1,30}( ?[%°℃€]\S{0,2}| [a-zµ/]{1,4})$|^[$€£] ?[-\d.,]{1,30}$/i;

/** What the columns of one table have in common. */
export interface TableStyle {
  readonly options: ReadOptions;
  readonly headerLine: number;
  readonly delimiter: string;
  /** The decimal marks that the first rows prove, in any column. */
  readonly marks: Set<DecimalMark>;
  /** The marks chosen for the ambiguous cells of the row being read. */
  choices: string;
}

const only = (marks: ReadonlySet<DecimalMark>): DecimalMark | undefined =>
  marks.size === 1 ? [...marks][0] : undefined;

/** Reads the cells of one column, knowing from the first rows what kind it is. */
export class Column {
  readonly name: string;
  /** Most of its first values are numbers, so text in it is worth a word. */
  readonly isNumeric: boolean;
  readonly #isIdentifier: boolean;
  readonly #marks = new Set<DecimalMark>();
  readonly #style: TableStyle;
  #assumed: DecimalMark | undefined;
  #isNameChecked = false;
  #hasNotedUnit = false;

  constructor(name: string, sample: readonly string[], style: TableStyle) {
    this.name = name;
    this.#style = style;
    const cells = sample.filter((cell) => !isMissing(cell));
    const spellings = cells.map(spellingOf).filter((spelling) => spelling !== undefined);
    this.#isIdentifier =
      (spellings.length < cells.length && cells.every((cell) => HEX.test(cell))) ||
      cells.filter((cell) => IP_ADDRESS.test(cell)).length * 2 > cells.length;
    this.isNumeric = !this.#isIdentifier && spellings.length > 0 && spellings.length * 2 >= cells.length;
    for (const mark of this.isNumeric ? spellings.map(provenMark) : []) {
      if (mark === undefined) continue;
      this.#marks.add(mark);
      style.marks.add(mark);
    }
  }

  /** The number in a trimmed cell, if it holds one. */
  read(cell: string, line: number): number | undefined {
    if (this.#isIdentifier) return undefined;
    let value = MAY_BE_GROUPED.test(cell) ? undefined : plainNumber(cell);
    if (value === undefined) {
      if (isMissing(cell)) return undefined;
      const spelling = spellingOf(cell);
      value = spelling && this.#choose(spelling, cell, line);
    }
    if (value === undefined || !Number.isFinite(value)) {
      this.#leaveOut(cell, line, value !== undefined);
      return undefined;
    }
    if (!this.#isNameChecked) {
      const problem = nameProblem('column name', this.name, this.#style.headerLine, this.#style.options);
      if (problem !== undefined) throw unreadable(`Line ${this.#style.headerLine}: ${problem}.`);
      this.#isNameChecked = true;
    }
    return value;
  }

  #choose(spelling: Spelling, cell: string, line: number): number | undefined {
    if (spelling['.'] === spelling[',']) return spelling['.'];
    const { options, marks, delimiter } = this.#style;
    const proven = provenMark(spelling);
    if (proven !== undefined) {
      if (this.#assumed !== undefined && this.#assumed !== proven && !this.#marks.has(proven)) {
        options.note(`${this.#at(cell, line)} has another decimal mark than "${this.#assumed}", which was assumed.`);
      }
      this.#marks.add(proven);
      return spelling[proven];
    }
    let mark = options.decimal ?? only(this.#marks.size > 0 ? this.#marks : marks);
    // With nothing to say otherwise, 1.234 is what a program would mean by it. Semicolons do say otherwise.
    if (cell.includes('.') && delimiter !== ';' && !this.#marks.has(',')) mark ??= '.';
    if (mark === undefined) {
      throw unreadable(
        `${this.#at(cell, line)} may be ${spelling['.']} or ${spelling[',']}. ` +
          'Say which with --decimal point or --decimal comma.',
      );
    }
    if (options.decimal === undefined) this.#assumed = mark;
    this.#style.choices += mark;
    return spelling[mark];
  }

  #leaveOut(cell: string, line: number, isInfinite: boolean): void {
    const { options } = this.#style;
    // A code page's no-break space or dash may be all that keeps this from being a number.
    if (cell.includes(UNDECODED) && /\d/.test(cell) && /^[-+\d.,]*$/.test(cell.replace(/\ufffd./g, ''))) {
      requireDecoded(cell, line, options);
    }
    if (this.isNumeric || isInfinite) {
      options.note(`${this.#at(cell, line)} is not a finite number. The rest of the row counts.`);
    } else if (!this.#hasNotedUnit && WITH_UNIT.test(cell)) {
      this.#hasNotedUnit = true;
      options.note(`${this.#at(cell, line)} has a unit, so it and others like it are read as text.`);
    }
  }

  #at(cell: string, line: number): string {
    return `Line ${line}: ${quoted(cell)} in column ${quoted(this.name)}`;
  }
}
