// Pure checks of what a load saw. Each gives a list of violations, in words.

/** A grain must have counted the numbers from 0 up to `acknowledged`, each once and in order. */
export function checkSequence(name, { count = 0, slips = [] } = {}, acknowledged) {
  const violations = slips.map(([expected, got]) => `${name} got ${got} where ${expected} was next`);
  if (count !== acknowledged) violations.push(`${name} counted ${count} of ${acknowledged} acknowledged events`);
  return violations;
}

/** The codes with which a call is known not to have run. */
const NOT_RUN = ['SILO_UNAVAILABLE', 'OVERLOADED'];

/**
 * One register's calls must form one history, which is its `journal`. A call has `known`, the length that replies had
 * shown before it began, and a `result` or an error's `code`. One with no `id` only read the length.
 */
export function checkHistory(name, { calls, journal, length }) {
  const violations = [];
  const positions = new Map();
  const misplaced = journal.findIndex(({ position }, index) => position !== index);
  if (misplaced >= 0) violations.push(`entry ${misplaced} of its journal has position ${journal[misplaced].position}`);
  if (length !== journal.length) violations.push(`its state has ${length} calls, and its journal ${journal.length}`);
  for (const { position, call } of journal) {
    if (positions.has(call)) violations.push(`call ${call} ran twice`);
    positions.set(call, position);
  }

  const told = new Map();
  for (const { id, known, result, code } of calls) {
    if (code !== undefined) {
      if (NOT_RUN.includes(code) && positions.has(id)) violations.push(`call ${id} ran, but failed with ${code}`);
      continue;
    }
    if (result < known) violations.push(`a call saw ${result} calls after ${known} had been acknowledged`);
    if (id === undefined) {
      if (result > length) violations.push(`a read saw ${result} calls, of which ${length} were kept`);
      continue;
    }
    if (told.has(result)) violations.push(`calls ${told.get(result)} and ${id} were both given position ${result}`);
    if (positions.get(id) !== result) violations.push(`call ${id} was given position ${result}, and is not there`);
    told.set(result, id);
  }
  return violations.map((violation) => `${name}: ${violation}`);
}
