import fc from 'fast-check';

export const KEYS = ['eu/a', 'eu/b', 'us/c', 'us/d'];

export const record = (fields) => fc.record(fields, { noNullPrototype: true });
export const among = (...values) => fc.constantFrom(...values);
export const oneIn = (odds) => fc.nat(odds - 1).map((number) => number === 0);
export const anyKey = among(...KEYS);

/** Stands for whichever silo has that place among those running when the step is played. */
export const anySilo = fc.nat(5);

/** How handlers treat one event or tick: see features/tempers.ts. Most have no temper. */
export const anyTemper = (tempers) =>
  tempers.length === 0
    ? fc.constant('plain')
    : fc.oneof({ weight: 4, arbitrary: fc.constant('plain') }, { weight: 1, arbitrary: among(...tempers) });
