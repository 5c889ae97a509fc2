import { MillraceError } from '../errors.ts';
import type { Effect, GrainRecord, Section, StoredState } from './grain-record.ts';
import type { StateEffect } from './outside-state.ts';
import type { RecordFormat } from './record-format.ts';
import { findState, withStates } from './state-list.ts';

// With the outbox's own bound, these keep a record within what the Store port promises to hold.
const MAX_STATE_BYTES = 8 * 2 ** 20;
const MAX_TURN_EFFECT_BYTES = 5 * 2 ** 20;

const NO_STATES: readonly ChangedState[] = [];

/** A state that the running turn has changed. */
export interface ChangedState {
  /** Its value is missing if it has been cleared. */
  encode(): StoredState;
  /** The record holds the change now. */
  kept(): void;
  /** Forgets the change, so that the next read decodes what the record holds. */
  revert(): void;
}

/** What a running turn has changed. It reaches the grain's record whole, or not at all. */
export class Draft {
  readonly #record: GrainRecord;
  readonly #format: RecordFormat;
  #states: ChangedState[] | undefined;
  effects: Effect[] | undefined;
  effectBytes = 0;
  /** The sections that it has changed. */
  #sections: Map<Section<unknown>, unknown> | undefined;

  constructor(record: GrainRecord, format: RecordFormat) {
    this.#record = record;
    this.#format = format;
  }

  changes(section: Section<unknown>): boolean {
    return this.#sections?.has(section) === true;
  }

  get<T>(section: Section<T>): T {
    return this.changes(section) ? (this.#sections?.get(section) as T) : this.#record.get(section);
  }

  set<T>(section: Section<T>, value: T): void {
    this.#sections ??= new Map();
    this.#sections.set(section, value);
  }

  /** For a state's first change since it was kept or reverted. */
  touch(state: ChangedState): void {
    if (this.#states === undefined) this.#states = [state];
    else this.#states.push(state);
  }

  /** Takes all of the effects, or throws and takes none. */
  stage<E extends Effect>(effects: readonly E[]): void {
    const bytes = this.effectBytes + this.#format.weightOf(effects);
    if (bytes > MAX_TURN_EFFECT_BYTES) {
      throw new MillraceError(
        'TOO_LARGE',
        `One turn may publish ${MAX_TURN_EFFECT_BYTES} bytes, and this one would publish ${bytes}.`,
      );
    }
    this.effectBytes = bytes;
    this.effects ??= [];
    for (const effect of effects) this.effects.push(effect);
  }

  /** Moves the states and sections into the record. If one cannot be stored, it throws and moves nothing. */
  apply(): void {
    const record = this.#record;
    const touched = this.#states ?? NO_STATES;
    let copies: StateEffect[] | undefined;
    const changed = touched.map((state): StoredState => {
      const stored = state.encode();
      if (stored[3] === undefined) return stored;
      // A state that comes back to a store after a time away must still outnumber its old copy there.
      const sequence = (findState(record.states, stored[0])?.[4] ?? Date.now() * 1000) + 1;
      const numbered: StoredState = [stored[0], stored[1], stored[2], stored[3], sequence];
      copies ??= [];
      copies.push({ kind: 'state', state: numbered });
      return numbered;
    });
    const states = withStates(record.states, changed);
    let bytes = 0;
    for (const state of states) bytes += state[3] === undefined ? (state[2]?.length ?? 0) : 0;
    const { weighed } = this.#format;
    for (const section of weighed) bytes += section.weight?.(this.get(section)) ?? 0;
    if (bytes > MAX_STATE_BYTES) {
      const parts = ['states', ...weighed.map(({ name }) => name)].join(', ').replace(/, (?=[^,]*$)/, ' and ');
      const message = `A grain's ${parts} may weigh ${MAX_STATE_BYTES} bytes, and these would weigh ${bytes}.`;
      throw new MillraceError('TOO_LARGE', message);
    }
    // Only now that nothing else can fail: a copy that stayed staged would outnumber the value of a later try.
    if (copies !== undefined) this.stage(copies);
    for (const state of touched) state.kept();
    record.states = states;
    if (this.#sections !== undefined) for (const [section, value] of this.#sections) record.set(section, value);
    if (this.effects !== undefined)
      for (const effect of this.effects) this.#format.handlerOf(effect).applied?.(effect, record);
  }

  revert(): void {
    for (const state of this.#states ?? NO_STATES) state.revert();
  }
}
