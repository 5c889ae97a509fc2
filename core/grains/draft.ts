import { MillraceError } from '../errors.ts';
import type { StoredReminder } from '../reminders/reminders.ts';
import type { StoredSubscription } from '../subscriptions/subscription.ts';
import { type Effect, effectWeight, type GrainRecord, type StoredState, subscriptionWeight } from './grain-record.ts';
import { findState, withStates } from './state-list.ts';

// With the outbox's own bound, these keep a record within what the Store port promises to hold.
const MAX_STATE_BYTES = 8 * 2 ** 20;
const MAX_TURN_EFFECT_BYTES = 5 * 2 ** 20;

const NO_STATES: readonly ChangedState[] = [];
const REMINDER_BYTES = 40;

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
  #states: ChangedState[] | undefined;
  effects: Effect[] | undefined;
  effectBytes = 0;
  subscriptions: readonly StoredSubscription[];
  reminders: readonly StoredReminder[];

  constructor(record: GrainRecord) {
    this.#record = record;
    this.subscriptions = record.subscriptions;
    this.reminders = record.reminders;
  }

  get changesSubscriptions(): boolean {
    return this.subscriptions !== this.#record.subscriptions;
  }

  /** For a state's first change since it was kept or reverted. */
  touch(state: ChangedState): void {
    if (this.#states === undefined) this.#states = [state];
    else this.#states.push(state);
  }

  /** Takes all of the effects, or throws and takes none. */
  stage(effects: readonly Effect[]): void {
    let bytes = this.effectBytes;
    for (const effect of effects) bytes += effectWeight(effect);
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

  /** Moves the states and subscriptions into the record. If one cannot be stored, it throws and moves nothing. */
  apply(): void {
    const record = this.#record;
    const touched = this.#states ?? NO_STATES;
    let copies: Effect[] | undefined;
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
    for (const [name] of this.reminders) bytes += REMINDER_BYTES + 3 * name.length;
    for (const subscription of this.subscriptions) bytes += subscriptionWeight(subscription);
    if (bytes > MAX_STATE_BYTES) {
      const message = `A grain's states, subscriptions and reminders may weigh ${MAX_STATE_BYTES} bytes, and these would weigh ${bytes}.`;
      throw new MillraceError('TOO_LARGE', message);
    }
    // Only now that nothing else can fail: a copy that stayed staged would outnumber the value of a later try.
    if (copies !== undefined) this.stage(copies);
    for (const state of touched) state.kept();
    record.states = states;
    record.reminders = this.reminders;
    record.subscriptions = this.subscriptions;
    if (this.effects !== undefined) {
      for (const effect of this.effects) if (effect.kind === 'unsubscribe') record.dropCursors(effect.id);
    }
  }

  revert(): void {
    for (const state of this.#states ?? NO_STATES) state.revert();
  }
}
