import { hash } from 'node:crypto';
import type { Position } from './grains/source.ts';
import type { Rows } from './read/read-rows.ts';
import type { Row } from './read/row.ts';

/** 96 bits. Every row's digest is stored, so a longer one would cost more than it adds. */
const digestOf = (text: string): string => hash('sha256', text, 'base64url').slice(0, 16);

/** A last row that is rejected only as it stands now: half written, or a total that will move down. */
export const isFragment = (row: Row): boolean => row.open && row.problem !== undefined;

/** Follows an input row by row. Each digest covers a row, its device and everything before it. */
export class RowChain {
  rows = 0;
  digest: string;
  readonly #undecoded: Rows['undecoded'];
  #previous = '';
  #text = '';
  #isOpen = false;

  /** Inputs with different labels have nothing in common. */
  constructor({ heading, undecoded }: Rows, label: string) {
    this.#undecoded = undecoded;
    this.digest = digestOf(JSON.stringify([label, undecoded(heading)]));
  }

  add(row: Row): void {
    this.#previous = this.digest;
    this.#text = this.#undecoded(row.text);
    this.#isOpen = row.open;
    this.digest = this.next(row, this.#text);
    this.rows++;
  }

  /** The digest that adding the row would give. */
  next(row: Row, text = this.#undecoded(row.text)): string {
    return digestOf(`${this.digest}${JSON.stringify(row.device ?? null)}${text}`);
  }

  position(): Position {
    const open = this.#isOpen ? { length: this.#text.length, digest: this.#startDigest(this.#text.length) } : null;
    return { rows: this.rows, digest: this.digest, open };
  }

  /** The rows so far are the ones that led to `position`, except that its open row may have grown since. */
  isAt({ rows, digest, open }: Position): boolean {
    if (rows !== this.rows) return false;
    if (digest === this.digest) return true;
    return open !== null && this.#text.length > open.length && this.#startDigest(open.length) === open.digest;
  }

  #startDigest(length: number): string {
    return digestOf(this.#previous + this.#text.slice(0, length));
  }
}
