import iconv from 'iconv-lite';
import {
  decodeChunks,
  decodeLenientUtf8,
  detectUnicode,
  lenientUtf8Decoder,
  normalizeLineEnds,
} from '../../shared/text.ts';
import { peekBytes } from './bytes.ts';

export const isEncoding = (name: string): boolean => iconv.encodingExists(name) && !/^(hex|base64)$/i.test(name);

export interface Text {
  /** With no byte-order mark, and `\n` for every kind of line end. */
  readonly chunks: AsyncIterable<string>;
  /** A piece of the text as it reads with no `--encoding`, so that naming one does not make a file look new. */
  undecoded(piece: string): string;
}

async function* withoutByteOrderMark(chunks: AsyncIterable<string>): AsyncGenerator<string> {
  let isAtStart = true;
  for await (const chunk of chunks) {
    yield isAtStart && chunk[0] === '\ufeff' ? chunk.slice(1) : chunk;
    isAtStart &&= chunk === '';
  }
}

export async function decodeText(source: AsyncIterable<Buffer>, named: string | undefined): Promise<Text> {
  const [start, bytes] = await peekBytes(source);
  const encoding = (detectUnicode(start) ?? named ?? 'utf-8') as iconv.Encoding;
  const decoder = /^utf-?8$/i.test(encoding) ? lenientUtf8Decoder() : iconv.getDecoder(encoding);
  const isCodePage = !/^(utf|ucs)/i.test(encoding);
  return {
    chunks: normalizeLineEnds(withoutByteOrderMark(decodeChunks(bytes, decoder))),
    undecoded: (piece) => (isCodePage ? decodeLenientUtf8(iconv.encode(piece, encoding)) : piece),
  };
}
