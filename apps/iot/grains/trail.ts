import { Grain } from 'millrace';
import { Digests } from './streams.ts';

const PAGE_ROWS = 2_048;

/** The page that holds the digest of a source's row, counted from 1. */
export const pageOf = (source: string, row: number): string => `${source}.${Math.floor(row / PAGE_ROWS)}`;

/** One page of the digests that a source has passed. They show that a shorter file is an earlier copy of it. */
export class Trail extends Grain {
  static readonly type = 'trail';
  static readonly implicit = [Digests];

  readonly #digests = this.state('digests', () => '');

  override onActivate(): void {
    this.observe(Digests, (digests) => {
      this.#digests.set(this.#digests.value + digests);
    });
  }

  async has(digest: string): Promise<boolean> {
    return this.#digests.value.includes(digest);
  }
}
