import { MillraceError } from '../errors.ts';
import { digest } from '../hashing.ts';
import type { Upgrade } from '../history/lineage.ts';
import type { Loss } from '../history/loss.ts';
import { ownOffset, type Shift, ShiftedLog, type Shifts, UNSHIFTED } from '../history/shifted-log.ts';
import { type Reached, unexplainedLoss } from '../history/witness.ts';
import type { Log, LogInfo } from '../ports/log.ts';
import { decodeRecord } from '../storage/layout.ts';
import { recordKeys } from '../storage/record-keys.ts';
import { type Records, UNCHANGED } from '../storage/records.ts';
import { coalesce } from '../waiting.ts';
import { logTag } from './token.ts';

/** Over how many of a partition's offsets a caller's id is checked, in a log that does not check ids itself. */
export const ID_WINDOW = 100_000;
/** Far more than a grain's cursor can be ahead of every checkpoint. */
const SHIFT_MARGIN = 2 ** 36;

/** What the store knows of a provider's log. */
export interface ProviderRecord {
  /** Tokens are made from it. An accepted loss changes it, so that release 0.1.0 refuses a log that it would misread. */
  readonly incarnation: string;
  /** Keys hash over this many. Partitions that are added later are read but not written, so no stream ever moves. */
  readonly partitions: number;
  readonly idWindow: number;
  /** All that the log has called itself, and the tag of its tokens, if those no longer follow from `incarnation`. */
  readonly names?: readonly string[];
  readonly tag?: number;
  /** How many losses have been accepted. */
  readonly generation?: number;
  readonly shifts?: Shifts;
  /** For each partition where a grain was found to have counted more than the log holds: the first offset in doubt. */
  readonly shortOf?: Readonly<Record<number, number>> | undefined;
  /** For each partition that has epochs, and was read by a release that stored none. */
  readonly upgrades?: Readonly<Record<number, Upgrade>> | undefined;
  /** Its leftovers have been removed. The record stays, since grains still have cursors in its log. */
  readonly removed?: boolean | undefined;
}

export interface LogLayout {
  readonly tag: number;
  readonly writtenPartitions: number;
  readonly idWindow: number | undefined;
  readonly maxEntryBytes: number;
  readonly indexesStreams: boolean;
  readonly spansPartitions: boolean;
}

/** Holds a provider's log to what the store's cursors and checkpoints say of it. */
export class LogIdentity {
  /** How far each partition had been read that the start could not reach. It is checked when it is taken up. */
  readonly unchecked = new Map<number, Reached>();

  readonly #records: Records;
  readonly #provider: string;
  readonly #key: string;
  readonly #log: Log;
  readonly #info: LogInfo;
  #record!: ProviderRecord;
  #upgrades: ProviderRecord['upgrades'];
  readonly #unsavedUpgrades = new Map<number, Upgrade>();

  constructor(records: Records, provider: string, log: Log, info: LogInfo) {
    this.#records = records;
    this.#provider = provider;
    this.#key = recordKeys.provider(provider);
    this.#log = log;
    this.#info = info;
  }

  /** The log with the offsets that the store knows it by. */
  get log(): Log {
    const { shifts } = this.#record;
    return shifts === undefined ? this.#log : new ShiftedLog(this.#log, shifts);
  }

  get layout(): LogLayout {
    const { incarnation, tag = logTag(incarnation), partitions, idWindow } = this.#record;
    const { deduplicates, maxEntryBytes, indexesStreams = false, spansPartitions = false } = this.#info;
    return {
      tag,
      writtenPartitions: partitions,
      idWindow: deduplicates ? undefined : idWindow,
      maxEntryBytes,
      indexesStreams,
      spansPartitions,
    };
  }

  /** Refuses a log that has been replaced or has lost what was read from it, unless `accepted` has the refusal's code. */
  async check(accepted: readonly string[], record: (loss: Loss) => Promise<void>): Promise<void> {
    const { incarnation, partitions } = this.#info;
    const stored = await this.#records.create<ProviderRecord>(this.#key, {
      incarnation,
      partitions,
      idWindow: ID_WINDOW,
    });
    this.#record = stored;
    this.#upgrades = stored.upgrades;
    const names = stored.names ?? [stored.incarnation];
    const same = names.every((name) => name === incarnation || this.#info.continues?.(name));
    const replaced = !same || stored.partitions > partitions;
    const reached = await this.#furthestRead();
    const cuts = replaced ? undefined : await this.#findCuts(reached);
    if (cuts?.size === 0) {
      // A server that has begun to name its logs can tell a replacement from now on.
      if (!names.includes(incarnation)) await this.#change({ names: [...names, incarnation] });
      if (stored.removed) await this.#change({ removed: undefined });
      return;
    }
    if (accepted.includes(this.#code)) return this.#accept(reached, cuts, record);
    const [partition, from] = [...(cuts ?? [])][0] ?? [];
    throw this.refusal(
      partition === undefined
        ? 'it is another log than when this store last saw it'
        : `partition ${partition} no longer holds what was read from offset ${this.ownOffset(partition, from ?? 0)} on`,
    );
  }

  refusal(reason: string): MillraceError {
    const message = `The provider "${this.#provider}" cannot use its log: ${reason}, so the stored positions would skip or repeat events. Bring the old log back. To go on with this one, stop every silo and start with acceptLoss: ['${this.#code}'].`;
    return new MillraceError('LOG_REPLACED', message);
  }

  /** A grain has counted more of a partition than it holds. No checkpoint may show that, so the next start is told. */
  async foundShort(partition: number, from: number): Promise<void> {
    await this.#records.update<ProviderRecord>(this.#key, (stored) =>
      stored === undefined || stored.generation !== this.#record.generation
        ? UNCHANGED
        : { ...stored, shortOf: { [partition]: from, ...stored.shortOf } },
    );
  }

  /** Whether another silo has accepted a loss since this one started. It also learns the upgrades that others noted. */
  async isOutdated(): Promise<boolean> {
    const stored = await this.#records.get<ProviderRecord>(this.#key);
    this.#upgrades = { ...this.#upgrades, ...stored?.upgrades };
    return stored?.generation !== this.#record.generation;
  }

  upgradeOf(partition: number): Upgrade | undefined {
    return this.#upgrades?.[partition];
  }

  /** Partitions that are taken up together share a write. */
  noteUpgrade(partition: number, upgrade: Upgrade): Promise<void> {
    this.#unsavedUpgrades.set(partition, upgrade);
    return this.#saveUpgrades();
  }

  readonly #saveUpgrades = coalesce(async () => {
    const unsaved = [...this.#unsavedUpgrades];
    if (unsaved.length === 0) return;
    const saved = await this.#records.update<ProviderRecord>(this.#key, (stored = this.#record) => ({
      ...stored,
      upgrades: { ...stored.upgrades, ...Object.fromEntries(unsaved) },
    }));
    this.#upgrades = saved?.upgrades;
    for (const [partition, upgrade] of unsaved)
      if (this.#unsavedUpgrades.get(partition) === upgrade) this.#unsavedUpgrades.delete(partition);
  });

  /** What the log itself calls an offset. One from a log that has been replaced is given as it is. */
  ownOffset(partition: number, offset: number): number {
    const shifts = this.#record.shifts?.[partition] ?? UNSHIFTED;
    return offset - (shifts.findLast(([from, by]) => from + by <= offset)?.[1] ?? 0);
  }

  /** It changes with each acceptance, so one that is left in a configuration accepts no later loss. */
  get #code(): string {
    const { incarnation, generation = 0 } = this.#record;
    return `${this.#provider}-${Buffer.from(digest([incarnation, generation], 8))
      .toString('hex')
      .slice(0, 8)}`;
  }

  async #furthestRead(): Promise<Map<number, Reached>> {
    const furthest = new Map<number, Reached>();
    const extent = (reached?: Reached): number => Math.max(reached?.offset ?? -1, (reached?.witness?.[0] ?? -2) + 1.5);
    for await (const stored of this.#records.scanRecords(recordKeys.checkpoints(this.#provider))) {
      const partition = Number(stored.key.slice(stored.key.lastIndexOf('/') + 1));
      const reached = decodeRecord<Reached>(stored);
      if (extent(reached) > extent(furthest.get(partition))) furthest.set(partition, reached);
    }
    return furthest;
  }

  async #findCuts(reached: ReadonlyMap<number, Reached>): Promise<Map<number, number>> {
    const { log } = this;
    const cuts = new Map(
      Object.entries(this.#record.shortOf ?? {}).map(([partition, end]) => [Number(partition), end]),
    );
    const check = async ([partition, furthest]: [number, Reached]): Promise<void> => {
      if (furthest.offset === 0 && furthest.witness === undefined) return;
      const from = await unexplainedLoss(log, partition, furthest);
      if (from !== undefined) cuts.set(partition, Math.min(from, cuts.get(partition) ?? from));
    };
    await Promise.all([...reached].map((each) => check(each).catch(() => this.unchecked.set(...each))));
    return cuts;
  }

  /** With no `cuts`, the whole log is another. The loss is recorded first, so a crash cannot leave it unrecorded. */
  async #accept(
    reached: ReadonlyMap<number, Reached>,
    cuts: ReadonlyMap<number, number> | undefined,
    record: (loss: Loss) => Promise<void>,
  ): Promise<void> {
    const before = this.#record;
    const generation = (before.generation ?? 0) + 1;
    const shifts: Record<number, readonly Shift[]> = { ...before.shifts };
    const count = Math.max(this.#info.partitions, before.partitions, ...[...reached.keys()].map((each) => each + 1));
    const [provider, name] = [this.#provider, `accepted ${generation}`];
    for (const partition of cuts?.keys() ?? Array(count).keys()) {
      const earlier = shifts[partition] ?? UNSHIFTED;
      const cut = cuts?.get(partition);
      const exists = partition < this.#info.partitions;
      const from = cut !== undefined ? ownOffset(earlier, cut) : exists ? (await this.#log.bounds(partition)).start : 0;
      const [lastFrom, lastBy] = earlier.at(-1) as Shift;
      const readTo = Math.max(reached.get(partition)?.offset ?? 0, cut ?? 0, lastFrom + lastBy);
      const kept = cut === undefined ? [] : earlier.filter((shift) => shift[0] < from);
      shifts[partition] = [...kept, [from, readTo + SHIFT_MARGIN - from, generation]];
      if (cut === undefined) continue;
      const message = `Partition ${partition} of the provider "${provider}" lost its events from offset ${from} on. A subscriber that had not read them never will. All that it holds from there counts as new, even an event that did survive.`;
      await record({ name, message, provider, partition, offset: from });
    }
    if (cuts === undefined) {
      const readTo = [...reached].map(
        ([partition, { offset }]) => `${partition}: ${this.ownOffset(partition, offset)}`,
      );
      const message = `The log of the provider "${provider}" was replaced. What subscribers had not read of the old one is lost, and all that the new one holds counts as new. The old partitions had been read up to ${readTo.join(', ')}.`;
      await record({ name, message, provider });
    }
    await this.#change({
      incarnation: `${before.incarnation}+`,
      names: [this.#info.incarnation],
      tag: this.layout.tag,
      partitions: Math.min(before.partitions, this.#info.partitions),
      generation,
      shifts,
      shortOf: undefined,
      removed: undefined,
    });
  }

  /** If another silo has accepted a loss meanwhile, its word stands. */
  async #change(changes: Partial<ProviderRecord>): Promise<void> {
    const { generation } = this.#record;
    this.#record = (await this.#records.update<ProviderRecord>(this.#key, (stored = this.#record) =>
      stored.generation === generation ? { ...stored, ...changes } : UNCHANGED,
    )) as ProviderRecord;
  }
}
