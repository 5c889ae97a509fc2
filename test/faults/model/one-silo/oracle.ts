import { expect } from 'vitest';
import { sinkOf } from './grains.ts';
import { KEYS, SINKS } from './scenario.ts';

const numbersOf = (publishes) => publishes.flatMap(({ numbers }) => numbers);
const among = (list, wanted) => list.filter((n) => wanted.includes(n));
const sorted = (list) => list.toSorted((a, b) => a - b);

/** Checks a run's outcome against what was asked and answered. It allows either outcome only where no answer came. */
export function checkOutcome(run, { inputs, sources, sinks, relayed, watchers, letters }) {
  for (const key of KEYS) {
    const [input, source] = [inputs[key], sources[key]];
    const publishes = run.publishes.filter((publish) => publish.key === key);
    const acknowledged = publishes.filter(({ answeredAt }) => answeredAt !== undefined);
    const mustHave = numbersOf(acknowledged);
    const atFirstTry = numbersOf(acknowledged.filter(({ tries }) => tries === 1));
    expect(sorted(input), 'only what was published, once').toEqual(among(numbersOf(publishes), input));
    expect(among(mustHave, input), 'all that was acknowledged').toEqual(mustHave);
    expect(among(input, atFirstTry), 'in the order of publishing').toEqual(atFirstTry);

    const calls = run.calls.filter((call) => call.key === key && !call.throws);
    const tookEffect = calls.filter(({ n, done }) => done || source.includes(n)).map(({ n }) => n);
    const healthy = input.filter((n) => !run.tempers.get(n).poison);
    expect(sorted(source), 'each event and call counts once').toEqual(sorted([...input, ...tookEffect]));
    expect(among(source, healthy), 'in the order of the stream').toEqual(healthy);
    for (const n of input.filter((each) => !healthy.includes(each)))
      expect(run.tempers.get(n).cured, 'a poison event was a dead letter').toBe(true);
    for (const { seen } of run.reads.filter((read) => read.key === key))
      expect(source.slice(0, seen.length), 'no reply showed a lost change').toEqual(seen);

    for (const sink of SINKS) {
      const received = sinks[sink].filter((item) => item.source === key).map(({ n }) => n);
      expect(received, 'publishes commit with the state').toEqual(source.filter((n) => sinkOf(n) === sink));
    }

    for (const [watcher, seen] of Object.entries(watchers)) {
      const watch = run.watches.get(`${watcher} ${key}`);
      const got = among(seen, numbersOf(publishes));
      if (watch?.from !== 'latest') {
        expect(got, 'a watcher gets all or nothing').toEqual(watch === undefined ? [] : input);
        continue;
      }
      const before = numbersOf(acknowledged.filter(({ answeredAt }) => answeredAt < watch.askedAt));
      const after = numbersOf(acknowledged.filter(({ askedAt }) => askedAt > watch.answeredAt));
      expect(got, 'a late watcher has no gap').toEqual(input.slice(input.length - got.length));
      expect(among(before, got), 'nothing from before subscribe').toEqual([]);
      expect(among(after, got), 'everything from after subscribe').toEqual(after);
    }
  }
  expect(relayed, 'a rewind agrees with the live feed').toEqual(sinks);
  expect(letters).toEqual([]);
}
