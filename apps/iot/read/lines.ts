import { LineSplitter } from '../../shared/text.ts';
import { LIMITS } from '../limits.ts';

export interface Line {
  readonly line: number;
  /** Cut to one character more than the limit, when it is too long. */
  readonly text: string;
  /** No line end follows. */
  readonly open: boolean;
}

export const isTooLong = (text: string): boolean => text.length > LIMITS.rowCharacters;

export const clip = (text: string): string => (isTooLong(text) ? text.slice(0, LIMITS.rowCharacters + 1) : text);

/** A comment, or the fence around text that was copied from Markdown. */
export const isRemark = (text: string): boolean => /^\s*(```|\/\/|#)/.test(text);

export async function* splitLines(chunks: AsyncIterable<string>): AsyncGenerator<Line[]> {
  const splitter = new LineSplitter(LIMITS.rowCharacters);
  let line = 0;
  for await (const chunk of chunks) {
    const texts = splitter.push(chunk);
    if (texts.length > 0) yield texts.map((text) => ({ line: ++line, text: clip(text), open: false }));
  }
  if (splitter.rest !== '') yield [{ line: line + 1, text: clip(splitter.rest), open: true }];
}
