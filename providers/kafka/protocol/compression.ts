import { promisify } from 'node:util';
import { gunzip, gzip } from 'node:zlib';
import { importExternal, isBundled } from '../../../core/bundles.ts';
import { MillraceError, messageOf } from '../../../core/errors.ts';
import { LZ4_MAX_RATIO, lz4Size, snappyBlocks, snappySize, zstdSize } from './expansion.ts';

/** In the order of the numbers that a batch's attributes give them. */
export const COMPRESSIONS = ['none', 'gzip', 'snappy', 'lz4', 'zstd'] as const;
export type Compression = (typeof COMPRESSIONS)[number];

/** The most that one batch may expand to. Producers' own buffers are far smaller. */
const MAX_EXPANDED_BYTES = 128 * 2 ** 20;

interface Compressor {
  compress(bytes: Buffer): Buffer | Promise<Buffer>;
  expand(bytes: Buffer): Buffer | Promise<Buffer>;
}

const asBuffer = (bytes: Uint8Array): Buffer => Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);

const tooLarge = (): Error => new Error(`it expands to more than ${MAX_EXPANDED_BYTES} bytes`);

function checkExpanded(length: number): void {
  if (length > MAX_EXPANDED_BYTES) throw tooLarge();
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

  async snappy() {
    const snappy = await importExternal<typeof import('snappy')>('snappy', 'This Kafka codec');
    return {
      compress: (bytes) => snappy.compressSync(bytes),
      expand(bytes) {
        const blocks = snappyBlocks(bytes);
        checkExpanded(blocks.reduce((sum, block) => sum + snappySize(block), 0));
        return Buffer.concat(blocks.map((block) => snappy.uncompressSync(block) as Buffer));
      },
    };
  },

  async lz4() {
    const lz4 = await importExternal<typeof import('lz4-napi')>('lz4-napi', 'This Kafka codec');
    return {
      compress: (bytes) => lz4.compressFrameSync(bytes),
      expand(bytes) {
        if (bytes.length * LZ4_MAX_RATIO > MAX_EXPANDED_BYTES) checkExpanded(lz4Size(bytes));
        return lz4.decompressFrameSync(bytes);
      },
    };
  },

  async zstd() {
    const zstd = await importExternal<typeof import('@bokuweb/zstd-wasm')>('@bokuweb/zstd-wasm', 'This Kafka codec');
    await zstd.init();
    return {
      compress: (bytes) => asBuffer(zstd.compress(bytes, 3)),
      expand(bytes) {
        checkExpanded(zstdSize(bytes));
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
      if (isBundled) throw cause;
      const advice = 'Install the dependencies again on this platform, with the optional ones.';
      throw new MillraceError('DRIVER_MISSING', `The ${name} codec could not be loaded. ${advice}`, { cause });
    });
    loaded.set(name, loading);
  }
  return loading;
}
