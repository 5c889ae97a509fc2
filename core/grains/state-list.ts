import type { StoredState } from './grain-record.ts';

/** Up to this many are searched. With more, a turn that touched them all would take quadratic time. */
export const FEW_STATES = 16;

const indexes = new WeakMap<readonly StoredState[], Map<string, StoredState>>();

const byName = (states: readonly StoredState[]): Map<string, StoredState> =>
  new Map(states.map((state) => [state[0], state]));

/** One in another store keeps its place when it is cleared, for the sake of its sequence number. */
const isGone = (state: StoredState): boolean => state[2] === undefined && state[3] === undefined;

export function findState(states: readonly StoredState[], name: string): StoredState | undefined {
  if (states.length <= FEW_STATES) return states.find((state) => state[0] === name);
  const index = indexes.get(states) ?? byName(states);
  indexes.set(states, index);
  return index.get(name);
}

/** A new list. One that grows in place reserves room for sixteen more, which every active grain would then hold. */
export function withStates(states: readonly StoredState[], changed: readonly StoredState[]): readonly StoredState[] {
  if (changed.length > FEW_STATES)
    return [...byName([...states, ...changed]).values()].filter((state) => !isGone(state));
  let result = states;
  for (const state of changed) {
    const index = result.findIndex((other) => other[0] === state[0]);
    if (isGone(state)) result = result.filter((_, other) => other !== index);
    else result = index < 0 ? result.concat([state]) : result.with(index, state);
  }
  return result;
}
