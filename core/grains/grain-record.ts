import { pack, unpack, unshared } from '../values/codec.ts';

/** One that lives in another store has that store's name and a sequence number, and is written here without its value. */
export type StoredState = readonly [
  name: string,
  version: number,
  value: Uint8Array | undefined,
  store?: string,
  sequence?: number,
];

/** Something that a turn does outside its grain's record. It commits with the turn, and is carried out afterwards. */
export interface Effect {
  readonly kind: string;
}

/** A capability's part of every grain's record. A value is replaced and never changed, unless its section says so. */
export interface Section<T> {
  /** It names the section in messages, and in the record unless that has a `field` for it. */
  readonly name: string;
  /** Its place in the record's list, for the three that format 1 has one for. */
  readonly field?: 3 | 4 | 6;
  readonly empty: T;
  /** What it counts for against the bound on a grain's size. */
  weight?(value: T): number;
  /** When the grain has to be woken for it, or `Infinity`. */
  dueAt?(value: T): number;
}

export type Fields = [
  type: string,
  key: string,
  states: readonly StoredState[],
  third: unknown,
  fourth: unknown,
  outbox: readonly Effect[],
  sixth: unknown,
  /** Format 2 keeps all later sections here, by name. */
  named?: Readonly<Record<string, unknown>>,
];

const NONE: readonly never[] = [];
const MAX_COMPACTED_BYTES = 1024;

/** An empty list that was decoded would otherwise be held by every active grain. */
const unlessEmpty = (value: unknown): unknown => (Array.isArray(value) && value.length === 0 ? undefined : value);

/** All that is stored for one grain, so that one compare-and-swap commits a turn. It holds finished turns only. */
export class GrainRecord {
  /** Oldest first. */
  outbox: Effect[] | undefined;
  /** Or, in a quiet grain, their MessagePack with a byte in each character. */
  #states: readonly StoredState[] | string = NONE;
  // A list or a map round these would add a twentieth to an active grain.
  #third: unknown;
  #fourth: unknown;
  #sixth: unknown;
  #named: Readonly<Record<string, unknown>> | undefined;

  static fromFields([, , states, third, fourth, outbox, sixth, named]: Fields): GrainRecord {
    const record = new GrainRecord();
    record.#states = states;
    record.#third = unlessEmpty(third);
    record.#fourth = unlessEmpty(fourth);
    record.#sixth = unlessEmpty(sixth);
    record.#named = named;
    if (outbox.length > 0) record.outbox = [...outbox];
    return record;
  }

  toFields(type: string, key: string): Fields {
    const states = this.hasOutsideStates
      ? this.states.map((state) =>
          state[3] === undefined ? state : (state.with(2, undefined) as unknown as StoredState),
        )
      : this.states;
    const fields: Fields = [
      type,
      key,
      states,
      this.#third ?? NONE,
      this.#fourth ?? NONE,
      this.outbox ?? NONE,
      this.#sixth ?? NONE,
    ];
    if (this.#named !== undefined) fields.push(this.#named);
    return fields;
  }

  get<T>({ name, field, empty }: Section<T>): T {
    const value =
      field === 3 ? this.#third : field === 4 ? this.#fourth : field === 6 ? this.#sixth : this.#named?.[name];
    return (value as T | undefined) ?? empty;
  }

  set<T>({ name, field, empty }: Section<T>, value: T): void {
    if (field === 3) this.#third = value;
    else if (field === 4) this.#fourth = value;
    else if (field === 6) this.#sixth = value;
    else {
      // A record that no longer uses any goes back to format 1.
      const { [name]: _, ...others } = this.#named ?? {};
      const named = value === empty ? others : { ...others, [name]: value };
      this.#named = Object.keys(named).length > 0 ? named : undefined;
    }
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
}

/** The unsent effects of one kind. */
export function effectsOf<E extends Effect>(record: GrainRecord | undefined, kind: E['kind']): E[] {
  return (record?.outbox ?? []).filter((effect): effect is E => effect.kind === kind);
}
