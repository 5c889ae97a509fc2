import { decodeChunks, LineSplitter, normalizeLineEnds, strictDecoder } from '../shared/text.ts';
import { Failure } from './failure.ts';

const notText = (encoding: string): Failure =>
  new Failure('INVALID_ARGUMENT', `The input is not ${encoding.toUpperCase()} text.`);

export const textOf = (input: AsyncIterable<Buffer>): AsyncGenerator<string> =>
  decodeChunks(input, strictDecoder(notText));

/** The whole lines of each chunk as it arrives, and then the last, if it has no line break. */
export async function* linesOf(chunks: AsyncIterable<string>, maxLength = Infinity): AsyncGenerator<string[]> {
  const splitter = new LineSplitter(maxLength);
  let count = 0;
  for await (const chunk of normalizeLineEnds(chunks)) {
    const lines = splitter.push(chunk);
    count += lines.length;
    if (lines.length > 0) yield lines;
    if (splitter.rest.length > maxLength)
      throw new Failure('TOO_LARGE', `Line ${count + 1} has more than ${maxLength} characters, which is the limit.`);
  }
  if (splitter.rest !== '') yield [splitter.rest];
}
