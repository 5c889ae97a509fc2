// LMDB trusts its file: a page that is missing ends the process with SIGBUS, and an empty file is a new database. So
// the file's trees are walked first, with plain reads. The places below are those of LMDB's 64-bit structures.
import { closeSync, fstatSync, openSync, readSync } from 'node:fs';
import { endianness } from 'node:os';
import { setImmediate } from 'node:timers/promises';
import { MillraceError } from '../../core/errors.ts';

const MAGIC = 0xbeefc0de;
const PAGE = { flags: 18, pointerBytes: 20, headerBytes: 24 } as const;
const META = { magic: 24, pageBytes: 48, roots: [88, 136], lastPage: 144, transaction: 152, bytes: 160 } as const;
const NODE = { flags: 4, keyBytes: 6, headerBytes: 8 } as const;
const [BRANCH, LEAF, OVERFLOW] = [1, 2, 4];
const IN_OVERFLOW = 1;
/** An overflow reference is a page, a transaction and a count of pages. */
const OVERFLOW_COUNT = 16;
/** A start walks a larger file only if it looks too short. */
const ALWAYS_WALKED_BYTES = 64 * 2 ** 20;
const PAGES_BETWEEN_PAUSES = 512;

const knowsLayout = endianness() === 'LE' && !['arm', 'ia32'].includes(process.arch);

const numberAt = (bytes: Buffer, position: number): number => Number(bytes.readBigInt64LE(position));

interface Meta {
  readonly pageBytes: number;
  /** Of the tree of free pages and the tree of rows. An empty tree has none. */
  readonly roots: number[];
  readonly lastPage: number;
  readonly transaction: number;
}

function read(file: number, position: number, length: number): Buffer {
  const bytes = Buffer.alloc(length);
  readSync(file, bytes, 0, length, position);
  return bytes;
}

function metaAt(file: number, position: number): Meta | undefined {
  const bytes = read(file, position, META.bytes);
  const pageBytes = bytes.readUInt32LE(META.pageBytes);
  if (bytes.readUInt32LE(META.magic) !== MAGIC || pageBytes < 512 || pageBytes > 2 ** 16) return undefined;
  const roots = META.roots.map((place) => numberAt(bytes, place)).filter((root) => root !== -1);
  return { pageBytes, roots, lastPage: numberAt(bytes, META.lastPage), transaction: numberAt(bytes, META.transaction) };
}

function latestMeta(file: number): Meta | undefined {
  const first = metaAt(file, 0);
  const second = first && metaAt(file, first.pageBytes);
  return first && second && (second.transaction > first.transaction ? second : first);
}

/** The first page in use that is missing, or is not what its parent takes it for. */
async function firstBadPage(file: number, { pageBytes, roots }: Meta, pages: number): Promise<number | undefined> {
  const holds = (page: Buffer, number: number, kinds: number): boolean =>
    numberAt(page, 0) === number && (page.readUInt16LE(PAGE.flags) & kinds) !== 0;
  const waiting = [...roots];
  for (let visited = 1; waiting.length > 0; visited++) {
    if (visited % PAGES_BETWEEN_PAUSES === 0) await setImmediate();
    const number = waiting.pop() as number;
    if (number < 0 || number >= pages || visited > pages) return number;
    const page = read(file, number * pageBytes, pageBytes);
    if (!holds(page, number, BRANCH | LEAF)) return number;
    try {
      for (let pointer = 0; pointer < page.readUInt16LE(PAGE.pointerBytes); pointer += 2) {
        const node = PAGE.headerBytes + page.readUInt16LE(PAGE.headerBytes + pointer);
        if (page.readUInt16LE(PAGE.flags) & BRANCH) waiting.push(page.readUIntLE(node, 6));
        else if (page.readUInt16LE(node + NODE.flags) & IN_OVERFLOW) {
          const reference = node + NODE.headerBytes + page.readUInt16LE(node + NODE.keyBytes);
          const first = numberAt(page, reference);
          if (first < 0 || first + numberAt(page, reference + OVERFLOW_COUNT) > pages) return first;
          if (!holds(read(file, first * pageBytes, PAGE.headerBytes), first, OVERFLOW)) return first;
        }
      }
    } catch (error) {
      if (error instanceof RangeError) return number;
      throw error;
    }
  }
  return undefined;
}

async function damageIn(file: number, thorough: boolean): Promise<string | undefined> {
  if (fstatSync(file).size === 0) return 'is empty';
  if (!knowsLayout) return undefined;
  const meta = latestMeta(file);
  if (meta === undefined) return 'is cut short, or is not an LMDB file';
  const { size } = fstatSync(file);
  const pages = Math.floor(size / meta.pageBytes);
  // A sound file can look short too, since LMDB does not write a page that it has freed again.
  if (!thorough && size > ALWAYS_WALKED_BYTES && pages > meta.lastPage) return undefined;
  const page = await firstBadPage(file, meta, pages);
  // Another silo that commits meanwhile uses the walked pages again.
  if (page === undefined || latestMeta(file)?.transaction !== meta.transaction) return undefined;
  return pages > meta.lastPage ? `is damaged at page ${page}` : `is cut short, to ${size} bytes`;
}

/** Throws `CORRUPT_DATA` for a `data.mdb` that is missing, cut short or damaged. A `thorough` check walks any size. */
export async function checkDataFile(path: string, thorough = false): Promise<void> {
  let damage: string | undefined;
  try {
    const file = openSync(path, 'r');
    damage = await damageIn(file, thorough).finally(() => closeSync(file));
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'ENOENT') throw error;
    damage = 'is missing';
  }
  if (damage === undefined) return;
  throw new MillraceError(
    'CORRUPT_DATA',
    `${path} ${damage}. Restore a backup, or start afresh in an empty directory.`,
  );
}
