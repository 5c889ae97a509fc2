// The one walk over MessagePack's tags, for all that must be known of some bytes before they are decoded.

/** The bytes that follow each of MessagePack's tags from 0xc0 to 0xdf. A negative number is the width of a length. */
// biome-ignore format: one row for each family of tags
const FOLLOWING = [
  0, undefined, 0, 0, // nil, unused, booleans
  -1, -2, -4, // bytes
  undefined, undefined, undefined, // extensions
  4, 8, 1, 2, 4, 8, 1, 2, 4, 8, // numbers
  undefined, undefined, undefined, undefined, undefined, // extensions
  -1, -2, -4, // text
  2, 4, 2, 4, // lists and maps, whose members are tags of their own
];

/** About what the heap spends on a member of a list or an object, on a string beside its text, and on an object. */
export const SLOT_BYTES = 8;
export const TEXT_BYTES = 24;
export const OBJECT_BYTES = 64;

export interface Survey {
  /** About how much memory the bytes take once they are decoded. */
  readonly weight: number;
  /** Whether they hold any raw bytes. */
  readonly holdsBytes: boolean;
  /** The tag of an extension other than the one for `undefined`, at which the walk ended. */
  readonly extension: number | undefined;
}

/** Hears where the tag of a string of 32 bytes or more lies, and where its text starts and ends. */
type TextListener = (tag: number, start: number, end: number) => void;

/** Malformed bytes are left for the decoder to refuse. */
export function survey(bytes: Uint8Array, onLongText?: TextListener): Survey {
  let weight = bytes.length;
  let holdsBytes = false;
  let extension: number | undefined;
  for (let position = 0; position < bytes.length; ) {
    const first = position;
    const tag = bytes[position++] as number;
    weight += SLOT_BYTES;
    if (tag < 0x80 || tag >= 0xe0) continue;
    if (tag < 0xc0) {
      weight += tag < 0xa0 ? OBJECT_BYTES : TEXT_BYTES;
      if (tag >= 0xa0) position += tag - 0xa0;
      continue;
    }
    const following = tag === 0xd4 && bytes[position] === 0 ? 2 : FOLLOWING[tag - 0xc0];
    if (following === undefined) {
      extension = tag;
      break;
    }
    let length = Math.max(0, following);
    for (let width = following; width < 0; width++) length = length * 256 + (bytes[position++] ?? 0);
    if (tag >= 0xdc) weight += OBJECT_BYTES;
    else if (tag >= 0xd9) {
      weight += TEXT_BYTES;
      onLongText?.(first, position, position + length);
    } else if (following < 0) {
      weight += 2 * OBJECT_BYTES;
      holdsBytes = true;
    }
    position += length;
  }
  return { weight, holdsBytes, extension };
}

/**
 * Throws if the bytes use an extension other than the one for `undefined`. Millrace writes none, and with some that
 * the decoder knows, a dozen bytes can keep it busy until the heap is full. It gives whether they hold any raw bytes.
 */
export function refuseExtensions(bytes: Uint8Array): boolean {
  if (!(bytes instanceof Uint8Array)) throw new Error('It is not bytes.');
  const { holdsBytes, extension } = survey(bytes);
  if (extension !== undefined) throw new Error(`MessagePack's tag 0x${extension.toString(16)} is not accepted.`);
  return holdsBytes;
}
