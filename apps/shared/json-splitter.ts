/** A value whose end has not been seen. */
export interface OpenValue {
  readonly line: number;
  /** Its text from earlier chunks, which stops growing once it is longer than `maxLength`. */
  text: string;
  /** How many brackets are open in it. */
  depth: number;
}

/** What a reader expects around its values, and what it does with them. Any of its functions may throw. */
export interface JsonFraming {
  readonly maxLength: number;
  /**
   * A string also ends with its line, and an object or array at its closing bracket, with no separator.
   * A lost quote or comma then spoils one value at most.
   */
  readonly isLenient: boolean;
  /** Is given each character between values. */
  startsValue(character: string, line: number): boolean;
  /** Is asked about a value's characters outside its strings and brackets. A separator is no part of the value. */
  isSeparator(character: string): boolean;
  /** `line` is where the value began, and `separator` what ended it, unless its own bracket did. */
  onValue(text: string, line: number, separator?: string): void;
}

/** Finds where a JSON string ends. */
export class StringScanner {
  isOpen = false;
  #isEscaped = false;

  open(): void {
    this.isOpen = true;
    this.#isEscaped = false;
  }

  /** Takes the next character of an open string. */
  push(character: string): void {
    this.isOpen = this.#isEscaped || character !== '"';
    this.#isEscaped = !this.#isEscaped && character === '\\';
  }
}

/**
 * Cuts JSON of any length into the texts of its values, for `JSON.parse`. It follows only strings and brackets.
 * That gives each value as it was written, with its line, and can go on after a malformed one, as a full parser cannot.
 */
export class JsonSplitter {
  readonly #framing: JsonFraming;
  readonly #string = new StringScanner();
  #line = 1;
  #value: OpenValue | undefined;

  constructor(framing: JsonFraming) {
    this.#framing = framing;
  }

  get openValue(): Readonly<OpenValue> | undefined {
    return this.#value;
  }

  push(chunk: string): void {
    const [framing, string] = [this.#framing, this.#string];
    let start = 0;
    for (let at = 0; at < chunk.length; at++) {
      const character = chunk[at] as string;
      if (character === '\n') {
        this.#line++;
        if (framing.isLenient) string.isOpen = false;
      }
      if (string.isOpen) {
        string.push(character);
        continue;
      }
      if (this.#value === undefined) {
        if (!framing.startsValue(character, this.#line)) continue;
        this.#value = { line: this.#line, text: '', depth: 0 };
        start = at;
      }
      const value = this.#value;
      if (character === '"') string.open();
      else if (character === '{' || character === '[') value.depth++;
      else if (value.depth > 0) {
        if (character !== '}' && character !== ']') continue;
        if (--value.depth === 0 && framing.isLenient) this.#finish(value, chunk.slice(start, at + 1));
      } else if (framing.isSeparator(character)) this.#finish(value, chunk.slice(start, at), character);
    }
    if (this.#value && this.#value.text.length <= framing.maxLength) this.#value.text += chunk.slice(start);
  }

  #finish({ text, line }: OpenValue, rest: string, separator?: string): void {
    this.#value = undefined;
    this.#framing.onValue(text + rest, line, separator);
  }
}
