import { MillraceError } from '../errors.ts';
import type { StoredSubscription } from '../subscriptions/subscription.ts';
import { type Effect, effectWeight, type GrainRecord, type StoredState, subscriptionWeight } from './grain-record.ts';

// With the outbox's own bound, these keep a record within what the Store port promises to hold.
export const MAX_STATE_BYTES = 8 * 2 ** 20;
export const MAX_TURN_EFFECT_BYTES = 5 * 2 ** 20;

/** A state that the running turn has changed. */
export interface ChangedState {
  encode(): StoredState;
  /** Forgets the change, so that the next read decodes what the record holds. */
  revert(): void;
}

/** What a running turn has changed. It reaches the grain's record whole, or not at all. */
export class Draft {
  readonly #record: GrainRecord;
  readonly #states: ChangedState[] = [];
  effects: Effect[] | undefined;
  effectBytes = 0;
  subscriptions: readonly StoredSubscription[];

  constructor(record: GrainRecord) {
    this.#record = record;
    this.subscriptions = record.subscriptions;
  }

  get changesSubscriptions(): boolean {
    return this.subscriptions !== this.#record.subscriptions;
  }

  touch(state: ChangedState): void {
    if (!this.#states.includes(state)) this.#states.push(state);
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
    const states = record.states.slice();
    for (const state of this.#states) {
      const stored = state.encode();
      const index = states.findIndex(([name]) => name === stored[0]);
      states[index < 0 ? states.length : index] = stored;
    }
    let bytes = 0;
    for (const state of states) bytes += state[2].length;
    for (const subscription of this.subscriptions) bytes += subscriptionWeight(subscription);
    if (bytes > MAX_STATE_BYTES) {
      const message = `A grain's states and subscriptions may weigh ${MAX_STATE_BYTES} bytes, and these would weigh ${bytes}.`;
      throw new MillraceError('TOO_LARGE', message);
    }
    record.states = states;
    record.subscriptions = this.subscriptions;
    if (this.effects !== undefined) {
      for (const effect of this.effects) if (effect.kind === 'unsubscribe') record.dropCursors(effect.id);
    }
  }

  revert(): void {
    for (const state of this.#states) state.revert();
  }
}
