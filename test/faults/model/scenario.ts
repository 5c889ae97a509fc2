import fc from 'fast-check';
import { among, oneIn, record } from './draw.ts';
import { BASICS, CHANGES, FEATURES, PARTS } from './parts.ts';

/** What the parts of a scenario bring, for one another's steps to name. */
export function castOf(names) {
  const all = (field) => names.flatMap((name) => PARTS[name][field] ?? []);
  return Object.fromEntries(['types', 'inputs', 'servers', 'tempers', 'excuses'].map((field) => [field, all(field)]));
}

function anyOf(names, table, cast, common) {
  const choices = names.flatMap((part) =>
    Object.entries(PARTS[part][table]?.(cast) ?? {}).map(([kind, { weight = 1, ...fields }]) => ({
      weight,
      arbitrary: record({ do: fc.constant(`${part}.${kind}`), ...fields, ...common }),
    })),
  );
  return fc.oneof(...choices);
}

function withParts({ features, changes, lone }) {
  const parts = [...Object.keys(BASICS), ...features, ...changes];
  const cast = castOf(parts);
  const step = anyOf(parts, 'steps', cast, { thenMs: among(0, 0, 0, 0, 1, 5, 20, 150) });
  const steps = fc.array(step, { minLength: 2, maxLength: 10, size: 'max' });
  const round = record({ before: steps, change: anyOf(parts, 'changes', cast, {}), during: steps, drain: oneIn(3) });
  const traits = record(Object.assign({}, ...parts.map((part) => PARTS[part].traits)));
  return record({
    parts: fc.constant(parts),
    lone: fc.constant(lone),
    silos: lone ? fc.constant(1) : among(2, 2, 3),
    partitions: among(1, 2, 4),
    latencyMs: among(0, 0, 2),
    options: record({ bufferSize: among(2, 8, 256), maxActivations: among(6, 1000, 1000), idleMs: among(40, 60_000) }),
    traits: record(Object.fromEntries(cast.types.map((type) => [type, traits]))),
    rounds: fc.array(round, { minLength: 3, maxLength: 6 }),
  });
}

// A fault often needs one change twice, or one feature's steps close together, so most scenarios leave parts out.
const [features, changes] = [Object.keys(FEATURES), Object.keys(CHANGES)];
const anyScenario = record({
  features: fc.oneof(fc.constant(features), fc.subarray(features), fc.subarray(features, { minLength: 5 })),
  changes: fc.oneof(
    { weight: 1, arbitrary: fc.constant(changes) },
    { weight: 3, arbitrary: fc.subarray(changes, { minLength: 1, maxLength: 4 }) },
  ),
  lone: oneIn(4),
}).chain(withParts);

/** The seed's scenario. To narrow a failure down, `without` takes parts out of it and leaves the rest as it was. */
export function scenarioOf(seed, without = []) {
  const [scenario] = fc.sample(fc.noBias(anyScenario), { seed, numRuns: 1 });
  const parts = scenario.parts.filter((part) => !without.includes(part));
  const { types, inputs } = castOf(parts);
  const stays = (step) =>
    parts.includes(step.do.split('.')[0]) &&
    (step.type === undefined || types.includes(step.type)) &&
    (step.namespace === undefined || inputs.some(({ namespace }) => namespace === step.namespace));
  const rounds = scenario.rounds.map(({ before, change, during, drain }) => ({
    before: before.filter(stays),
    change: stays(change) ? change : undefined,
    during: during.filter(stays),
    drain,
  }));
  return { seed, ...scenario, parts, rounds };
}

export function describeScenario({ rounds, traits, ...settings }) {
  const line = (indent, { do: name, ...fields }) => `${indent}${name} ${JSON.stringify(fields)}`;
  return [
    JSON.stringify(settings),
    ...Object.entries(traits).map(([type, own]) => `type ${type} ${JSON.stringify(own)}`),
    ...rounds.flatMap(({ before, change, during, drain }, index) => [
      `round ${index}`,
      ...before.map((step) => line('    ', step)),
      ...(change === undefined ? [] : [line('  > ', change)]),
      ...during.map((step) => line('    ', step)),
      ...(drain ? ['    drain'] : []),
    ]),
  ].join('\n');
}
