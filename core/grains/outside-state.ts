// A state that lives in another store still commits with its turn: the new value goes into the grain's outbox, and is
// copied from there. Each value has a sequence number, so that a copy that comes late never replaces a newer one.

import { MillraceError, messageOf, quote } from '../errors.ts';
import { recordKeys } from '../storage/record-keys.ts';
import { UNCHANGED } from '../storage/records.ts';
import type { Stores } from '../storage/stores.ts';
import type { GrainAddress } from '../values/context.ts';
import { allFinished } from '../waiting.ts';
import type { GrainRecord, StoredState } from './grain-record.ts';
import { effectsOf } from './grain-record.ts';
import type { EffectHandler } from './record-format.ts';
import { EFFECT_OVERHEAD } from './record-format.ts';

type Copy = readonly [sequence: number, value: Uint8Array | undefined];

export interface StateEffect {
  readonly kind: 'state';
  readonly state: StoredState;
}

export function stateEffects(stores: Stores): EffectHandler<StateEffect> {
  const copyOut = ({ type, key }: GrainAddress, [name, , value, store, sequence = 0]: StoredState): Promise<unknown> =>
    stores
      .named(store)
      .update<Copy>(recordKeys.state(type, key, name), (copy) =>
        copy !== undefined && copy[0] >= sequence ? UNCHANGED : [sequence, value],
      );
  return {
    kinds: ['state'],
    weight: ({ state }) => EFFECT_OVERHEAD + (state[2]?.length ?? 0),
    destinationOf: ({ state }) => `store ${state[3]}`,
    async send(grain, effects) {
      await allFinished(effects.map(({ state }) => copyOut(grain, state)));
      return { done: effects };
    },
  };
}

/** The error for using a state whose store the silo has not been given. Its cause makes an event wait for the store. */
export function missingStore(stores: Stores, name: string | undefined): MillraceError | undefined {
  try {
    stores.named(name);
    return undefined;
  } catch (error) {
    const cause = new MillraceError('STORE_UNAVAILABLE', `A state is kept in the store ${quote(String(name))}.`);
    return new MillraceError('INVALID_OPTION', messageOf(error).slice('INVALID_OPTION: '.length), { cause });
  }
}

/** Fills in the values of a freshly read record's states that live in other stores, apart from stores that are missing. */
export async function readIn(stores: Stores, { type, key }: GrainAddress, record: GrainRecord): Promise<void> {
  const unsent = new Map<string, StoredState>();
  for (const { state } of effectsOf<StateEffect>(record, 'state')) unsent.set(state[0], state);
  const read = async (state: StoredState): Promise<StoredState> => {
    const [name, version, , store, sequence = 0] = state;
    if (store === undefined || missingStore(stores, store) !== undefined) return state;
    const latest = unsent.get(name);
    if (latest !== undefined) return latest;
    const copy = await stores.named(store).get<Copy>(recordKeys.state(type, key, name));
    if (copy === undefined || copy[0] < sequence) {
      throw new MillraceError(
        'CORRUPT_DATA',
        `The store "${store}" lacks the latest value of the state ${quote(name)} of ${type} ${quote(key)}.`,
      );
    }
    return [name, version, copy[1], store, copy[0]];
  };
  record.states = await Promise.all(record.states.map(read));
}
