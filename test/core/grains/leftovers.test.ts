import { EventEmitter } from 'node:events';
import { setImmediate } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { trackingPeriod } from '../../../core/grains/turn-identity.ts';
import { coded, errorOf, gate, testSilo } from '../support.ts';
import { bump, fail, Notes, never, OVERLAPPING, Pings, read, scripted, scriptedType } from './scripted.ts';

/** A branch that waits, and then makes its change. `wake` lets it go, and gives its error. */
function branch(change) {
  const [started, woken, ended] = [gate(), gate(), gate()];
  return {
    started: started.opened,
    async start(grain) {
      started.open();
      await woken.opened;
      try {
        await change(grain);
        ended.open('it was accepted');
      } catch (error) {
        ended.open(error);
      }
    },
    wake: () => woken.open() ?? ended.opened,
  };
}

describe.each(['the first throw in the process', 'a later throw'])('after %s', (when) => {
  async function setUp(...options) {
    const made = await scripted(...options);
    expect(trackingPeriod()).toBe(0);
    if (when === 'a later throw') await errorOf(() => made.run('other', fail));
    return made;
  }

  test.each([
    ['change a state', bump],
    ['publish', (grain) => grain.stream(Notes, 'k').next(1)],
    ['publish to a simple stream', (grain) => grain.stream(Pings, 'k').next(1)],
    ['subscribe', (grain) => grain.stream(Notes, 'k').subscribe()],
    ['set a reminder', (grain) => grain.runtime.setReminder('r', { delayMs: 60_000 })],
    ['set a timer', (grain) => grain.runtime.setTimer(() => {}, { delayMs: 60_000 })],
    ['commit', (grain) => grain.commit()],
    ['call a grain', (grain) => grain.grain('scripted', 'b').run(0)],
  ])('a sibling in a Promise.all cannot %s during a later turn', async (_, change) => {
    const { run } = await setUp();
    const sibling = branch(change);
    await expect(run('a', (grain) => Promise.all([sibling.start(grain), fail()]))).rejects.toThrow('failed');
    expect(await run('a', sibling.wake)).toEqual(coded('OUTSIDE_TURN'));
  });

  test.each(['handler', 'timer', 'reminder', 'synchronous method'])(
    'what a %s left running is refused',
    async (kind) => {
      const { run, send, name } = await setUp({ retry: { attempts: 1, delayMs: 30_000 } });
      const left = branch(bump);
      const script = (grain) => {
        void left.start(grain);
        if (kind === 'synchronous method') throw new Error('failed');
        return fail();
      };
      if (kind === 'handler') await send('a', script);
      else if (kind === 'timer') await run('a', (a) => void a.runtime.setTimer(() => script(a), { delayMs: 0 }));
      else if (kind === 'reminder') await run('a', (a) => a.runtime.setReminder(`${name(script)}`, { delayMs: 0 }));
      else await errorOf(() => run('a', script));
      await left.started;
      expect(await run('a', left.wake)).toEqual(coded('OUTSIDE_TURN'));
      expect(await run('a', read)).toBe(0);
    },
  );

  test('the activation keeps its fields, and a listener or a shared promise still joins a turn', async () => {
    const { run } = await setUp();
    const [emitter, loaded, listening] = [new EventEmitter(), gate(), gate()];
    await run('a', (grain) => {
      grain.shared = loaded.opened.then(() => bump(grain));
    });
    await errorOf(() => run('a', fail));
    await run('a', async (grain) => {
      loaded.open();
      await grain.shared;
    });
    const call = run(
      'a',
      (grain) => new Promise((resolve) => listening.open(emitter.on('x', () => resolve(bump(grain))))),
    );
    await listening.opened;
    emitter.emit('x');
    await call;
    expect(await run('a', read)).toBe(2);
  });

  test('a promise that the failed turn shared joins the turn that awaits it, with a warning', async () => {
    const { run, logger } = await setUp();
    const loaded = gate();
    const load = (grain) => (grain.loading ??= loaded.opened.then(() => bump(grain)));
    await errorOf(() => run('a', (grain) => void load(grain) ?? fail()));
    await run('a', (grain) => loaded.open() ?? load(grain));
    expect(await run('a', read)).toBe(1);
    expect(logger.lines).toMatchObject([{ message: expect.stringContaining('may stem from a turn that threw') }]);
  });

  test('code that an earlier, sound turn left running may still call', async () => {
    const { run } = await setUp();
    const background = branch((grain) => run('b', bump, { from: grain }));
    await run('a', (grain) => void background.start(grain));
    await errorOf(() => run('a', fail));
    expect([await background.wake(), await run('b', read)]).toEqual(['it was accepted', 1]);
  });
});

test('code of a turn that timed out cannot call, and the last hook can', async () => {
  const released = gate();
  const { run } = await scripted(
    {},
    {},
    {
      async deactivate(grain, reason) {
        await undefined;
        if (reason === 'discarded') released.open(run('b', bump, { from: grain }));
      },
    },
  );
  const late = branch((grain) => run('b', bump, { from: grain }));
  await expect(run('a', late.start, { timeoutMs: 20 })).rejects.toEqual(coded('TIMEOUT'));
  await released.opened;
  expect([await late.wake(), await run('b', read)]).toEqual([coded('OUTSIDE_TURN'), 1]);
});

test('code of an onActivate that threw cannot call', async () => {
  const sibling = branch((grain) => run('b', bump, { from: grain }));
  const activate = (grain) => (grain.key === 'a' ? Promise.all([sibling.start(grain), fail()]) : undefined);
  const { run } = await scripted({}, {}, { activate });
  await expect(run('a', read)).rejects.toThrow('failed');
  expect([await sibling.wake(), await run('b', read)]).toEqual([coded('OUTSIDE_TURN'), 0]);
});

test('turns are tracked only until the activation that threw has ended', async () => {
  const { run } = await scripted();
  await errorOf(() => run('a', fail));
  expect(trackingPeriod()).toBeGreaterThan(0);
  await run('a', (grain) => grain.runtime.deactivateOnIdle());
  await expect.poll(trackingPeriod).toBe(0);
});

test('a read-only call that timed out beside a writer cannot call', async () => {
  const { run } = await scripted({}, OVERLAPPING);
  const [late, done] = [branch((grain) => run('b', never, { from: grain })), gate()];
  const writer = run('a', () => done.opened);
  await expect(run('a', late.start, { method: 'peek', timeoutMs: 20 })).rejects.toEqual(coded('TIMEOUT'));
  expect(await late.wake()).toEqual(coded('OUTSIDE_TURN'));
  done.open();
  await writer;
});

test("a turn that began under a reentrant caller's identity is not taken for that caller", async () => {
  const scripts = [];
  const silo = await testSilo([scriptedType('scripted', scripts), scriptedType('front', scripts, { reentrant: true })]);
  const sibling = branch(bump);
  const failing = scripts.push((grain) => Promise.all([sibling.start(grain), fail()])) - 1;
  const waking = scripts.push(sibling.wake) - 1;
  const pay = scripts.push(async (grain) => {
    await setImmediate();
    const account = grain.grain('scripted', 'a');
    return account.run(failing).catch(() => account.run(waking));
  });

  expect(await silo.grain('front', 'f').run(pay - 1)).toEqual(coded('OUTSIDE_TURN'));
});

test("a method that throws at once does not stop an earlier turn's calls in the background", async () => {
  const { run, name } = await scripted();
  const notify = branch((grain) => grain.grain('scripted', 'b').run(name(bump)));
  await run('a', (grain) => void Promise.all([notify.start(grain)]));
  await expect(run('a', () => JSON.parse('{'))).rejects.toThrow('JSON');

  expect(await notify.wake()).toBe('it was accepted');
});
