import { type Checkpoint, lowestOffset } from '../delivery/checkpoint.ts';
import { EXPLICIT_TRACK, type PartitionReader } from '../delivery/partition-reader.ts';
import { MillraceError, quote } from '../errors.ts';
import { GrainRecord } from '../grains/grain-record.ts';
import { sendErrand } from '../grains/router.ts';
import type { ProviderRecord } from '../log/log-identity.ts';
import type { StoredRecord } from '../ports/store.ts';
import { Definition } from '../schemas/definition.ts';
import type { Services } from '../silo/services.ts';
import { decodeRecord, recordKeys } from '../storage/layout.ts';
import type { Records } from '../storage/records.ts';
import type { Declaration } from '../subscriptions/declaration.ts';
import { type Entry, removeEntry } from '../subscriptions/explicit.ts';
import { encodeValue } from '../values/codec.ts';
import { allFinished, coalesce } from '../waiting.ts';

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
interface Abandoned extends Declaration {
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
const GRAINS_AT_ONCE = 500;

const nameOf = ({ type, provider, namespace, name }: Abandoned): string => `${type} ${provider} ${namespace} ${name}`;

/** Finds and removes what deploys have left behind. */
export class Leftovers {
  readonly #services: Services;
  #survey: Survey | undefined;

  constructor(services: Services) {
    this.#services = services;
  }

  /** Like `list`, from the store alone: with no lag, and no explicit subscriptions of types. */
  async found(): Promise<readonly Leftover[]> {
    return (await this.#current()).found;
  }

  async list(): Promise<Leftover[]> {
    const { channels, ownership } = this.#services;
    const survey = await this.#current();
    const found = new Map(survey.found.map((each) => [`${each.kind} ${each.name}`, each]));
    const add = (name: string, field: 'explicitSubscriptions' | 'lag', count: number): void => {
      const known = found.get(`type ${name}`) ?? blank('type', name);
      found.set(`type ${name}`, { ...known, [field]: known[field] + count });
    };
    for (const { explicit } of channels.all)
      for (const [type, count] of explicit.counts)
        if (!ownership.isHosted(type)) add(type, 'explicitSubscriptions', count);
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
    const { records, ownership } = this.#services;
    const { abandoned, looked } = await this.#current();
    const waiting: [string, number][] = [];
    for (const { id, type, namespace, starts, ...rest } of abandoned) {
      if (rest.provider !== provider || ownership.isHosted(type)) continue;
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

  async remove({ kind, name }: Pick<Leftover, 'kind' | 'name'>): Promise<void> {
    const { records, ownership } = this.#services;
    await ownership.refresh();
    this.#survey = undefined;
    if (!(await this.list()).some((each) => each.kind === kind && each.name === name)) {
      const message = `No ${kind} named ${quote(name)} has left anything behind. What a silo still has cannot be removed.`;
      throw new MillraceError('NOT_FOUND', message);
    }
    const { abandoned } = await this.#current();
    if (kind === 'type') await this.#removeType(name);
    if (kind === 'provider') await this.#removeProvider(name);
    for (const each of abandoned) {
      if (name !== { type: each.type, provider: each.provider, subscription: nameOf(each) }[kind]) continue;
      await records.removeAll(`${recordKeys.checkpoints(each.provider)}${each.id}/`);
      await records.removeAll(`routes/${each.provider}/${each.id}/`);
      await records.remove(recordKeys.implicit(each.provider, each.id));
    }
    this.#survey = undefined;
    // The other silos' surveys are of a version of the table.
    await ownership.touch();
  }

  /** Its states and cursors stay, so that the type finds them if it ever comes back. */
  async #removeType(type: string): Promise<void> {
    const { stores, channels, records: main } = this.#services;
    for (const records of stores.all) {
      let some: StoredRecord[] = [];
      for await (const stored of records.scanRecords(recordKeys.grains(type))) {
        if (some.push(stored) < GRAINS_AT_ONCE) continue;
        await allFinished(some.map((each) => strip(records, each, () => true)));
        some = [];
      }
      await allFinished(some.map((each) => strip(records, each, () => true)));
    }
    for (const provider of await main.folders('subscription/')) {
      const explicit = channels.find(provider)?.explicit;
      await this.#forEntries(provider, async ({ grain, subscription: { id } }) => {
        if (grain.type === type) await (explicit?.remove(id) ?? removeEntry(main, provider, id));
      });
    }
  }

  async #removeProvider(provider: string): Promise<void> {
    const { records, stores, ownership, classes } = this.#services;
    await this.#forEntries(provider, async ({ grain, subscription: { id, name, namespace, key } }) => {
      if (ownership.isHosted(grain.type)) {
        const payload = encodeValue(
          { action: 'remove', stream: { provider, namespace, key }, name },
          classes,
          'command',
        );
        await sendErrand(this.#services, grain, { operation: 'administer', payload });
      } else {
        const home = await stores.locate(grain.type);
        await strip(home, await home.read(recordKeys.grain(grain.type, grain.key)), (each) => each === provider);
      }
      await removeEntry(records, provider, id);
    });
    await records.removeAll(`${recordKeys.checkpoints(provider)}${EXPLICIT_TRACK}/`);
    await records.removeAll(`named/${provider}/`);
    await records.update<ProviderRecord>(
      recordKeys.provider(provider),
      (stored) => stored && { ...stored, removed: true },
    );
  }

  async #forEntries(provider: string, action: (entry: Entry) => Promise<void>): Promise<void> {
    const { records } = this.#services;
    const prefix = recordKeys.subscription(provider, '');
    for (let page = await records.page(prefix, undefined, GRAINS_AT_ONCE); page.length > 0; ) {
      await allFinished(page.map((stored) => action(decodeRecord<Entry>(stored))));
      page = await records.page(prefix, page.at(-1)?.key, GRAINS_AT_ONCE);
    }
  }

  async #current(): Promise<Survey> {
    const survey = this.#survey;
    const { version } = this.#services.ownership.membership.table;
    return survey?.version === version && performance.now() - survey.at < SURVEY_LIFE_MS ? survey : this.#look();
  }

  readonly #look = coalesce(async (): Promise<Survey> => {
    const { records, stores, ownership } = this.#services;
    const { version, members } = ownership.membership.table;
    const providers = new Set(members.flatMap((member) => member.providers));
    const found = new Map<string, Leftover>();
    const add = (kind: Leftover['kind'], name: string, field: Count, count: number): void => {
      const known = found.get(`${kind} ${name}`) ?? blank(kind, name);
      found.set(`${kind} ${name}`, { ...known, [field]: known[field] + count });
    };
    const abandoned: Abandoned[] = [];
    for await (const stored of records.scanRecords('implicit/')) {
      const [, provider = '', id = ''] = stored.key.split('/');
      if (ownership.tracksOf(provider).includes(id)) continue;
      const each = { ...decodeRecord<Declaration>(stored), provider, id };
      abandoned.push(each);
      if (!providers.has(provider)) add('provider', provider, 'implicitSubscriptions', 1);
      else if (ownership.isHosted(each.type)) add('subscription', nameOf(each), 'implicitSubscriptions', 1);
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
        if (ownership.isHosted(type)) continue;
        const reminders = await count(home, recordKeys.grains(type), (stored) =>
          stored.due === undefined ? 0 : GrainRecord.decode(stored).reminders.length,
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

/**
 * Takes the subscriptions to some providers out of the record of a grain that no silo hosts, and its reminders too if
 * that is every provider. A silo that has it loaded finds its next write refused, and reads it afresh.
 */
async function strip(
  records: Records,
  first: StoredRecord | undefined,
  gone: (provider: string) => boolean,
): Promise<void> {
  for (let stored = first; stored !== undefined; stored = await records.read(stored.key)) {
    const record = GrainRecord.decode(stored);
    const ended = record.subscriptions.filter(({ provider }) => gone(provider));
    const reminders = gone('') ? [] : record.reminders;
    if (ended.length === 0 && reminders.length === record.reminders.length) return;
    record.subscriptions = record.subscriptions.filter((each) => !ended.includes(each));
    record.reminders = reminders;
    for (const { id } of ended) record.dropCursors(id);
    const { type, key } = GrainRecord.addressIn(stored);
    const due = record.outbox === undefined && reminders.length === 0 ? undefined : stored.due;
    if (await records.write({ ...stored, value: record.encode(type, key), due })) return;
  }
}
