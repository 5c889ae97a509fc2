import type { Catalog } from '../grains/catalog.ts';
import type { Republishing } from '../history/republishing.ts';
import type { ProviderLog } from '../log/provider-log.ts';
import type { Monitors } from '../ports/monitor.ts';
import type { LetterStore } from './letter-store.ts';
import type { OtherSilos } from './other-silos.ts';
import type { RetryPolicy } from './retries.ts';

/** What the consumers of one durable provider's lanes use. */
export interface ConsumerParts {
  readonly log: ProviderLog;
  readonly catalog: Catalog;
  /** Missing for a silo that runs alone. */
  readonly others: OtherSilos | undefined;
  readonly retries: RetryPolicy;
  readonly letters: LetterStore;
  readonly monitors: Monitors;
  readonly republishing: Pick<Republishing, 'active'>;
}
