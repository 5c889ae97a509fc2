// The rules that the parts share. Each takes a list of numbers, and reports what is wrong with it to the run.

const repeated = (list) => list.filter((n, index) => list.indexOf(n) !== index);

export function expectNone(run, complaint, list) {
  if (list.length > 0) run.fail(`${complaint}: ${list.slice(0, 12).join(', ')} (${list.length} in all)`);
}

/** `got` has each of `must` once, and nothing but those and some of `may`. */
export function expectOnce(run, who, got, must, may = must) {
  const missing = must.filter((n) => !got.includes(n));
  const strange = got.filter((n) => !may.includes(n));
  expectNone(run, `${who} lost`, missing);
  expectNone(run, `${who} doubled`, repeated(got));
  expectNone(run, `${who} should not have`, strange);
}

/** Within each lane the ranks rise. `placeOf(n)` gives `{ lane, rank }`, or nothing for one that may come late. */
export function expectInOrder(run, who, got, placeOf) {
  const latest = new Map();
  const late = got.filter((n) => {
    const { lane, rank } = placeOf(n) ?? {};
    if (rank === undefined) return false;
    if (rank < latest.get(lane)) return true;
    latest.set(lane, rank);
    return false;
  });
  expectNone(run, `${who} got out of order`, late);
}

export const numbersOf = (list) => list.map(({ n }) => n);
export const numbersVia = (entries, via) => numbersOf(entries.filter((entry) => entry.via === via));
