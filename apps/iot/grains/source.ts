import { Grain, MillraceError } from 'millrace';
import { Digests, FleetNews, type Reading, Readings } from './streams.ts';
import { pageOf } from './trail.ts';

export interface Position {
  /** The rows that are done with, whether counted or rejected. */
  readonly rows: number;
  /** Of those rows together. */
  readonly digest: string;
  /** Set when the last of them had no line end, and so may be the start of a longer row. */
  readonly open: { readonly length: number; readonly digest: string } | null;
}

export interface Chunk {
  /** Where the source must be, for the chunk to follow on. */
  readonly from: Pick<Position, 'rows' | 'digest'>;
  readonly to: Position;
  /** One for each of the rows up to `to`. */
  readonly digests: readonly string[];
  /** By device. `null` stands for the one device of a file with no key. */
  readonly readings: readonly (readonly [device: string | null, readings: readonly Reading[]])[];
  readonly rejected: number;
  /** A rejected row follows `to`, and may yet be finished or removed. It stays rejected until the next chunk. */
  readonly endsInFragment: boolean;
  /** The name for that one device, if the source has none yet. */
  readonly device: string;
}

export interface SourceState {
  readonly position: Position;
  readonly endsInFragment: boolean;
  readonly device: string | null;
}

export const isSamePlace = (one: Chunk['from'], other: Chunk['from']): boolean =>
  one.rows === other.rows && one.digest === other.digest;

export const START: Position = { rows: 0, digest: '', open: null };

/** A file, known by its content, and how far it has been counted. */
export class Source extends Grain {
  static readonly type = 'source';

  readonly #state = this.state('source', (): SourceState => ({ position: START, endsInFragment: false, device: null }));

  async current(): Promise<SourceState> {
    return this.#state.value;
  }

  /** The readings and the position commit in one turn, so a row is either counted and passed, or neither. */
  async append(chunk: Chunk): Promise<void> {
    const { position, endsInFragment, device: named } = this.#state.value;
    if (!isSamePlace(chunk.from, position)) {
      throw new MillraceError(
        'INVALID_STATE',
        `The source is at row ${position.rows}, and a chunk that starts after row ${chunk.from.rows} does not follow on.`,
      );
    }
    const device = named ?? chunk.device;
    for (const [key, readings] of chunk.readings) await this.stream(Readings, key ?? device).nextBatch(readings);

    const pages = new Map<string, string>();
    for (const [index, digest] of chunk.digests.entries()) {
      const page = pageOf(this.key, chunk.to.rows - chunk.digests.length + index + 1);
      pages.set(page, (pages.get(page) ?? '') + digest);
    }
    for (const [page, digests] of pages) await this.stream(Digests, page).next(digests);

    const rows = chunk.rejected + Number(chunk.endsInFragment) - Number(endsInFragment);
    if (rows !== 0) await this.stream(FleetNews, 0).next({ kind: 'rejected', rows });
    this.#state.set({ position: chunk.to, endsInFragment: chunk.endsInFragment, device });
  }
}
