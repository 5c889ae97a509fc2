import { pipeline, Readable } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { MillraceError } from 'millrace';
import { peek } from './peek.ts';

const OTHER_FORMATS: readonly (readonly [hex: string, advice: string])[] = [
  ['504b0304', 'a zip archive or a workbook. Unpack it, or save it as CSV'],
  ['d0cf11e0', 'an Excel workbook. Save it as CSV'],
  ['28b52ffd', 'compressed with zstd. Pipe it in through zstdcat'],
  ['fd377a58', 'compressed with xz. Pipe it in through xzcat'],
  ['425a6839', 'compressed with bzip2. Pipe it in through bzcat'],
  ['5041523115', 'a Parquet file. Export it as CSV or JSON Lines'],
];

/** The first bytes, as many as a signature needs, and the whole stream again. */
export async function peekBytes(source: AsyncIterable<Buffer>): Promise<[Buffer, AsyncIterable<Buffer>]> {
  let length = 0;
  const { head, all } = await peek(source, (chunk) => {
    length += chunk.length;
    return length >= 8;
  });
  return [Buffer.concat(head).subarray(0, 8), all];
}

/** The content of an input that may be gzipped. */
export async function* uncompressed(source: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  const [start, bytes] = await peekBytes(source);
  const signature = start.toString('hex');
  const other = OTHER_FORMATS.find(([hex]) => signature.startsWith(hex));
  if (other) throw new MillraceError('NOT_SUPPORTED', `The input is ${other[1]}.`);
  if (!signature.startsWith('1f8b')) return yield* bytes;
  try {
    // A failure of either stream surfaces in the iteration, so the callback has nothing to add.
    yield* pipeline(Readable.from(bytes, { highWaterMark: 1 }), createGunzip({ chunkSize: 128 * 1024 }), () => {});
  } catch (cause) {
    const { code, message } = cause as NodeJS.ErrnoException;
    if (!String(code).startsWith('Z_')) throw cause;
    const what = code === 'Z_BUF_ERROR' ? 'cut short' : 'damaged';
    throw new MillraceError('CORRUPT_DATA', `The gzip data is ${what} (${message}).`, { cause });
  }
}
