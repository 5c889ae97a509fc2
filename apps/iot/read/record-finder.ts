import { JsonSplitter, StringScanner } from '../../shared/json-splitter.ts';
import { LIMITS } from '../limits.ts';
import { clip, type Line } from './lines.ts';
import { unreadable } from './row.ts';

export interface Piece extends Line {
  /** The dotted path of the array that holds it; empty at the top. */
  readonly path: string;
}

interface Container {
  readonly isArray: boolean;
  readonly line: number;
  /** In an object, the last string seen: a member's name, by the time that its value opens. */
  name: string;
}

/** Finds the records of a JSON document, by following the arrays, objects and comments around them. */
export class RecordFinder {
  readonly #unwrap: boolean;
  /** What is open around the records. */
  readonly #around: Container[] = [];
  readonly #name = new StringScanner();
  readonly #found: Piece[] = [];
  readonly #splitter = new JsonSplitter({
    maxLength: LIMITS.rowCharacters,
    isLenient: true,
    startsValue: (character, line) => this.#startsRecord(character, line),
    isSeparator: (character) =>
      character === ',' || character === '\n' || (character === ']' && this.#around.length > 0),
    onValue: (text, line, separator) => {
      this.#found.push(this.#piece(text, line));
      if (separator === ']') this.#around.pop();
    },
  });
  #isInRemark = false;

  /** With `unwrap`, an object at the top is no record: the records are in the arrays inside it. */
  constructor(unwrap: boolean) {
    this.#unwrap = unwrap;
  }

  push(chunk: string): Piece[] {
    this.#splitter.push(chunk);
    return this.#found.splice(0);
  }

  end(): Piece[] {
    const last = this.#splitter.openValue;
    const line = last?.depth ? last.line : this.#around.at(-1)?.line;
    if (line !== undefined) throw unreadable(`The JSON is cut short: what opens on line ${line} is never closed.`);
    return last ? [this.#piece(last.text, last.line)] : [];
  }

  #startsRecord(character: string, line: number): boolean {
    if (character === '\n') this.#name.isOpen = this.#isInRemark = false;
    if (this.#name.isOpen) {
      this.#inName(character);
      return false;
    }
    if (this.#isInRemark || character <= ' ' || character === ',' || character === '\ufeff') return false;
    const container = this.#around.at(-1);
    if (character === '/' || character === '`' || character === '#') this.#isInRemark = true;
    else if (container?.isArray) {
      if (character !== ']') return true;
      this.#around.pop();
    } else if (character === '[' || (character === '{' && this.#unwrap)) {
      if (this.#around.length >= LIMITS.depth) {
        throw unreadable(`Line ${line}: the JSON nests deeper than ${LIMITS.depth} levels.`);
      }
      this.#around.push({ isArray: character === '[', line, name: '' });
    } else if (container === undefined) return true;
    else if (character === '}') this.#around.pop();
    else if (character === '"') {
      this.#name.open();
      container.name = '';
    }
    return false;
  }

  #inName(character: string): void {
    const container = this.#around.at(-1) as Container;
    this.#name.push(character);
    if (this.#name.isOpen && container.name.length < LIMITS.nameBytes) container.name += character;
  }

  #piece(text: string, line: number): Piece {
    const names = this.#around.filter(({ isArray }) => !isArray).map(({ name }) => name);
    return { line, text: clip(text), open: false, path: names.join('.') };
  }
}
