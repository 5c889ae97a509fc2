import fc from 'fast-check';

export const KEYS = ['a', 'b', 'c'];
export const SINKS = ['even', 'odd'];
export const ATTEMPTS = 4;

const often = (weight, arbitrary) => ({ weight, arbitrary });
const rarely = (value, otherwise, odds) => fc.oneof(often(odds, fc.constant(otherwise)), often(1, value));
const step = (kind, fields = {}) => fc.record({ kind: fc.constant(kind), ...fields }, { noNullPrototype: true });
const key = fc.constantFrom(...KEYS);

/** How the handlers treat one event. A slow one outlasts a reader's patience, and so makes a laggard. */
const temper = fc.record(
  {
    throws: rarely(fc.integer({ min: 1, max: ATTEMPTS - 2 }), 0, 5),
    sinkThrows: rarely(fc.constant(1), 0, 8),
    poison: rarely(fc.constant(true), false, 12),
    pauseMs: rarely(fc.constantFrom(1, 1, 5, 160), 0, 8),
  },
  { noNullPrototype: true },
);

const anyStep = fc.oneof(
  often(10, step('publish', { key, withId: fc.boolean(), items: fc.array(temper, { minLength: 1, maxLength: 6 }) })),
  often(2, step('republish', { pick: fc.nat() })),
  often(3, step('call', { key, throws: rarely(fc.constant(true), false, 3) })),
  often(2, step('read', { key })),
  often(2, step('watch', { watcher: fc.constantFrom('x', 'y'), key, from: fc.constantFrom('earliest', 'latest') })),
  often(2, step('replay')),
  often(
    6,
    step('fault', {
      operation: fc.constantFrom('write', 'write', 'write', 'append', 'append', 'read', 'log.read', 'bounds', 'due'),
      fault: fc.constantFrom('before', 'after', 'after', 'partly', 'late', 'delay'),
      skip: fc.nat(3),
      times: fc.integer({ min: 1, max: 2 }),
    }),
  ),
  often(6, step('ticks', { count: fc.integer({ min: 1, max: 12 }) })),
  often(2, step('pause', { ms: fc.constantFrom(2, 10, 60, 270) })),
  often(1, step('drain')),
  often(1, step('restart', { timeoutMs: fc.constantFrom(0, 30_000, 30_000) })),
  often(2, step('crash')),
);

export const scenario = fc.record(
  {
    partitions: fc.integer({ min: 1, max: 2 }),
    bufferSize: fc.constantFrom(1, 2, 5, 64),
    maxActivations: fc.constantFrom(1, 2, 3, 100),
    idleMs: fc.constantFrom(8, 60_000),
    steps: fc.array(anyStep, { minLength: 1, maxLength: 60, size: 'max' }),
  },
  { noNullPrototype: true },
);
