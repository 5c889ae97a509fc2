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

/**
 * Throws if the bytes use an extension other than the one for `undefined`. Millrace writes none, and with some that
 * the decoder knows, a dozen bytes can keep it busy until the heap is full. It gives whether they hold any raw bytes.
 */
export function refuseExtensions(bytes: Uint8Array): boolean {
  if (!(bytes instanceof Uint8Array)) throw new Error('It is not bytes.');
  let holdsBytes = false;
  for (let position = 0; position < bytes.length; ) {
    const tag = bytes[position++] as number;
    if (tag < 0xa0 || tag >= 0xe0) continue;
    const following = tag < 0xc0 ? tag - 0xa0 : tag === 0xd4 && bytes[position] === 0 ? 2 : FOLLOWING[tag - 0xc0];
    if (following === undefined) throw new Error(`MessagePack's tag 0x${tag.toString(16)} is not accepted.`);
    holdsBytes ||= tag >= 0xc4 && tag <= 0xc6;
    let length = Math.max(0, following);
    for (let width = following; width < 0; width++) length = length * 256 + (bytes[position++] ?? 0);
    position += length;
  }
  return holdsBytes;
}
