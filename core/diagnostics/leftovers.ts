import type { Channels } from '../delivery/channels.ts';
import { type Checkpoint, lowestOffset } from '../delivery/checkpoint.ts';
import type { PartitionReader } from '../delivery/partition-reader.ts';
import type { RecordFormat } from '../grains/record-format.ts';
import type { Membership } from '../membership/membership.ts';
import type { StoredRecord } from '../ports/store.ts';
import { REMINDERS } from '../reminders/section.ts';
import { Definition } from '../schemas/definition.ts';
import { decodeRecord } from '../storage/layout.ts';
import { recordKeys } from '../storage/record-keys.ts';
import type { Records } from '../storage/records.ts';
import type { Stores } from '../storage/stores.ts';
import type { Declaration } from '../subscriptions/declaration.ts';
import { coalesce } from '../waiting.ts';

/** What the store still holds for something that no silo has any more. It waits, in case that comes back. */
export interface Leftover {
  /** A grain type, a provider, or an implicit subscription of a type that is still hosted. */
  readonly kind: 'type' | 'provider' | 'subscription';
  /** A subscription's is its type, provider, namespace and name, with a space between each. */
  readonly name: string;
  readonly implicitSubscriptions: number;
  /** These two count no further than 10,000 stored records. */
  readonly explicitSubscriptions: number;
  readonly reminders: number;
  /** For a type: the offsets from the first event that waits for its implicit subscriptions to the end, in all partitions. */
  readonly lag: number;
}

/** An implicit subscription that no member reads. */
export interface Abandoned extends Declaration {
  readonly provider: string;
  readonly id: string;
}

interface Survey {
  readonly version: number;
  readonly at: number;
  readonly found: readonly Leftover[];
  readonly abandoned: readonly Abandoned[];
  /** For each abandoned track and partition: how far none of its events lies, and whether one lies there. */
  readonly looked: Map<string, { offset: number; waits: boolean }>;
}

const MAX_COUNTED = 10_000;
const SURVEY_LIFE_MS = 60_000;

export const subscriptionNameOf = ({ type, provider, namespace, name }: Abandoned): string =>
  `${type} ${provider} ${namespace} ${name}`;

export interface LeftoverParts {
  readonly stores: Stores;
  readonly format: RecordFormat;
  readonly channels: Channels;
  readonly membership: Membership;
}

/** Finds what deploys have left behind. */
export class Leftovers {
  readonly #parts: LeftoverParts;
  #survey: Survey | undefined;

  constructor(parts: LeftoverParts) {
    this.#parts = parts;
  }

  /** Like `list`, from the store alone: with no lag, and no explicit subscriptions of types. */
  async found(): Promise<readonly Leftover[]> {
    return (await this.#current()).found;
  }

  async list(): Promise<Leftover[]> {
    const { channels, membership } = this.#parts;
    const survey = await this.#current();
    const found = new Map(survey.found.map((each) => [`${each.kind} ${each.name}`, each]));
    const add = (name: string, field: 'explicitSubscriptions' | 'lag', count: number): void => {
      const known = found.get(`type ${name}`) ?? blank('type', name);
      found.set(`type ${name}`, { ...known, [field]: known[field] + count });
    };
    for (const { subscriptions } of channels.all)
      for (const [type, count] of subscriptions.explicit.counts)
        if (!membership.isHosted(type)) add(type, 'explicitSubscriptions', count);
    for (const { name, readers } of channels.allDurable) {
      for (const reader of readers) {
        // A log that fails is reported with its provider.
        const waiting = await this.waitingIn(name, reader).catch(() => []);
        for (const [type, offset] of waiting) add(type, 'lag', reader.partition.appender.knownEnd - offset);
      }
    }
    return [...found.values()];
  }

  /** The first event in a partition that waits for each implicit subscription of a type that no silo hosts. */
  async waitingIn(provider: string, { partition }: PartitionReader): Promise<[type: string, offset: number][]> {
    const { stores, membership } = this.#parts;
    const records = stores.main;
    const { abandoned, looked } = await this.#current();
    const waiting: [string, number][] = [];
    for (const { id, type, namespace, starts, ...rest } of abandoned) {
      if (rest.provider !== provider || membership.isHosted(type)) continue;
      const key = recordKeys.checkpoint(provider, id, partition.number);
      let place = looked.get(key);
      if (place === undefined) {
        const first = { offset: starts.find(([number]) => number === partition.number)?.[1] ?? 0, marks: [] };
        place = { offset: lowestOffset((await records.get<Checkpoint>(key)) ?? first), waits: false };
        looked.set(key, place);
      }
      const streams = new Definition(namespace, provider, undefined);
      const end = place.waits ? 0 : (await partition.bounds()).end;
      for await (const page of partition.scan(place.offset, end)) {
        const own = page.find((entry) => streams.covers(entry.namespace));
        Object.assign(place, {
          offset: own?.offset ?? (page.at(-1)?.offset ?? place.offset - 1) + 1,
          waits: own !== undefined,
        });
        if (place.waits) break;
      }
      if (place.waits) waiting.push([type, place.offset]);
    }
    return waiting;
  }

  /** The implicit subscriptions that no member reads. */
  async abandoned(): Promise<readonly Abandoned[]> {
    return (await this.#current()).abandoned;
  }

  /** The store has changed, so it is looked at afresh. */
  forget(): void {
    this.#survey = undefined;
  }

  async #current(): Promise<Survey> {
    const survey = this.#survey;
    const { version } = this.#parts.membership.table;
    return survey?.version === version && performance.now() - survey.at < SURVEY_LIFE_MS ? survey : this.#look();
  }

  readonly #look = coalesce(async (): Promise<Survey> => {
    const { stores, format, membership } = this.#parts;
    const records = stores.main;
    const { version, members } = membership.table;
    const providers = new Set(members.flatMap((member) => member.providers));
    const found = new Map<string, Leftover>();
    const add = (kind: Leftover['kind'], name: string, field: Count, count: number): void => {
      const known = found.get(`${kind} ${name}`) ?? blank(kind, name);
      found.set(`${kind} ${name}`, { ...known, [field]: known[field] + count });
    };
    const abandoned: Abandoned[] = [];
    for await (const stored of records.scanRecords('implicit/')) {
      const [, provider = '', id = ''] = stored.key.split('/');
      if (membership.tracksOf(provider).includes(id)) continue;
      const each = { ...decodeRecord<Declaration>(stored), provider, id };
      abandoned.push(each);
      if (!providers.has(provider)) add('provider', provider, 'implicitSubscriptions', 1);
      else if (membership.isHosted(each.type))
        add('subscription', subscriptionNameOf(each), 'implicitSubscriptions', 1);
      else add('type', each.type, 'implicitSubscriptions', 1);
    }
    for (const provider of await records.folders('subscription/')) {
      if (providers.has(provider)) continue;
      add(
        'provider',
        provider,
        'explicitSubscriptions',
        await count(records, recordKeys.subscription(provider, ''), () => 1),
      );
    }
    for (const home of stores.all) {
      for (const type of await home.folders('grain/')) {
        if (membership.isHosted(type)) continue;
        const reminders = await count(home, recordKeys.grains(type), (stored) =>
          stored.due === undefined ? 0 : format.decode(stored).get(REMINDERS).length,
        );
        if (reminders > 0) add('type', type, 'reminders', reminders);
      }
    }
    const looked = this.#survey?.version === version ? this.#survey.looked : new Map();
    this.#survey = { version, at: performance.now(), found: [...found.values()], abandoned, looked };
    return this.#survey;
  });
}

type Count = 'implicitSubscriptions' | 'explicitSubscriptions' | 'reminders';

function blank(kind: Leftover['kind'], name: string): Leftover {
  return { kind, name, implicitSubscriptions: 0, explicitSubscriptions: 0, reminders: 0, lag: 0 };
}

async function count(records: Records, prefix: string, countIn: (stored: StoredRecord) => number): Promise<number> {
  let [sum, seen] = [0, 0];
  for await (const stored of records.scanRecords(prefix)) {
    sum += countIn(stored);
    if (++seen === MAX_COUNTED) break;
  }
  return sum;
}
