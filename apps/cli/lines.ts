import { Failure } from './failure.ts';

/** The whole lines of each chunk as it arrives, and then the last, if it has no line break. */
export async function* linesOf(input: AsyncIterable<Uint8Array>, maxLength = Infinity): AsyncGenerator<string[]> {
  const decoder = new TextDecoder('utf-8', { fatal: true });
  const decode = (chunk?: Uint8Array): string => {
    try {
      return decoder.decode(chunk, { stream: chunk !== undefined });
    } catch {
      throw new Failure('INVALID_ARGUMENT', 'The input is not UTF-8 text.');
    }
  };
  let rest = '';
  for await (const chunk of input) {
    const lines = decode(chunk).split('\n');
    lines[0] = rest + lines[0];
    rest = lines.pop() ?? '';
    if (lines.length > 0) yield lines;
    if (rest.length > maxLength) throw new Failure('TOO_LARGE', `A line may have ${maxLength} characters.`);
  }
  rest += decode();
  if (rest !== '') yield [rest];
}
