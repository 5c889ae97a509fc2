import type { Silo } from 'millrace';
import { reread } from './failover.ts';
import { Source, type SourceState } from './grains/source.ts';
import { pageOf, Trail } from './grains/trail.ts';
import type { Rows } from './read/read-rows.ts';
import { isFragment, RowChain } from './row-chain.ts';

export interface Known {
  readonly key: string;
  readonly state: SourceState;
}

export type Recognition =
  /** Every row is counted already. */
  | { readonly kind: 'counted'; readonly rows: number; readonly hasGoodRow: boolean }
  /** The rows after the source's position are new. For a new source, that is all of them. */
  | { readonly kind: 'continues'; readonly source: Known; readonly isLookalike: boolean };

/** The sources that start with one row are numbered from 0, so they can be listed without an index. */
async function sourcesStartingWith(silo: Silo, digest: string): Promise<{ known: Known[]; unused: Known }> {
  const known: Known[] = [];
  for (;;) {
    const key = `${digest}.${known.length}`;
    const state = await reread(() => silo.grain(Source, key).current());
    if (state.device === null) return { known, unused: { key, state } };
    known.push({ key, state });
  }
}

/**
 * Finds the source that an input continues or repeats, reading no further than it must.
 * Sharing some first rows is not enough: one of the two must be all of the other's beginning.
 */
export async function recognise(silo: Silo, rows: Rows, label: string): Promise<Recognition> {
  const chain = new RowChain(rows, label);
  let family: { known: Known[]; unused: Known } | undefined;
  /** The sources whose end the input has not reached yet, the longest first. */
  let ahead: Known[] = [];
  let longest: Known | undefined;
  let endsInFragment = false;
  let hasGoodRow = false;

  for await (const batch of rows.batches) {
    for (const row of batch) {
      if (family === undefined) {
        family = await sourcesStartingWith(silo, chain.next(row));
        ahead = family.known.toSorted((a, b) => b.state.position.rows - a.state.position.rows);
        if (ahead.at(-1)?.state.position.rows === 0) longest = ahead.pop();
      }
      if (ahead.length === 0) {
        const isLookalike = longest === undefined && family.known.length > 0;
        return { kind: 'continues', source: longest ?? family.unused, isLookalike };
      }
      endsInFragment = isFragment(row);
      if (endsInFragment) break;
      chain.add(row);
      hasGoodRow ||= row.problem === undefined;
      for (let next = ahead.at(-1); next?.state.position.rows === chain.rows; next = ahead.at(-1)) {
        ahead.pop();
        if (chain.isAt(next.state.position)) longest = next;
      }
    }
  }
  const counted = { kind: 'counted', rows: chain.rows, hasGoodRow } as const;
  if (family === undefined) return counted;
  for (const { key } of ahead) {
    if (await reread(() => silo.grain(Trail, pageOf(key, chain.rows)).has(chain.digest))) return counted;
  }
  if (!endsInFragment && longest?.state.position.digest === chain.digest) return counted;
  return { kind: 'continues', source: longest ?? family.unused, isLookalike: longest === undefined };
}
