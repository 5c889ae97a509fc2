import { defineStream, Grain, withCallOptions } from 'millrace';
import { expect, test } from 'vitest';
import { callFrom, coded, gate, PLACES } from './places.ts';

const Jobs = defineStream('jobs');
const SILOS = PLACES.slice(0, 2);

async function setUp(place, options = {}) {
  const held = gate();
  const outcomes = [];
  class Hop extends Grain {
    async through([next, ...rest]) {
      return next === undefined ? 'arrived' : await this.grain(next, 'k').through(rest);
    }
    async sendOff([next, ...rest], oneWay) {
      const sent = withCallOptions(this.grain(next, 'k'), { oneWay }).arrive(rest);
      if (oneWay) await sent;
      else sent.catch((error) => outcomes.push(error.code));
      await held.opened;
    }
    async arrive(path) {
      outcomes.push(await this.through(path));
    }
    onActivate() {
      this.observe(Jobs, (path) => this.arrive(path).catch((error) => outcomes.push(error.code)));
    }
  }
  class Near extends Hop {
    static type = 'near';
    static implicit = [Jobs];
    static options = options;
  }
  class Far extends Hop {
    static type = 'far';
  }
  const { caller } = await callFrom(place, [Far], { near: [Near], callTimeoutMs: Number.POSITIVE_INFINITY });
  return { caller, held, outcomes, near: caller.grain(Near, 'k') };
}

test.each(SILOS)('a cycle through %s fails with its path, with no timeout to end it', async (place) => {
  const { near } = await setUp(place);
  await expect(near.through(['far', 'near'])).rejects.toEqual(coded('CALL_CYCLE', 'near "k" → far "k" → near "k"'));
  await expect(near.through(['near'])).rejects.toEqual(coded('CALL_CYCLE', 'near "k" → near "k"'));
  expect(await near.through(['far'])).toBe('arrived');
});

test.each(SILOS)('a reentrant grain can be called back through %s, except by its own handler', async (place) => {
  const { caller, near, outcomes } = await setUp(place, { reentrant: true });
  expect(await near.through(['far', 'near', 'near'])).toBe('arrived');
  await caller.stream(Jobs, 'k').next(['far', 'near']);
  await expect.poll(() => outcomes).toEqual(['CALL_CYCLE']);
});

test('a call back to a reentrant grain passes a turn that waits for its caller to end', async () => {
  const [began, held] = [gate(), gate()];
  class Loop extends Grain {
    static type = 'loop';
    static options = { reentrant: true };
    async outer() {
      this.runtime.deactivateOnIdle();
      began.open();
      await held.opened;
      return await this.grain(Loop, this.key).inner();
    }
    inner() {
      return 'arrived';
    }
  }
  const { caller } = await callFrom(PLACES[0], [Loop], { callTimeoutMs: Number.POSITIVE_INFINITY });
  const call = caller.grain(Loop, 'k').outer();
  await began.opened;
  held.open();
  expect(await call).toBe('arrived');
});

test.each(
  SILOS.flatMap((place) => [
    [place, ['near'], false],
    [place, ['far', 'near'], false],
    [place, ['far', 'near'], true],
  ]),
)('a call that is not waited for is no cycle (%s, %j, one-way: %s)', async (place, path, oneWay) => {
  const { caller, near, held, outcomes } = await setUp(place);
  const sending = near.sendOff(path, oneWay);
  // The check that times this one out has looked at the call that came back, too.
  await expect(withCallOptions(caller.grain('near', 'k'), { timeoutMs: 200 }).through([])).rejects.toEqual(
    coded('TIMEOUT'),
  );
  expect(outcomes).toEqual([]);
  held.open();
  await sending;
  await expect.poll(() => outcomes).toEqual(['arrived']);
});
