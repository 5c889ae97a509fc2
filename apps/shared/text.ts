// From bytes to text to lines, a chunk at a time. A chunk may end anywhere: in a character, or between CR and LF.
import { isUtf8 } from 'node:buffer';

/** Holds back the start of a character until its rest is written. The decoders of iconv-lite have this shape. */
export interface Decoder {
  write(bytes: Buffer): string;
  end(): string | undefined;
}

/** Stands before each byte that could not be decoded. */
export const UNDECODED = '\ufffd';

const UTF8_OR_STRAY =
  /[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf4][\x80-\xbf]{3}|(?<stray>[\x80-\xff])/g;

const UTF16_MARKS: Readonly<Record<string, string>> = { fffe: 'utf-16le', feff: 'utf-16be' };

/** The UTF-16 that a byte-order mark in the first two bytes names. Windows PowerShell's `>` writes one. */
const markedUtf16 = (start: Buffer): string | undefined => UTF16_MARKS[start.toString('hex', 0, 2)];

/** The Unicode encoding that the first four bytes show: by a byte-order mark, or by where ASCII leaves zeros. */
export function detectUnicode(start: Buffer): string | undefined {
  const hex = start.toString('hex', 0, 4);
  if (hex.startsWith('efbbbf')) return 'utf-8';
  if (hex === 'fffe0000') return 'utf-32le';
  if (hex === '0000feff') return 'utf-32be';
  const marked = markedUtf16(start);
  if (marked !== undefined) return marked;
  if (/^((?!00)..00){2}/.test(hex)) return 'utf-16le';
  if (/^(00(?!00)..){2}/.test(hex)) return 'utf-16be';
  return undefined;
}

/** UTF-8, or UTF-16 behind a byte-order mark. */
export const strictEncoding = (start: Buffer): string => markedUtf16(start) ?? 'utf-8';

/** Decodes the `strictEncoding`, without its byte-order mark, and throws what `refusal` gives at any other bytes. */
export function strictDecoder(refusal: (encoding: string) => Error): Decoder {
  let decoder: InstanceType<typeof TextDecoder> | undefined;
  let held: Buffer = Buffer.alloc(0);
  const decode = (stream: boolean): string => {
    decoder ??= new TextDecoder(strictEncoding(held), { fatal: true });
    try {
      return decoder.decode(held, { stream });
    } catch {
      throw refusal(decoder.encoding);
    } finally {
      held = Buffer.alloc(0);
    }
  };
  return {
    write(chunk) {
      held = held.length === 0 ? chunk : Buffer.concat([held, chunk]);
      return decoder !== undefined || held.length >= 2 ? decode(true) : '';
    },
    end: () => decode(false),
  };
}

/** Keeps each stray byte behind a mark, so that two files in an unknown code page stay different. */
export function decodeLenientUtf8(bytes: Buffer): string {
  if (isUtf8(bytes)) return bytes.toString();
  return bytes
    .toString('latin1')
    .replace(UTF8_OR_STRAY, (match, stray) => (stray ? UNDECODED + match : Buffer.from(match, 'latin1').toString()));
}

export function lenientUtf8Decoder(): Decoder {
  let held: Buffer = Buffer.alloc(0);
  return {
    write(chunk) {
      const bytes = held.length > 0 ? Buffer.concat([held, chunk]) : chunk;
      // A character may be split between two chunks, so one that starts near the end waits for the next.
      let end = bytes.length;
      for (let at = end - 1; at >= Math.max(0, bytes.length - 3) && (bytes[at] as number) >= 0x80; at--) {
        if ((bytes[at] as number) >= 0xc0) end = at;
      }
      held = bytes.subarray(end);
      return decodeLenientUtf8(bytes.subarray(0, end));
    },
    end: () => decodeLenientUtf8(held),
  };
}

export async function* decodeChunks(source: AsyncIterable<Buffer>, decoder: Decoder): AsyncGenerator<string> {
  for await (const chunk of source) yield decoder.write(chunk);
  yield decoder.end() ?? '';
}

/** Gives `\n` for every kind of line end. */
export async function* normalizeLineEnds(chunks: AsyncIterable<string>): AsyncGenerator<string> {
  let endsInReturn = false;
  for await (const chunk of chunks) {
    yield chunk.slice(endsInReturn && chunk[0] === '\n' ? 1 : 0).replace(/\r\n?/g, '\n');
    if (chunk !== '') endsInReturn = chunk.endsWith('\r');
  }
}

/** Cuts text at each `\n`. */
export class LineSplitter {
  /** The line that has not ended yet. It stops growing once it is longer than `maxLength`. */
  rest = '';
  readonly #maxLength: number;

  constructor(maxLength: number) {
    this.#maxLength = maxLength;
  }

  /** The lines that end in this chunk. */
  push(chunk: string): string[] {
    const lines = chunk.split('\n');
    lines[0] = this.rest.length > this.#maxLength ? this.rest : this.rest + lines[0];
    this.rest = lines.pop() as string;
    return lines;
  }
}
