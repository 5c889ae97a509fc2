import { isUtf8 } from 'node:buffer';
import iconv from 'iconv-lite';
import { peekBytes } from './bytes.ts';

/** Stands before each byte that could not be decoded. */
export const UNDECODED = '\ufffd';

const UTF8_OR_STRAY =
  /[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf4][\x80-\xbf]{3}|(?<stray>[\x80-\xff])/g;

/** Keeps each stray byte behind a mark, so that two files in an unknown code page stay different. */
function decodeUtf8(bytes: Buffer): string {
  if (isUtf8(bytes)) return bytes.toString();
  return bytes
    .toString('latin1')
    .replace(UTF8_OR_STRAY, (match, stray) => (stray ? UNDECODED + match : Buffer.from(match, 'latin1').toString()));
}

function utf8Decoder(): { write(bytes: Buffer): string; end(): string } {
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
      return decodeUtf8(bytes.subarray(0, end));
    },
    end: () => decodeUtf8(held),
  };
}

/** The encoding that the first bytes show: by a byte-order mark, or by where ASCII leaves zeros. */
function markedEncoding(start: Buffer): string | undefined {
  const hex = start.toString('hex');
  if (hex.startsWith('efbbbf')) return 'utf-8';
  if (hex.startsWith('fffe0000')) return 'utf-32le';
  if (hex.startsWith('0000feff')) return 'utf-32be';
  if (/^(fffe|((?!00)..00){2})/.test(hex)) return 'utf-16le';
  if (/^(feff|(00(?!00)..){2})/.test(hex)) return 'utf-16be';
  return undefined;
}

export const isEncoding = (name: string): boolean => iconv.encodingExists(name) && !/^(hex|base64)$/i.test(name);

export interface Text {
  /** With no byte-order mark, and `\n` for every kind of line end. */
  readonly chunks: AsyncIterable<string>;
  /** A piece of the text as it reads with no `--encoding`, so that naming one does not make a file look new. */
  undecoded(piece: string): string;
}

export async function decodeText(source: AsyncIterable<Buffer>, named: string | undefined): Promise<Text> {
  const [start, bytes] = await peekBytes(source);
  const encoding = markedEncoding(start) ?? named ?? 'utf-8';
  const decoder = /^utf-?8$/i.test(encoding) ? utf8Decoder() : iconv.getDecoder(encoding as iconv.Encoding);
  let last: string | undefined;
  const tidy = (text: string): string => {
    if (text === '') return text;
    const skip = last === undefined ? text[0] === '\ufeff' : last === '\r' && text[0] === '\n';
    last = text.at(-1);
    return text.slice(skip ? 1 : 0).replace(/\r\n?/g, '\n');
  };
  async function* chunks(): AsyncGenerator<string> {
    for await (const chunk of bytes) yield tidy(decoder.write(chunk));
    yield tidy(decoder.end() ?? '');
  }
  const isCodePage = !/^(utf|ucs)/i.test(encoding);
  return {
    chunks: chunks(),
    undecoded: (piece) => (isCodePage ? decodeUtf8(iconv.encode(piece, encoding as iconv.Encoding)) : piece),
  };
}
