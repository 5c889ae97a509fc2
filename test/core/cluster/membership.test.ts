import fc from 'fast-check';
import { expect, test } from 'vitest';
import { recordKeys } from '../../../core/storage/record-keys.ts';
import { DUTIES, World } from './simulation.ts';

// A longer search: SIMULATION_RUNS=5000 SIMULATION_SEED=2 npx vitest run --testTimeout 0 membership
const search = {
  seed: Number(process.env.SIMULATION_SEED ?? 1),
  numRuns: Number(process.env.SIMULATION_RUNS ?? 40),
  endOnFailure: true,
};

const between = (min, max) => fc.noBias(fc.integer({ min, max }));
const offsetMs = between(-1e9, 1e9);
const saneSilo = fc.record({ rate: between(95, 105).map((percent) => percent / 100), offsetMs, rare: fc.boolean() });
const wildSilo = fc.record({ rate: fc.constantFrom(0, 0.1, 1, 1, 3, 10), offsetMs, rare: fc.boolean() });

const anyOf = (...values) => fc.noBias(fc.constantFrom(...values));
const weather = fc.record({
  failureRate: anyOf(0, 0, 0.03, 0.15),
  latencyMs: anyOf(5, 100, 300, 600),
  stallRate: anyOf(0, 0.01, 0.02),
});

function histories(silo, extraFaults = []) {
  const kinds = ['join', 'join', 'leave', 'crash', 'pause', 'pause', 'cut', 'weather', ...extraFaults];
  const fault = fc.record({
    kind: anyOf(...kinds),
    victim: between(0, 59),
    ms: fc.oneof(between(0, 6000), between(2500, 4000)),
    silo,
    weather,
    thenMs: fc.oneof(between(0, 100), between(0, 5000)),
  });
  return fc.record({
    seed: fc.integer(),
    partitions: fc.constantFrom(1, 3, 16),
    weather,
    silos: fc.array(silo, { minLength: 2, maxLength: 4 }),
    faults: fc.array(fc.noBias(fault), { minLength: 8, maxLength: 24, size: 'max' }),
  });
}

function inflict(world, { kind, victim, ms, silo, weather }) {
  const target = world.living[victim % world.living.length];
  if (kind === 'weather') Object.assign(world, weather);
  else if (kind === 'join' || target === undefined) world.living.length < 6 && world.start(silo);
  else if (kind === 'leave') void target.leave(ms / 10);
  else if (kind === 'crash') target.dead = true;
  else if (kind === 'pause') target.pausedUntil = world.time + ms;
  else if (kind === 'cut') target.cutOffUntil = world.time + ms;
  else target.offsetMs += victim % 2 === 0 ? ms : -ms;
}

async function play({ seed, partitions, weather, silos, faults }, check) {
  const world = Object.assign(new World(seed, partitions), weather);
  for (const silo of silos) world.start(silo);
  for (const fault of faults) {
    inflict(world, fault);
    await world.run(fault.thenMs, () => check(world));
  }
  return world;
}

/** Gives all that the silos hold between them. */
function assertApart(silos, what) {
  let all = 0n;
  for (const { holdings, id } of silos) {
    if ((all & holdings.bits) !== 0n) throw new Error(`Two ${what} hold one shard, and one is ${id}.`);
    all |= holdings.bits;
  }
  return all;
}

const leased = (world) => world.living.filter((silo) => silo.hasLease);

/** Whether every shard of every type that a living silo hosts is held, by a silo with a lease. */
function isWhole(world) {
  const rare = world.living.some(({ membership }) => membership.assignment.self?.types.length === DUTIES.length);
  const { length } = world.table.shards;
  return assertApart(leased(world), 'silos') === BigInt(`0b${'1'.repeat(length)}${(rare ? '1' : '0').repeat(length)}`);
}

test('whatever the clocks do, members never share a shard, and each holder has a higher fence than the last', async () => {
  let [handovers, evictions] = [0, 0];
  const property = fc.asyncProperty(histories(wildSilo, ['jump']), async (history) => {
    const seen = new Map();
    const last = new Map();
    const check = (world) => {
      const members = world.silos.filter((silo) => silo.isMember);
      assertApart(members, 'members');
      for (const silo of world.silos) {
        const { id, holdings } = silo;
        const { fence, bits } = holdings;
        if (last.get(silo) === holdings) continue;
        last.set(silo, holdings);
        for (const other of seen.values()) {
          if (other.id === id || (other.bits & bits) === 0n) continue;
          handovers++;
          // One that has been evicted may not know it yet. Its fence is then the lower, so the store refuses it.
          if (members.includes(silo) ? other.fence >= fence : other.fence === fence)
            throw new Error(`${id} holds under fence ${fence} what ${other.id} held under ${other.fence}.`);
        }
        seen.set(`${id} ${fence} ${bits}`, { id, fence, bits });
      }
    };
    evictions += (await play(history, check)).evictions;
  });
  await fc.assert(property, search);
  expect(Math.min(handovers, evictions)).toBeGreaterThan(search.numRuns / 4);
});

test('with clocks within 5% of true, leases never overlap, and once the faults stop every shard is held', async () => {
  let evictions = 0;
  const check = (world) => {
    assertApart(leased(world), 'silos with a lease');
    const ousted = leased(world).find((silo) => silo.membership.joined && !silo.isMember);
    if (ousted !== undefined) throw new Error(`${ousted.id} was evicted while it had a lease.`);
  };
  const property = fc.asyncProperty(histories(saneSilo), async (history) => {
    const world = await play(history, check);
    Object.assign(world, { failureRate: 0, latencyMs: 5, stallRate: 0 }).start();
    await world.run(14_000, () => check(world));

    expect(world.table.members.map(({ id }) => id).sort()).toEqual(world.living.map(({ id }) => id).sort());
    expect(isWhole(world)).toBe(true);
    evictions += world.evictions;
  });
  await fc.assert(property, search);
  expect(evictions).toBeGreaterThan(search.numRuns / 4);
});

const steady = async (seed, silos, ms) => {
  const world = new World(seed, 16);
  for (const silo of silos) world.start(silo);
  await world.run(1500 + ms);
  return world;
};
const trio = fc.array(saneSilo, { minLength: 3, maxLength: 3 });
const steadily = (test) =>
  fc.assert(
    fc.asyncProperty(fc.integer(), trio, between(0, 400), async (...start) => test(await steady(...start))),
    { ...search, numRuns: Math.ceil(search.numRuns / 4) },
  );

test('the shards of a silo that dies are held again within five simulated seconds', () =>
  steadily(async (world) => {
    world.silos[0].dead = true;
    expect(isWhole(world)).toBe(false);
    await world.run(5000);
    expect(isWhole(world)).toBe(true);
  }));

test('a silo that stalls for a second and a half keeps its place and its lease', () =>
  steadily(async (world) => {
    const { version } = world.table;
    world.silos[0].pausedUntil = world.time + 1500;
    const counts = new Set();
    await world.run(6000, () => counts.add(leased(world).length));
    expect([world.table.version, ...counts]).toEqual([version, 3]);
  }));

test('a heartbeat that comes after its silo was condemned renews no lease, and the silo joins afresh', async () => {
  const world = await steady(1, [{}], 0);
  const [silo] = world.silos;
  const [id, key] = [silo.id, recordKeys.silo(silo.id)];
  const { version, value } = world.read(key);
  world.swap(key, version, { ...value, condemned: true });
  await world.run(2000);
  expect([world.evictions, silo.id === id, isWhole(world)]).toEqual([1, false, true]);
});

test('an outage of the store stops every silo, and evicts none', () =>
  steadily(async (world) => {
    const { version } = world.table;
    for (const silo of world.silos) silo.cutOffUntil = world.time + 8000 + world.random() * 1000;
    await world.run(8000);
    expect(leased(world)).toEqual([]);
    await world.run(6000);
    expect([world.table.version, isWhole(world)]).toEqual([version, true]);
  }));
