import type { NewEntry, StreamId } from '../ports/log.ts';
import type { RecordExtras } from './record.ts';

/** One call of `next`, `nextBatch`, `error` or `complete`, after validation. */
export interface Publication {
  readonly stream: StreamId;
  readonly kind: NewEntry['kind'];
  readonly items: readonly unknown[];
  readonly batch: boolean;
  readonly id: string | undefined;
  /** As an entry holds it. */
  readonly context: string | undefined;
  readonly extras?: RecordExtras | undefined;
  /** For each item, whether the stream's schema accepted it at once, and as it is. */
  readonly verbatim?: readonly boolean[] | undefined;
  /** What a user's codec made of the items. */
  readonly payloads?: readonly Uint8Array[] | undefined;
}

/** A publication at a later step. Its fields are listed, since a spread that adds one costs as much as the publish. */
export function revised(
  { stream, kind, batch, id, context, extras }: Publication,
  items: Publication['items'],
  verbatim: Publication['verbatim'],
  payloads: Publication['payloads'],
): Publication {
  return { stream, kind, items, batch, id, context, extras, verbatim, payloads };
}
