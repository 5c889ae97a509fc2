import { MillraceError } from '../errors.ts';
import type { StoredSubscription } from '../subscriptions/subscription.ts';
import type { StoredReminder } from '../time/reminders.ts';
import { type Effect, effectWeight, type GrainRecord, type StoredState, subscriptionWeight } from './grain-record.ts';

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
  #states: readonly ChangedState[] = NO_STATES;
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

  touch(state: ChangedState): void {
    if (!this.#states.includes(state)) this.#states = this.#states === NO_STATES ? [state] : [...this.#states, state];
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
    // An array that grows in place reserves room for sixteen more, which every active grain would then hold.
    let { states } = record;
    for (const state of this.#states) {
      let stored = state.encode();
      const index = states.findIndex(([name]) => name === stored[0]);
      if (stored[3] !== undefined) {
        // A state that comes back to a store after a time away must still outnumber its old copy there.
        stored = [stored[0], stored[1], stored[2], stored[3], (states[index]?.[4] ?? Date.now() * 1000) + 1];
        this.stage([{ kind: 'state', state: stored }]);
      }
      if (stored[2] === undefined && stored[3] === undefined) states = states.filter((_, other) => other !== index);
      else states = index < 0 ? states.concat([stored]) : states.with(index, stored);
    }
    let bytes = 0;
    for (const state of states) bytes += state[3] === undefined ? (state[2]?.length ?? 0) : 0;
    for (const [name] of this.reminders) bytes += REMINDER_BYTES + 3 * name.length;
    for (const subscription of this.subscriptions) bytes += subscriptionWeight(subscription);
    if (bytes > MAX_STATE_BYTES) {
      const message = `A grain's states, subscriptions and reminders may weigh ${MAX_STATE_BYTES} bytes, and these would weigh ${bytes}.`;
      throw new MillraceError('TOO_LARGE', message);
    }
    for (const state of this.#states) state.kept();
    record.states = states;
    record.reminders = this.reminders;
    record.subscriptions = this.subscriptions;
    if (this.effects !== undefined) {
      for (const effect of this.effects) if (effect.kind === 'unsubscribe') record.dropCursors(effect.id);
    }
  }

  revert(): void {
    for (const state of this.#states) state.revert();
  }
}
