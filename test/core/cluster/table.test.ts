import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Assignment } from '../../../core/membership/assignment.ts';
import { emptyTable, ownersOf, typeDuty, withMembers } from '../../../core/membership/table.ts';
import { oddOneOut } from '../../../core/membership/watch.ts';
import { range } from './harness.ts';
import { memberOf } from './simulation.ts';

const change = fc.tuple(fc.constantFrom('join', 'join', 'announce', 'remove'), fc.nat(), fc.boolean());
const partitions = fc.constantFrom(1, 2, 7, 16, 100, 256);

/** Calls `check` for each step of random histories of a table that leaves a member staying. */
function forEachStep(check) {
  const property = fc.property(partitions, fc.array(change, { maxLength: 40, size: 'max' }), (count, changes) => {
    let table = emptyTable(count);
    for (const [number, [kind, pick, rare]] of changes.entries()) {
      const { members } = table;
      const chosen = members[pick % members.length];
      const next = {
        join: () => [...members, memberOf(`m${number}`, rare ? ['common', 'rare'] : ['common'])],
        announce: () => members.map((member) => (member === chosen ? { ...member, leaving: true } : member)),
        remove: () => members.filter((member) => member !== chosen),
      }[kind]();
      const before = table;
      table = withMembers(before, next);
      if (stayingIn(table).length > 0) check(table, before, kind);
    }
  });
  fc.assert(property, { seed: 1, numRuns: 40 });
}

const stayingIn = (table) => table.members.filter(({ leaving }) => !leaving).map(({ id }) => id);
const holdersIn = (table) => table.shards.map((index) => table.members[index]?.id);
const sharesIn = (table, ids) => {
  const holders = holdersIn(table);
  return ids.map((id) => holders.filter((holder) => holder === id).length);
};
const isGrouped = (table) => stayingIn(table).length <= table.groups;
const unitOf = (table) => (isGrouped(table) ? table.shards.length / table.groups : 1);

test('the staying members share all shards, to within one partition’s worth', () =>
  forEachStep((table, before) => {
    const shares = sharesIn(table, stayingIn(table));
    expect(shares.reduce((sum, share) => sum + share)).toBe(before.shards.length);
    expect(Math.max(...shares) - Math.min(...shares)).toBeLessThanOrEqual(unitOf(table));
    expect(table.version).toBe(before.version + 1);
  }));

test('only a joiner’s share moves, or what a leaver had', () =>
  forEachStep((table, before, kind) => {
    // Shrinking to as many silos as partitions puts each partition's shards together again, which moves more.
    if (stayingIn(before).length === 0 || (isGrouped(table) && !isGrouped(before))) return;
    const [was, staying] = [holdersIn(before), stayingIn(table)];
    const moves = holdersIn(table).flatMap((to, shard) => (to === was[shard] ? [] : { from: was[shard], to }));
    if (kind === 'join') {
      expect(moves.filter(({ to }) => to !== staying.at(-1))).toEqual([]);
      expect(moves.length).toBeLessThanOrEqual(table.shards.length / staying.length);
    } else {
      expect(moves.filter(({ from }) => staying.includes(from))).toEqual([]);
    }
  }));

test('while there are no more silos than partitions, a shard stays with its partition, for every type', () =>
  forEachStep((table) => {
    expect(table.shards.length % table.groups).toBe(0);
    for (const type of isGrouped(table) ? ['common', 'rare'] : []) {
      const owners = ownersOf(table, typeDuty(type)).map((member) => member?.id);
      expect(owners.filter((owner, shard) => owner !== owners[shard % table.groups])).toEqual([]);
    }
  }));

test('a type is hosted only by members that have it, and by the shard’s own if it can', () =>
  forEachStep((table) => {
    const able = table.members.filter(({ types, leaving }) => types.length === 2 && !leaving);
    const wrong = ownersOf(table, typeDuty('rare')).filter((owner, shard) => {
      const own = table.members[table.shards[shard]];
      return able.includes(own) ? owner !== own : able.length > 0 && !able.includes(owner);
    });
    expect(wrong).toEqual([]);
  }));

test('a member takes a shard only when the others have acted on that very table', () => {
  const table = withMembers(emptyTable(2), [memberOf('a'), memberOf('b')]);
  const holdsAfter = (beat) => {
    const assignment = new Assignment('a', table);
    assignment.hear(new Map([['b', beat]]));
    return assignment.holds(typeDuty('common'), 0);
  };
  const beats = [undefined, ...[0, 1, 2].map((version) => ({ version, releasing: [] }))];
  expect(beats.map(holdsAfter)).toEqual([false, false, true, false]);
});

test('of members that cannot reach each other, that with the most broken links stands down, or else the accused', () => {
  const table = withMembers(
    emptyTable(4),
    range(4).map((number) => memberOf(`m${number}`)),
  );
  const oddOne = (complaints) =>
    oddOneOut(table, new Map(Object.entries(complaints).map(([id, unreachable]) => [id, { unreachable }])));
  expect(oddOne({ m0: [] })).toBeUndefined();
  expect(oddOne({ m2: ['m1'] })).toBe('m1');
  expect(oddOne({ m1: ['m2'], m2: ['m1'] })).toBe('m2');
  expect(oddOne({ m1: ['m0'], m2: ['m0'], m3: ['m0'] })).toBe('m0');
});
