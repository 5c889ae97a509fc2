// Without its optional native part, msgpackr reads long strings with a TextDecoder, which drops a leading U+FEFF.
// Mending that on the way in covers keys, records and messages alike, and what is stored already.
import { survey } from './survey.ts';

const MARK = Buffer.from('\ufeff');
/** msgpackr decodes a string of up to this many bytes by itself. */
const SAFE_TEXT_BYTES = 64;
const TEXT_32 = 0xdb;

/** Whether a decoder has the fault. */
export function dropsMarks(roundTrip: (text: string) => unknown): boolean {
  const text = `\ufeff${'x'.repeat(SAFE_TEXT_BYTES)}`;
  return roundTrip(text) !== text;
}

/** The same MessagePack, with one more mark wherever such a decoder will drop one. */
export function withSpareMarks(bytes: Uint8Array): Uint8Array {
  if (bytes.length <= SAFE_TEXT_BYTES) return bytes;
  if (!Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).includes(MARK)) return bytes;
  const parts: Uint8Array[] = [];
  let copied = 0;
  survey(bytes, (tag, start, end) => {
    if (end - start <= SAFE_TEXT_BYTES || end > bytes.length) return;
    if (!MARK.equals(bytes.subarray(start, start + MARK.length))) return;
    const header = Buffer.of(TEXT_32, 0, 0, 0, 0);
    header.writeUInt32BE(MARK.length + end - start, 1);
    parts.push(bytes.subarray(copied, tag), header, MARK);
    copied = start;
  });
  return parts.length === 0 ? bytes : Buffer.concat([...parts, bytes.subarray(copied)]);
}
