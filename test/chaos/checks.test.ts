import { expect, test } from 'vitest';
import { checkHistory, checkSequence } from '../servers/cluster/support/checks.ts';
import { planRounds } from './faults.ts';

const journalOf = (...calls) => calls.map((call, position) => ({ position, call }));
const sound = {
  length: 3,
  journal: journalOf(0, 1, 4),
  calls: [
    { id: 0, known: 0, result: 0 },
    { id: 1, known: 1, code: 'SILO_LOST' },
    { id: 2, known: 1, code: 'SILO_LOST' },
    { id: 3, known: 1, code: 'SILO_UNAVAILABLE' },
    { id: 4, known: 1, result: 2 },
    { known: 3, result: 3 },
  ],
};
const withCall = (call) => ({ calls: [...sound.calls, call] });

test('a history in which calls of unknown fate ran, or did not, is sound', () => {
  expect(checkHistory('r', sound)).toEqual([]);
});

test.for([
  ['two calls at one position', withCall({ id: 5, known: 0, result: 2 }), /both given position 2/],
  ['an acknowledged call that is gone', withCall({ id: 5, known: 3, result: 3 }), /is not there/],
  ['a stale read', withCall({ known: 3, result: 2 }), /saw 2 calls after 3/],
  ['a read of what was undone', withCall({ known: 3, result: 4 }), /3 were kept/],
  ['a call that ran twice', { journal: journalOf(0, 1, 4, 1), length: 4 }, /ran twice/],
  ['a call that ran although it was said not to', { journal: journalOf(0, 3, 4) }, /failed with SILO_UNAVAILABLE/],
  ['a fork', { journal: [...sound.journal, { position: 2, call: 2 }], length: 4 }, /has position 2/],
  ['a state that went back', { length: 2 }, /state has 2 calls/],
])('the history check finds %s', ([, change, message]) => {
  expect(checkHistory('r', { ...sound, ...change })).toContainEqual(expect.stringMatching(message));
});

test('the sequence check finds a loss at the end, a grain that got nothing, and a slip', () => {
  expect(checkSequence('g', { count: 4, slips: [] }, 4)).toEqual([]);
  expect(checkSequence('g', { count: 3, slips: [] }, 4)).toEqual(['g counted 3 of 4 acknowledged events']);
  expect(checkSequence('g', undefined, 4)).toEqual(['g counted 0 of 4 acknowledged events']);
  expect(checkSequence('g', { count: 4, slips: [[1, 2]] }, 4)).toEqual(['g got 2 where 1 was next']);
});

test('a seed fixes the faults, and eleven rounds have all ten kinds', () => {
  const plan = (seed) => {
    const rounds = planRounds(seed, ['a', 'b', 'c']);
    return Array.from({ length: 11 }, () => rounds.next().value.faults[0]);
  };
  expect(plan(1)).toEqual(plan(1));
  expect(plan(1)).not.toEqual(plan(2));
  expect(new Set(plan(1).map(({ name, target }) => (target.length === 1 ? name : target))).size).toBe(10);
});
