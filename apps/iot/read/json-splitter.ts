import { LIMITS } from '../limits.ts';
import { clip, isTooLong, type Line } from './lines.ts';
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

/**
 * Cuts a JSON document into the texts of its records, for `JSON.parse`. It follows only strings and brackets.
 * That gives each record its line, and lets the records after a malformed one through, as a full parser cannot.
 */
export class JsonSplitter {
  readonly #unwrap: boolean;
  /** What is open around the records. */
  readonly #around: Container[] = [];
  #line = 1;
  #isInString = false;
  #isEscaped = false;
  #isInRemark = false;
  /** The record being collected: its text from earlier chunks, and the brackets open in it. */
  #piece: { line: number; text: string; depth: number } | undefined;

  /** With `unwrap`, an object at the top is no record: the records are in the arrays inside it. */
  constructor(unwrap: boolean) {
    this.#unwrap = unwrap;
  }

  push(chunk: string): Piece[] {
    const pieces: Piece[] = [];
    let start = 0;
    for (let at = 0; at < chunk.length; at++) {
      const character = chunk[at] as string;
      if (character === '\n') {
        this.#line++;
        // No string spans lines, so a lost quote spoils only its own record.
        this.#isInString = this.#isEscaped = this.#isInRemark = false;
      }
      if (this.#isInString) {
        this.#inString(character);
        continue;
      }
      if (this.#piece === undefined) {
        if (!this.#startsRecord(character)) continue;
        this.#piece = { line: this.#line, text: '', depth: 0 };
        start = at;
      }
      const piece = this.#piece;
      if (character === '"') this.#isInString = true;
      else if (character === '{' || character === '[') piece.depth++;
      else if (piece.depth > 0) {
        if (character !== '}' && character !== ']') continue;
        if (--piece.depth === 0) pieces.push(this.#finish(chunk.slice(start, at + 1)));
      } else if (character === ',' || character === '\n' || (character === ']' && this.#around.length > 0)) {
        pieces.push(this.#finish(chunk.slice(start, at)));
        if (character === ']') this.#around.pop();
      }
    }
    if (this.#piece && !isTooLong(this.#piece.text)) this.#piece.text += chunk.slice(start);
    return pieces;
  }

  end(): Piece[] {
    const line = this.#piece?.depth ? this.#piece.line : this.#around.at(-1)?.line;
    if (line !== undefined) throw unreadable(`The JSON is cut short: what opens on line ${line} is never closed.`);
    return this.#piece ? [this.#finish('')] : [];
  }

  #inString(character: string): void {
    const isEscaped = this.#isEscaped;
    this.#isEscaped = !isEscaped && character === '\\';
    if (character === '"' && !isEscaped) this.#isInString = false;
    else if (this.#piece === undefined) {
      const container = this.#around.at(-1) as Container;
      if (container.name.length < LIMITS.nameBytes) container.name += character;
    }
  }

  /** Follows the structure between records. */
  #startsRecord(character: string): boolean {
    if (this.#isInRemark || character <= ' ' || character === ',' || character === '\ufeff') return false;
    const container = this.#around.at(-1);
    if (character === '/' || character === '`' || character === '#') this.#isInRemark = true;
    else if (container?.isArray) {
      if (character !== ']') return true;
      this.#around.pop();
    } else if (character === '[' || (character === '{' && this.#unwrap)) {
      if (this.#around.length >= LIMITS.depth) {
        throw unreadable(`Line ${this.#line}: the JSON nests deeper than ${LIMITS.depth} levels.`);
      }
      this.#around.push({ isArray: character === '[', line: this.#line, name: '' });
    } else if (container === undefined) return true;
    else if (character === '}') this.#around.pop();
    else if (character === '"') {
      this.#isInString = true;
      container.name = '';
    }
    return false;
  }

  #finish(rest: string): Piece {
    const { line, text } = this.#piece as { line: number; text: string };
    this.#piece = undefined;
    const names = this.#around.filter(({ isArray }) => !isArray).map(({ name }) => name);
    return { line, text: clip(text + rest), open: false, path: names.join('.') };
  }
}
