import type { Letter } from '../delivery/letter.ts';
import { MillraceError, quote } from '../errors.ts';
import { extraWeight } from '../log/entry-codec.ts';
import type { LogEntry, NewEntry } from '../ports/log.ts';
import type { StoredRecord } from '../ports/store.ts';
import type { StoredReminder } from '../reminders/reminders.ts';
import { decodeRecord, encodeRecord } from '../storage/layout.ts';
import type { StoredSubscription } from '../subscriptions/subscription.ts';
import { pack, unpack, unshared } from '../values/codec.ts';
import type { GrainAddress } from '../values/context.ts';

/** One that lives in another store has that store's name and a sequence number, and is written here without its value. */
export type StoredState = readonly [
  name: string,
  version: number,
  value: Uint8Array | undefined,
  store?: string,
  sequence?: number,
];

/** Something that a turn does outside its grain's record. It commits with the turn, and is carried out afterwards. */
export type Effect =
  | { readonly kind: 'publish'; readonly provider: string; readonly entry: NewEntry }
  | { readonly kind: 'state'; readonly state: StoredState }
  | { readonly kind: 'subscribe'; readonly subscription: StoredSubscription }
  | { readonly kind: 'unsubscribe'; readonly provider: string; readonly id: string }
  | { readonly kind: 'file-letter'; readonly letter: Letter }
  | { readonly kind: 'remove-letter'; readonly id: string };

/** A log's epoch is kept as a further three: the id, `-1 - partition`, and the epoch with the offset that it goes with. */
type CursorList = (string | number | readonly [epoch: number, next: number])[];

type Fields = [
  type: string,
  key: string,
  states: readonly StoredState[],
  cursors: CursorList,
  subscriptions: readonly StoredSubscription[],
  outbox: readonly Effect[],
  reminders: readonly StoredReminder[],
  /** Format 2 keeps all later capabilities here, by name. */
  sections?: Readonly<Record<string, unknown>>,
];

const EFFECT_KINDS = new Set(['publish', 'state', 'subscribe', 'unsubscribe', 'file-letter', 'remove-letter']);

const NONE: readonly never[] = [];
const MAX_COMPACTED_BYTES = 1024;

/** All that is stored for one grain, so that one compare-and-swap commits a turn. It holds finished turns only. */
export class GrainRecord {
  subscriptions: readonly StoredSubscription[] = NONE;
  reminders: readonly StoredReminder[] = NONE;
  /** Oldest first. */
  outbox: Effect[] | undefined;
  /** Or, in a quiet grain, their MessagePack with a byte in each character. */
  #states: readonly StoredState[] | string = NONE;
  /** Subscription id, partition and next offset, three at a time: most grains have one, and a Map is large. */
  #cursors: CursorList | undefined;

  static decode(stored: StoredRecord): GrainRecord {
    const [, , states, cursors, subscriptions, outbox, reminders, sections = {}] = decodeRecord<Fields>(stored);
    const unknown = Object.keys(sections)[0] ?? outbox.find(({ kind }) => !EFFECT_KINDS.has(kind))?.kind;
    if (unknown !== undefined) {
      const message = `The record ${quote(stored.key)} holds ${quote(unknown)}, which this release does not know. Upgrade Millrace.`;
      throw new MillraceError('FORMAT_TOO_NEW', message);
    }
    const record = new GrainRecord();
    record.states = states;
    record.#cursors = cursors;
    if (subscriptions.length > 0) record.subscriptions = subscriptions;
    if (outbox.length > 0) record.outbox = [...outbox];
    if (reminders.length > 0) record.reminders = reminders;
    return record;
  }

  /** A long key is shortened in the store's key, so the record names its grain in full. */
  static addressIn(stored: StoredRecord): GrainAddress {
    const [type, key] = decodeRecord<Fields>(stored);
    return { type, key };
  }

  encode(type: string, key: string): Uint8Array {
    const states = this.hasOutsideStates
      ? this.states.map((state) => (state[3] === undefined ? state : state.with(2, undefined)))
      : this.states;
    const fields = [type, key, states, this.#cursors ?? NONE, this.subscriptions, this.outbox ?? NONE, this.reminders];
    const extras = this.outbox?.some(
      (effect) => effect.kind === 'publish' && (effect.entry.headers || effect.entry.tombstone),
    );
    return encodeRecord(fields, extras ? 2 : 1);
  }

  get states(): readonly StoredState[] {
    if (typeof this.#states === 'string') this.#states = unpack(Buffer.from(this.#states, 'latin1')) as StoredState[];
    return this.#states;
  }

  set states(states: readonly StoredState[]) {
    this.#states = states;
  }

  /**
   * For a grain that has gone quiet, whose few bytes would each hold on to a buffer of the traffic around them. Small
   * states become one string, which takes a third of the heap that their lists and views do.
   */
  compact(): void {
    const states = this.#states;
    if (typeof states === 'string' || states.length === 0) return;
    if (states.every(([, , value]) => (value?.length ?? 0) <= MAX_COMPACTED_BYTES)) {
      const { buffer, byteOffset, length } = pack(states);
      this.#states = Buffer.from(buffer, byteOffset, length).toString('latin1');
    } else {
      this.#states = states.map((state) => state.with(2, state[2] && unshared(state[2])) as unknown as StoredState);
    }
  }

  get hasOutsideStates(): boolean {
    for (const state of this.states) if (state[3] !== undefined) return true;
    return false;
  }

  /** `Infinity` if it has no reminders. */
  get nextReminderAt(): number {
    let next = Number.POSITIVE_INFINITY;
    for (const reminder of this.reminders) next = Math.min(next, reminder[3]);
    return next;
  }

  /** The grain has counted every event of the subscription that lies before this offset. */
  cursor(subscription: string, partition: number): number {
    const index = this.#find(subscription, partition);
    return index < 0 ? 0 : (this.#cursors?.[index + 2] as number);
  }

  /** The epoch of the last event that the grain counted, if its log has epochs. */
  cursorEpoch(subscription: string, partition: number): number | undefined {
    const index = this.#find(subscription, -1 - partition);
    const [epoch, next] = index < 0 ? [] : ((this.#cursors as CursorList)[index + 2] as [number, number]);
    // Release 0.1.0 moves a cursor and leaves its epoch behind.
    return next === this.cursor(subscription, partition) ? epoch : undefined;
  }

  /** A later epoch comes before a higher offset, since a log that has lost its tail gives the offsets out again. */
  hasCounted(subscription: string, partition: number, { offset, epoch }: Pick<LogEntry, 'offset' | 'epoch'>): boolean {
    const counted = epoch === undefined ? undefined : this.cursorEpoch(subscription, partition);
    if (epoch !== undefined && counted !== undefined && epoch !== counted) return epoch < counted;
    return offset < this.cursor(subscription, partition);
  }

  moveCursor(subscription: string, partition: number, next: number, epoch?: number): void {
    this.#set(subscription, partition, next);
    if (epoch !== undefined) this.#set(subscription, -1 - partition, [epoch, next]);
  }

  #set(subscription: string, partition: number, value: CursorList[number]): void {
    const index = this.#find(subscription, partition);
    if (this.#cursors === undefined) this.#cursors = [subscription, partition, value];
    else if (index < 0) this.#cursors.push(subscription, partition, value);
    else this.#cursors[index + 2] = value;
  }

  dropCursors(subscription: string): void {
    this.#cursors = this.#cursors?.filter((_, index, all) => all[index - (index % 3)] !== subscription);
  }

  #find(subscription: string, partition: number): number {
    const cursors = this.#cursors ?? NONE;
    for (let index = 0; index < cursors.length; index += 3) {
      if (cursors[index] === subscription && cursors[index + 1] === partition) return index;
    }
    return -1;
  }
}

/** About how many bytes an effect adds to the record. */
export function effectWeight(effect: Effect): number {
  const OVERHEAD = 160;
  if (effect.kind === 'state') return OVERHEAD + (effect.state[2]?.length ?? 0);
  if (effect.kind === 'subscribe') return subscriptionWeight(effect.subscription);
  if (effect.kind !== 'publish' && effect.kind !== 'file-letter') return OVERHEAD;
  const { entry } = effect.kind === 'publish' ? effect : effect.letter;
  const text =
    entry.namespace.length + 3 * entry.key.length + (entry.types?.length ?? 0) + (entry.context?.length ?? 0);
  return (
    OVERHEAD +
    text +
    extraWeight(entry) +
    entry.payload.length +
    (effect.kind === 'publish' ? 0 : 3 * effect.letter.error.length)
  );
}

export function subscriptionWeight({ namespace, key, name, filter, starts }: StoredSubscription): number {
  return 160 + 3 * (namespace.length + key.length + name.length) + (filter?.data.length ?? 0) + 40 * starts.length;
}
