import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { LogClock } from '../../providers/mongodb/log-clock.ts';
import { recordingLogger } from '../support/scratch.ts';

const DAY_MS = 86_400_000;
const YEAR_MS = 365 * DAY_MS;
const START = Date.UTC(2030, 0, 1);

beforeEach(() => void vi.useFakeTimers({ now: START, toFake: ['Date', 'performance'] }));
afterEach(() => void vi.useRealTimers());

/** A log's clock with a day's retention. `skew` sets how wrong the two wall clocks are, and lets it hear the server's. */
function clocks(atStart = {}) {
  const clock = new LogClock(DAY_MS, recordingLogger());
  const began = performance.now();
  const truth = () => START + performance.now() - began;
  let latest = START;
  function skew({ silo = 0, server = 0 } = {}) {
    vi.setSystemTime(truth() + silo);
    latest = Math.max(latest, truth() + server);
    clock.hear({ now: truth() + server, latest });
  }
  skew(atStart);
  return { clock, skew, truth };
}

test.each([{ silo: YEAR_MS }, { silo: -YEAR_MS }, { server: YEAR_MS }, { server: -YEAR_MS }])(
  'one clock that jumps is outvoted: %o',
  (wrong) => {
    const { clock, skew } = clocks();
    skew(wrong);
    expect([clock.now(), clock.isAhead(START), clock.cutoff() <= START - DAY_MS]).toEqual([START, false, true]);
    skew();
    expect(clock.cutoff()).toBe(START - DAY_MS);
  },
);

test('when both leap ahead nothing ages, and their stamps are known for wrong once they are back', () => {
  const { clock, skew } = clocks();
  skew({ silo: YEAR_MS, server: YEAR_MS });
  const stamp = clock.now();
  expect(clock.cutoff()).toBe(START - DAY_MS);
  skew();
  expect([clock.now(), clock.isAhead(stamp), clock.cutoff()]).toEqual([START, true, START - DAY_MS]);
});

test('when both fall behind no stamp is taken for wrong, and theirs are kept for a whole retention', () => {
  const { clock, skew, truth } = clocks({ silo: -YEAR_MS, server: -YEAR_MS });
  const stamp = clock.now();
  expect(clock.isAhead(START)).toBe(false);
  skew();
  vi.advanceTimersByTime(DAY_MS - 1);
  expect(clock.cutoff()).toBeLessThan(stamp);
  vi.advanceTimersByTime(1);
  expect(clock.cutoff()).toBe(truth() - DAY_MS);
});
