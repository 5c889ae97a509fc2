// What compressed bytes will expand to, found without expanding them: the libraries allocate whatever it takes.

/** Java cuts snappy data into blocks behind this mark and two version numbers. Other clients write one bare block. */
const SNAPPY_JAVA_MARK = Buffer.from('\x82SNAPPY\0', 'latin1');

export function snappyBlocks(bytes: Buffer): Buffer[] {
  if (!bytes.subarray(0, SNAPPY_JAVA_MARK.length).equals(SNAPPY_JAVA_MARK)) return [bytes];
  const blocks = [];
  for (let at = SNAPPY_JAVA_MARK.length + 8; at < bytes.length; ) {
    const end = at + 4 + bytes.readUInt32BE(at);
    const block = bytes.subarray(at + 4, end);
    if (snappySize(block) > 0) blocks.push(block);
    at = end;
  }
  return blocks;
}

/** A block begins with its size, seven bits to a byte. */
export function snappySize(block: Buffer): number {
  let size = 0;
  for (let at = 0; at < 5; at++) {
    const digit = block.readUInt8(at);
    size += (digit & 0x7f) * 128 ** at;
    if (digit < 0x80) return size;
  }
  throw new Error('it is not valid snappy');
}

/** The size that a frame's header declares, or 0 if that is small or absent. */
export function zstdSize(frame: Buffer): number {
  const descriptor = frame.readUInt8(4);
  const sizeFlag = descriptor >> 6;
  const at = 5 + (descriptor & 0x20 ? 0 : 1) + ((1 << (descriptor & 3)) >> 1);
  if (sizeFlag < 2) return 0;
  return sizeFlag === 2 ? frame.readUInt32LE(at) : Number(frame.readBigUInt64LE(at));
}

/** No byte of lz4 stands for more than this many. */
export const LZ4_MAX_RATIO = 255;

const LZ4_MAGIC = 0x184d_2204;
const LZ4_STORED_BIT = 2 ** 31;
/** The bits of a frame's flags that announce optional fields. */
const LZ4_HAS = { dictionary: 0x01, checksum: 0x04, size: 0x08, blockChecksums: 0x10 };

/** Frames need not declare a size, so this adds up their blocks. */
export function lz4Size(bytes: Buffer): number {
  let size = 0;
  for (let at = 0; at < bytes.length; ) {
    if (bytes.readUInt32LE(at) !== LZ4_MAGIC) throw new Error('it is not valid lz4');
    const flags = bytes.readUInt8(at + 4);
    at += 7 + (flags & LZ4_HAS.size ? 8 : 0) + (flags & LZ4_HAS.dictionary ? 4 : 0);
    for (let header = bytes.readUInt32LE(at); header !== 0; header = bytes.readUInt32LE(at)) {
      const block = bytes.subarray(at + 4, at + 4 + (header % LZ4_STORED_BIT));
      size += header >= LZ4_STORED_BIT ? block.length : lz4BlockSize(block);
      at += 4 + block.length + (flags & LZ4_HAS.blockChecksums ? 4 : 0);
    }
    at += 4 + (flags & LZ4_HAS.checksum ? 4 : 0);
  }
  return size;
}

/** Each sequence is a token with two lengths, literal bytes, and (but for the last) where to copy a match from. */
function lz4BlockSize(block: Buffer): number {
  let [size, at] = [0, 0];
  const lengthFrom = (nibble: number): number => {
    let length = nibble;
    for (let more = nibble === 15; more; more = block[at++] === 255) length += block[at] ?? 0;
    return length;
  };
  while (at < block.length) {
    const token = block[at++] as number;
    const literals = lengthFrom(token >> 4);
    at += literals + 2;
    size += literals + (at > block.length ? 0 : 4 + lengthFrom(token & 15));
  }
  return size;
}
