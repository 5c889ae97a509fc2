import { promisify } from 'node:util';
import { gunzip, gzip } from 'node:zlib';
import { MillraceError, messageOf } from '../../../core/errors.ts';

/** In the order of the numbers that a batch's attributes give them. */
export const COMPRESSIONS = ['none', 'gzip', 'snappy', 'lz4', 'zstd'] as const;
export type Compression = (typeof COMPRESSIONS)[number];

/** The most that one batch may expand to. Producers' own buffers are far smaller. */
const MAX_EXPANDED_BYTES = 128 * 2 ** 20;

export interface Compressor {
  compress(bytes: Buffer): Buffer | Promise<Buffer>;
  expand(bytes: Buffer): Buffer | Promise<Buffer>;
}

export const asBuffer = (bytes: Uint8Array): Buffer => Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);

const tooLarge = (): Error => new Error(`it expands to more than ${MAX_EXPANDED_BYTES} bytes`);

function checkExpanded(length: number): void {
  if (length > MAX_EXPANDED_BYTES) throw tooLarge();
}

/** Java cuts snappy data into blocks behind this mark and two version numbers. Other clients write one bare block. */
const SNAPPY_JAVA_MARK = Buffer.from('\x82SNAPPY\0', 'latin1');

function snappyBlocks(bytes: Buffer): Buffer[] {
  if (!bytes.subarray(0, SNAPPY_JAVA_MARK.length).equals(SNAPPY_JAVA_MARK)) return [bytes];
  const blocks = [];
  for (let at = SNAPPY_JAVA_MARK.length + 8; at < bytes.length; ) {
    const end = at + 4 + bytes.readUInt32BE(at);
    blocks.push(bytes.subarray(at + 4, end));
    at = end;
  }
  return blocks;
}

/** The size that a zstd frame's header declares, or 0. The library would allocate it unchecked. */
function declaredZstdSize(frame: Buffer): number {
  const descriptor = frame.readUInt8(4);
  const sizeFlag = descriptor >> 6;
  const at = 5 + (descriptor & 0x20 ? 0 : 1) + ((1 << (descriptor & 3)) >> 1);
  if (sizeFlag < 2) return 0;
  return sizeFlag === 2 ? frame.readUInt32LE(at) : Number(frame.readBigUInt64LE(at));
}

const LOADERS: Record<Compression, () => Promise<Compressor>> = {
  none: async () => ({ compress: (bytes) => bytes, expand: (bytes) => bytes }),

  gzip: async () => ({
    compress: promisify(gzip),
    expand: (bytes) =>
      promisify(gunzip)(bytes, { maxOutputLength: MAX_EXPANDED_BYTES }).catch((error) => {
        throw error.code === 'ERR_BUFFER_TOO_LARGE' ? tooLarge() : error;
      }),
  }),

  // The formats of snappy and lz4 bound their own expansion, at about 21 and 255 times, so the check can come after.
  async snappy() {
    const snappy = await import('snappy');
    return {
      compress: (bytes) => snappy.compressSync(bytes),
      expand(bytes) {
        const expanded = Buffer.concat(snappyBlocks(bytes).map((block) => snappy.uncompressSync(block) as Buffer));
        checkExpanded(expanded.length);
        return expanded;
      },
    };
  },

  async lz4() {
    const lz4 = await import('lz4-napi');
    return {
      compress: (bytes) => lz4.compressFrameSync(bytes),
      expand(bytes) {
        const expanded = lz4.decompressFrameSync(bytes);
        checkExpanded(expanded.length);
        return expanded;
      },
    };
  },

  async zstd() {
    const zstd = await import('@bokuweb/zstd-wasm');
    await zstd.init();
    return {
      compress: (bytes) => asBuffer(zstd.compress(bytes, 3)),
      expand(bytes) {
        checkExpanded(declaredZstdSize(bytes));
        try {
          // Java's frames declare no size. The room that is reserved for them costs nothing until it is written to.
          return asBuffer(zstd.decompress(bytes, { defaultHeapSize: MAX_EXPANDED_BYTES }));
        } catch (error) {
          throw messageOf(error).endsWith('code -70')
            ? tooLarge()
            : new Error('it is not valid zstd', { cause: error });
        }
      },
    };
  },
};

const loaded = new Map<Compression, Promise<Compressor>>();

/** Loads a codec's library on first use. */
export function compressor(name: Compression): Promise<Compressor> {
  let loading = loaded.get(name);
  if (loading === undefined) {
    loading = LOADERS[name]().catch((cause) => {
      const advice = 'Install the dependencies again on this platform, with the optional ones.';
      throw new MillraceError('DRIVER_MISSING', `The ${name} codec could not be loaded. ${advice}`, { cause });
    });
    loaded.set(name, loading);
  }
  return loading;
}
