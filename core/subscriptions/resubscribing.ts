// After a restore a handler makes its subscriptions again. Each has to begin no later than it did the first time, and
// to have the same id, after which its own handler's publishes are named.
import type { GrainRecord } from '../grains/grain-record.ts';
import type { Work } from '../grains/work.ts';
import { uniqueId } from '../hashing.ts';
import { subscriptionId, type TimedCause } from '../history/publish-names.ts';
import type { Place, Republishing } from '../history/republishing.ts';
import { endIn } from '../history/stretches.ts';
import type { AsOf, Starts } from '../log/positions.ts';
import { startIn } from '../log/positions.ts';
import type { GrainAddress } from '../values/context.ts';
import { cursorOf } from './cursors.ts';
import { SUBSCRIPTIONS } from './record-sections.ts';
import type { StoredSubscription } from './subscription.ts';

/** The event because of which a grain subscribes. */
export interface Occasion extends Place {
  readonly cause: TimedCause;
}

export interface RestoreParts {
  readonly republishing: Pick<Republishing, 'active' | 'watchful' | 'endsBefore'>;
  outlivesStore(provider: string): boolean;
  occasionOf(turn: Work): Occasion | undefined;
}

export interface Beginning {
  readonly id: string;
  /** Set if "now" may have been earlier the first time. */
  readonly asOf?: AsOf | undefined;
}

type Target = Pick<StoredSubscription, 'provider' | 'namespace' | 'key' | 'name'>;

const labelOf = ({ provider, namespace, key, name }: Target): string =>
  JSON.stringify([provider, namespace, key, name]);

const isSame = (one: Target, other: Target): boolean =>
  one.name === other.name && one.key === other.key && one.namespace === other.namespace;

const progressOf = (record: GrainRecord, { id, starts }: StoredSubscription): Starts =>
  starts.map(([partition]) => [partition, cursorOf(record, id, partition)]);

/** Gives explicit subscriptions ids and starts that survive a restore. */
export class Resubscribing {
  readonly #parts: RestoreParts;
  /** How far the subscriptions had got that a grain has ended, so that a successor does not count that again. */
  readonly #ended = new WeakMap<GrainRecord, Map<string, Starts>>();

  constructor(parts: RestoreParts) {
    this.#parts = parts;
  }

  ended({ ledger: { record } }: Work, subscription: StoredSubscription): void {
    if (!this.#parts.republishing.watchful) return;
    const ended = this.#ended.get(record) ?? new Map<string, Starts>();
    this.#ended.set(record, ended.set(labelOf(subscription), progressOf(record, subscription)));
  }

  /** With `replaced` it is a rewind, whose events are meant to count again. */
  beginning(turn: Work, grain: GrainAddress, target: Target, replaced?: StoredSubscription): Beginning {
    if (!this.#parts.republishing.active) return { id: uniqueId() };
    const { record } = turn.ledger;
    const occasion = this.#parts.occasionOf(turn);
    const label = labelOf(target);
    const name = JSON.stringify([grain.type, grain.key, label]);
    // One event can activate a grain twice, and an id must not come back while it is in use or its end is unsent.
    const mayRepeat =
      turn.access === 'lifecycle' &&
      (Boolean(record.outbox?.length) || record.get(SUBSCRIPTIONS).some((other) => isSame(other, target)));
    const named = occasion !== undefined && !mayRepeat;
    const variant = named ? `${occasion.cause.name} ${occasion.cause.variant}` : uniqueId();
    const id = subscriptionId(replaced === undefined ? { name, variant } : { name: name + variant, variant: '' });
    const counted = replaced === undefined ? this.#ended.get(record)?.get(label) : progressOf(record, replaced);
    return { id, asOf: occasion && this.#asOf(occasion, target.provider, counted ?? []) };
  }

  #asOf(occasion: Occasion, provider: string, counted: Starts): AsOf | undefined {
    const { republishing, outlivesStore } = this.#parts;
    // An event in the store may be the second copy of one that went with the restore, so only its cause's time tells.
    const ends = republishing.endsBefore(outlivesStore(occasion.provider) ? occasion : occasion.cause.time);
    if (ends === undefined || !outlivesStore(provider)) return undefined;
    const floorIn = (partition: number): number =>
      Math.max(
        endIn(ends, provider, partition),
        startIn(counted, partition) ?? 0,
        occasion.provider === provider && occasion.partition === partition ? occasion.offset + 1 : 0,
      );
    return { timestamp: occasion.cause.time, floorIn };
  }
}
