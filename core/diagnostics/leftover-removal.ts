import { EXPLICIT_TRACK } from '../delivery/track-opener.ts';
import { MillraceError, quote } from '../errors.ts';
import type { RecordFormat } from '../grains/record-format.ts';
import { addressIn } from '../grains/record-format.ts';
import type { SendRequest } from '../grains/router.ts';
import type { ProviderRecord } from '../log/log-identity.ts';
import type { StoredRecord } from '../ports/store.ts';
import { REMINDERS } from '../reminders/section.ts';
import { decodeRecord } from '../storage/layout.ts';
import { recordKeys } from '../storage/record-keys.ts';
import type { Records } from '../storage/records.ts';
import { dropCursors } from '../subscriptions/cursors.ts';
import type { Entry } from '../subscriptions/explicit.ts';
import { removeEntry } from '../subscriptions/explicit.ts';
import { SUBSCRIPTIONS } from '../subscriptions/record-sections.ts';
import { encodeValue } from '../values/codec.ts';
import { detachedValues } from '../values/context.ts';
import { allFinished } from '../waiting.ts';
import type { Leftover, LeftoverParts, Leftovers } from './leftovers.ts';
import { subscriptionNameOf } from './leftovers.ts';

const GRAINS_AT_ONCE = 500;

/** Removes what deploys have left behind. */
export class LeftoverRemoval {
  readonly #leftovers: Leftovers;
  readonly #parts: LeftoverParts;
  readonly #send: SendRequest;

  constructor(leftovers: Leftovers, parts: LeftoverParts, send: SendRequest) {
    this.#leftovers = leftovers;
    this.#parts = parts;
    this.#send = send;
  }

  async remove({ kind, name }: Pick<Leftover, 'kind' | 'name'>): Promise<void> {
    const { stores, membership } = this.#parts;
    const records = stores.main;
    await membership.catchUp();
    this.#leftovers.forget();
    if (!(await this.#leftovers.list()).some((each) => each.kind === kind && each.name === name)) {
      const message = `No ${kind} named ${quote(name)} has left anything behind. What a silo still has cannot be removed.`;
      throw new MillraceError('NOT_FOUND', message);
    }
    const abandoned = await this.#leftovers.abandoned();
    if (kind === 'type') await this.#removeType(name);
    if (kind === 'provider') await this.#removeProvider(name);
    for (const each of abandoned) {
      if (name !== { type: each.type, provider: each.provider, subscription: subscriptionNameOf(each) }[kind]) continue;
      await records.removeAll(`${recordKeys.checkpoints(each.provider)}${each.id}/`);
      await records.removeAll(`routes/${each.provider}/${each.id}/`);
      await records.remove(recordKeys.implicit(each.provider, each.id));
    }
    this.#leftovers.forget();
    // The other silos' surveys are of a version of the table.
    if (membership.others.length > 0) await membership.touch();
  }

  /** Its states and cursors stay, so that the type finds them if it ever comes back. */
  async #removeType(type: string): Promise<void> {
    const { stores, channels, format } = this.#parts;
    const { main } = stores;
    for (const records of stores.all) {
      let some: StoredRecord[] = [];
      for await (const stored of records.scanRecords(recordKeys.grains(type))) {
        if (some.push(stored) < GRAINS_AT_ONCE) continue;
        await allFinished(some.map((each) => strip(records, format, each, () => true)));
        some = [];
      }
      await allFinished(some.map((each) => strip(records, format, each, () => true)));
    }
    for (const provider of await main.folders('subscription/')) {
      const explicit = channels.find(provider)?.subscriptions.explicit;
      await this.#forEntries(provider, async ({ grain, subscription: { id } }) => {
        if (grain.type === type) await (explicit?.remove(id) ?? removeEntry(main, provider, id));
      });
    }
  }

  async #removeProvider(provider: string): Promise<void> {
    const { stores, membership, format } = this.#parts;
    const records = stores.main;
    await this.#forEntries(provider, async ({ grain, subscription: { id, name, namespace, key } }) => {
      if (membership.isHosted(grain.type)) {
        const payload = encodeValue(
          { action: 'remove', stream: { provider, namespace, key }, name },
          detachedValues.classes,
          'command',
        );
        await this.#send(grain, { operation: 'administer', payload });
      } else {
        const home = await stores.locate(grain.type);
        await strip(
          home,
          format,
          await home.read(recordKeys.grain(grain.type, grain.key)),
          (each) => each === provider,
        );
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
    const records = this.#parts.stores.main;
    const prefix = recordKeys.subscription(provider, '');
    for (let page = await records.page(prefix, undefined, GRAINS_AT_ONCE); page.length > 0; ) {
      await allFinished(page.map((stored) => action(decodeRecord<Entry>(stored))));
      page = await records.page(prefix, page.at(-1)?.key, GRAINS_AT_ONCE);
    }
  }
}

/**
 * Takes the subscriptions to some providers out of the record of a grain that no silo hosts, and its reminders too if
 * that is every provider. A silo that has it loaded finds its next write refused, and reads it afresh.
 */
async function strip(
  records: Records,
  format: RecordFormat,
  first: StoredRecord | undefined,
  gone: (provider: string) => boolean,
): Promise<void> {
  for (let stored = first; stored !== undefined; stored = await records.read(stored.key)) {
    const record = format.decode(stored);
    const ended = record.get(SUBSCRIPTIONS).filter(({ provider }) => gone(provider));
    const reminders = gone('') ? [] : record.get(REMINDERS);
    if (ended.length === 0 && reminders.length === record.get(REMINDERS).length) return;
    record.set(
      SUBSCRIPTIONS,
      record.get(SUBSCRIPTIONS).filter((each) => !ended.includes(each)),
    );
    record.set(REMINDERS, reminders);
    for (const { id } of ended) dropCursors(record, id);
    const { type, key } = addressIn(stored);
    const due = record.outbox === undefined && reminders.length === 0 ? undefined : stored.due;
    if (await records.write({ ...stored, value: format.encode(record, type, key), due })) return;
  }
}
