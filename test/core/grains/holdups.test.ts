import { memoryStore, withCallOptions } from 'millrace';
import { expect, onTestFinished, test } from 'vitest';
import { RemoteHoldup } from '../../../core/calls/remote-holdup.ts';
import { inquiry } from '../../../core/grains/holdups.ts';
import { faultyStore, gate, heldBy, touchesGrain } from '../../support/faulty-store.ts';
import { callFrom } from '../calls/places.ts';
import { coded, errorOf, range } from '../support.ts';
import { bump, Notes, never, read, scripted, scriptedType } from './scripted.ts';

const timeoutMs = 200;

/** A silo on which `operation` waits until the test is over, from the moment `stall` is called. */
async function stalling(operation, when = undefined) {
  const [faults, over] = [faultyStore(memoryStore()), gate()];
  const made = await scripted({ store: faults.connect() });
  onTestFinished(over.open);
  return { ...made, over, stall: () => faults.inject(operation, heldBy(over), { when }) };
}

const causeOf = async (call) => {
  const error = await errorOf(() => call);
  expect(error).toEqual(coded('TIMEOUT'));
  return error.cause?.code;
};

const fill = (grain) => grain.stream(Notes, 'k').nextBatch(range(6).map(() => 'x'.repeat(200_000)));

test.each(['read', 'write'])(
  "a stalled %s of the store is the cause of its own callers' timeouts only",
  async (operation) => {
    const { run, stall } = await stalling(operation, touchesGrain('scripted'));
    await Promise.all([...'abcde'].map((key) => run(key, read)));
    stall();
    const chain = (a) => run('b', (b) => run('cold', bump, { from: b }), { from: a });
    const unawaited = (e) => void run('cold', bump, { from: e }).catch(() => {}) ?? never();
    const causes = [run('a', chain, { timeoutMs }), run('c', never, { timeoutMs }), run('e', unawaited, { timeoutMs })];
    expect(await Promise.all(causes.map(causeOf))).toEqual(['STORE_UNAVAILABLE', undefined, undefined]);
  },
);

test('a stalled commit() is the cause of its timeout, and of those that wait behind it', async () => {
  const { run, stall } = await stalling('write', touchesGrain('scripted'));
  stall();
  const calls = [run('a', (a) => bump(a) ?? a.commit(), { timeoutMs: 300 }), run('a', read, { timeoutMs })];
  expect(await Promise.all(calls.map(causeOf))).toEqual(['STORE_UNAVAILABLE', 'STORE_UNAVAILABLE']);
});

test('a full outbox is the cause of the timeout of a turn that calls its grain', async () => {
  const { run, stall } = await stalling('append');
  stall();
  await run('full', fill);
  expect(await causeOf(run('a', (a) => run('full', read, { from: a }), { timeoutMs }))).toBe('LOG_UNAVAILABLE');
});

test('commit() waits while the outbox is full, and goes on once there is room', async () => {
  const { run, stall, over } = await stalling('append');
  stall();
  const script = (grain) => fill(grain).then(() => grain.commit());
  let done = false;
  const patient = run('a', script).finally(() => {
    done = true;
  });
  expect([await causeOf(run('b', script, { timeoutMs: 300 })), done]).toEqual(['LOG_UNAVAILABLE', false]);
  over.open();
  await patient;
});

test('a turn that goes on calling a healthy store has only itself to blame', async () => {
  const { run } = await scripted();
  const loop = async (a) => {
    for (;;) await run('b', bump, { from: a });
  };
  expect(await causeOf(run('a', loop, { timeoutMs: 400 }))).toBeUndefined();
});

test('a turn learns what its call is waiting for on another silo', async () => {
  const [scripts, faults, over] = [[bump, never], faultyStore(memoryStore()), gate()];
  const far = scriptedType('far', scripts, { store: 'cold', callTimeoutMs: 1500 });
  const { caller } = await callFrom('another silo', [far], {
    near: [scriptedType('near', scripts)],
    stores: { cold: faults.connect() },
  });
  onTestFinished(over.open);
  faults.inject('write', heldBy(over), { when: touchesGrain('far') });
  const call = (index) => {
    const script = scripts.push((near) => near.grain('far', index).run(index)) - 1;
    return causeOf(withCallOptions(caller.grain('near', index), { timeoutMs: 1000 }).run(script));
  };
  expect(await Promise.all([call(0), call(1)])).toEqual(['STORE_UNAVAILABLE', undefined]);
});

test('a silo that leaves the question unanswered is the holdup', () => {
  const remote = new RemoteHoldup({ type: 'far', key: 'k' }, never);
  const codes = [0, 99, 100].map((now) => remote.holdup(inquiry(now, 100))?.code);
  expect(codes).toEqual([undefined, undefined, 'SILO_UNAVAILABLE']);
});
