import fc from 'fast-check';
import { defineStream, match, simpleStreams } from 'millrace';
import { expect, test, vi } from 'vitest';
import { matchFilter } from '../../filters/match.ts';
import { coded, range, testSilo } from '../core/support.ts';

const Events = defineStream('events');

/** For each query, the indexes of the items that a subscription with it gets. */
async function delivered(silo, queries, items) {
  const stream = silo.stream(Events, 'k');
  const heard = queries.map(() => []);
  const handles = await Promise.all(
    queries.map((query, n) => stream.subscribe((_, { token }) => heard[n].push(token), { filter: match(query) })),
  );
  const tokens = await stream.nextBatch(items);
  await silo.drain();
  await Promise.all(handles.map((handle) => handle.unsubscribe()));
  return heard.map((own) => own.map((token) => tokens.indexOf(token)));
}

const ITEMS = [
  { id: 'a', n: 1, tags: ['x', 'y'], at: new Date(1000), place: { site: 'north' }, parts: [{ n: 1, ok: false }] },
  { id: 'b', n: 2, tags: ['y'], at: new Date(2000), place: { site: 'south' }, parts: [{ n: 1 }, { n: 2, ok: false }] },
  { id: 'A', n: '2', tags: [], place: null, big: 5n },
  null,
];

test.for([
  [{}, [0, 1, 2, 3]],
  [{ id: 'a' }, [0]],
  [{ n: 2 }, [1]],
  [{ big: 5n }, [2]],
  [{ 'place.site': 'south' }, [1]],
  [{ place: { site: 'north' } }, [0]],
  [{ tags: 'y' }, [0, 1]],
  [{ 'tags.0': 'y' }, [1]],
  [{ 'parts.n': 2 }, [1]],
  [{ id: { $ne: 'a' } }, [1, 2, 3]],
  [{ id: { $in: ['a', 'b'] }, n: { $gt: 1 } }, [1]],
  [{ id: { $nin: ['a', 'b'] } }, [2, 3]],
  [{ n: { $gte: 1, $lt: 2 } }, [0]],
  [{ n: { $lte: 2 } }, [0, 1]],
  [{ at: { $gt: new Date(1500) } }, [1]],
  [{ at: new Date(1000) }, [0]],
  [{ at: { $exists: false } }, [2, 3]],
  [{ n: { $type: 'string' } }, [2]],
  [{ at: { $type: 'timestamp' } }, [0, 1]],
  [{ tags: { $all: ['y', 'x'] } }, [0]],
  [{ tags: { $size: 0 } }, [2]],
  [{ parts: { $elemMatch: { n: 1, ok: false } } }, [0]],
  [{ n: { $not: { $gt: 1 } } }, [0, 2, 3]],
  [{ $or: [{ id: 'a' }, { n: '2' }] }, [0, 2]],
  [{ $and: [{ tags: 'y' }, { n: { $mod: [2, 0] } }] }, [1]],
  [{ $nor: [{ id: 'a' }, { id: 'b' }] }, [2, 3]],
])('%o picks the items %j', async ([query, expected]) => {
  expect(await delivered(await testSilo(), [query], ITEMS)).toEqual([expected]);
});

const negated = (depth) => (depth === 0 ? { $eq: 1 } : { $not: negated(depth - 1) });

test.for([
  ['is not an object', 'id = 1', '"query" must be an object'],
  ['has code', { $where: 'true' }, 'runs no code'],
  ['has a pattern', { $or: [{ id: { $regex: 'a+' } }] }, '"query.$or[0].id.$regex" is not allowed'],
  ['hides an operator in a value', { id: { $in: [{ $where: 'true' }] } }, 'cannot stand inside a value'],
  ['hides one in a nested field', { place: { site: { $regex: 'a' } } }, 'Use a dotted path'],
  ['misspells an operator', { n: { $exist: true } }, 'Did you mean "$exists"?'],
  ['mixes operators and fields', { n: { $gt: 1, m: 2 } }, 'mixes operators and fields'],
  ['compares with undefined', { id: undefined }, '{ $exists: false }'],
  ['has a wrong operand', { id: { $in: 'a' } }, 'must be an array'],
  ['divides by zero', { n: { $mod: [0, 0] } }, 'a divisor and a remainder'],
  ['has an empty $or', { $or: [] }, 'a non-empty array'],
  ['walks into a prototype', { 'a.constructor.name': 'Object' }, 'is not the path of a field'],
  ['is too deep', negated(20), 'more than 16 deep'],
  ['lists too much', { n: { $in: range(10_001) } }, 'more than 10000 values'],
  ['is too long', { $or: range(200).map((n) => ({ n })) }, 'more than 256 terms'],
  ['is too heavy', { id: 'x'.repeat(300_000) }, '262144 bytes'],
  ['holds a RegExp', { id: /a+/ }, 'RegExp'],
  ['holds a function', { id: () => true }, 'function'],
])('a query that %s is refused at subscribe', async ([, query, message]) => {
  await expect(delivered(await testSilo(), [query], [])).rejects.toEqual(coded('INVALID_FILTER', message));
});

test('among 10,000 subscribers that each match their own device, an event is tested against one query', async () => {
  const asked = vi.spyOn(matchFilter, 'shouldDeliver');
  const forms = [
    (id) => ({ on: true, 'device.id': id }),
    (id) => ({ n: { $gt: 0 }, 'device.id': { $eq: id } }),
    (id) => ({ $and: [{ n: 1 }, { 'device.id': { $in: [id, `old ${id}`] } }] }),
  ];
  const queries = range(10_000).map((n) => forms[n % 3](`d${n}`));
  const items = range(30).map((n) => ({ on: true, n: 1, device: { id: `d${n}` } }));
  const heard = await delivered(await testSilo(), queries, items);
  expect(heard).toEqual(range(10_000).map((n) => (n < 30 ? [n] : [])));
  expect(asked).toHaveBeenCalledTimes(30);
  asked.mockRestore();
});

test('the index delivers exactly what testing every query against every item would', async () => {
  const scalar = fc.constantFrom(0, -0, 1, 2, Number.NaN, '', '1', 'a', true, false);
  const odd = fc.constantFrom(null, undefined, 1n, new Date(1), new Set([1]), new Uint8Array([1]), Buffer.from('a'));
  const { item } = fc.letrec((tie) => ({
    item: fc.record({ a: tie('value'), b: tie('value'), 0: tie('value') }, { requiredKeys: ['a'] }),
    value: fc.oneof({ maxDepth: 3 }, scalar, scalar, odd, fc.array(tie('value'), { maxLength: 2 }), tie('item')),
  }));
  const path = fc.constantFrom('a', 'b', 'a.a', 'a.b', 'a.0', 'a.0.a', 'a.a.0', 'a.length', 'a.size', '0');
  const operand = fc.oneof({ arbitrary: scalar, weight: 5 }, fc.constantFrom(null, new Date(1), [1], [], { a: 1 }));
  const condition = fc.oneof(
    operand,
    operand.map((value) => ({ $eq: value })),
    fc.array(operand, { maxLength: 3 }).map((values) => ({ $in: values })),
    fc.tuple(scalar, scalar).map(([one, other]) => ({ $in: [one], $ne: other })),
    scalar.map((value) => ({ $not: { $eq: value } })),
  );
  const simple = fc.dictionary(path, condition, { minKeys: 1, maxKeys: 2, noNullPrototype: true });
  const compound = fc.tuple(fc.constantFrom('$and', '$or', '$nor'), simple, simple);
  const query = fc.oneof(
    { arbitrary: simple, weight: 3 },
    compound.map(([operator, ...both]) => ({ [operator]: both })),
  );
  const silo = await testSilo([], { providers: { default: simpleStreams() } });
  const many = (arbitrary) => fc.array(arbitrary, { minLength: 1, maxLength: 40, size: 'max' });
  let indexedMatches = 0;

  await fc.assert(
    fc.asyncProperty(
      many(query),
      many(fc.oneof(item, item, fc.array(item, { maxLength: 2 }))),
      async (queries, items) => {
        const expected = queries.map((each) => {
          const compiled = matchFilter.compile(each);
          const fitting = range(items.length).filter((n) => matchFilter.shouldDeliver({}, items[n], compiled));
          if (matchFilter.equality(compiled) !== undefined) indexedMatches += fitting.length;
          return fitting;
        });
        expect(await delivered(silo, queries, items)).toEqual(expected);
      },
    ),
    { seed: 7, numRuns: 200 },
  );
  expect(indexedMatches).toBeGreaterThan(300);
});
