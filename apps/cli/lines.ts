import { Failure } from './failure.ts';

const MARKS: Readonly<Record<string, string>> = { fffe: 'utf-16le', feff: 'utf-16be' };

/** UTF-8, or UTF-16 behind a byte-order mark, which is what Windows PowerShell's `>` writes. */
export const encodingOf = (start: Buffer): string => MARKS[start.toString('hex', 0, 2)] ?? 'utf-8';

export async function* textOf(input: AsyncIterable<Buffer>): AsyncGenerator<string> {
  let decoder: InstanceType<typeof TextDecoder> | undefined;
  let held: Buffer = Buffer.alloc(0);
  const decode = (stream: boolean): string => {
    decoder ??= new TextDecoder(encodingOf(held), { fatal: true });
    try {
      return decoder.decode(held, { stream });
    } catch {
      throw new Failure('INVALID_ARGUMENT', `The input is not ${decoder.encoding.toUpperCase()} text.`);
    } finally {
      held = Buffer.alloc(0);
    }
  };
  for await (const chunk of input) {
    held = held.length === 0 ? chunk : Buffer.concat([held, chunk]);
    if (decoder !== undefined || held.length >= 2) yield decode(true);
  }
  yield decode(false);
}

/** The whole lines of each chunk as it arrives, and then the last, if it has no line break. */
export async function* linesOf(chunks: AsyncIterable<string>, maxLength = Infinity): AsyncGenerator<string[]> {
  let rest = '';
  let count = 0;
  let endsInReturn = false;
  for await (const chunk of chunks) {
    const lines = chunk.slice(endsInReturn && chunk[0] === '\n' ? 1 : 0).split(/\r\n?|\n/);
    endsInReturn = chunk.endsWith('\r');
    lines[0] = rest + lines[0];
    rest = lines.pop() ?? '';
    count += lines.length;
    if (lines.length > 0) yield lines;
    if (rest.length > maxLength)
      throw new Failure('TOO_LARGE', `Line ${count + 1} has more than ${maxLength} characters, which is the limit.`);
  }
  if (rest !== '') yield [rest];
}
