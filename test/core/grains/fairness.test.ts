import { setImmediate as yieldNow } from 'node:timers/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import { MillraceError } from '../../../core/errors.ts';
import { Ledger } from '../../../core/grains/ledger.ts';
import { isPlatformTrouble } from '../../../core/grains/platform-trouble.ts';
import { coded, errorOf, gate, range } from '../support.ts';
import { bump, Jobs, Notes, never, OVERLAPPING, read, scripted } from './scripted.ts';

const ONCE = { retry: { attempts: 1 } };

test('a read-only call that times out leaves the handler beside it running', async () => {
  const { silo, run, send } = await scripted(ONCE, OVERLAPPING);
  const [started, done] = [gate(), gate()];
  await send('a', async (grain) => {
    await (started.open() ?? done.opened);
    bump(grain);
  });
  await started.opened;
  await expect(run('a', never, { method: 'peek', timeoutMs: 1 })).rejects.toEqual(coded('TIMEOUT'));
  done.open();
  await silo.drain();
  expect([await run('a', read), await silo.deadLetters.list()]).toEqual([1, []]);
});

test("a call that falls with another writer's timeout is not to blame for it", async () => {
  const { run } = await scripted({}, { reentrant: true });
  const errors = await Promise.all([undefined, 1].map((timeoutMs) => errorOf(() => run('a', never, { timeoutMs }))));
  expect(errors).toEqual([coded('TIMEOUT'), coded('TIMEOUT')]);
  expect(errors.map(isPlatformTrouble)).toEqual([true, false]);
});

test('when the ledger refuses the changes of overlapping turns, all of them fail and the grain goes on', async () => {
  const { run } = await scripted({}, { reentrant: true });
  const [changed, done] = [gate(), gate()];
  const slow = errorOf(() => run('a', (grain) => changed.open(bump(grain)) ?? done.opened));
  await changed.opened;
  const accept = vi.spyOn(Ledger.prototype, 'accept').mockImplementation(() => {
    throw new MillraceError('OVERLOADED', 'The outbox is full.');
  });
  onTestFinished(() => accept.mockRestore());
  await expect(run('a', bump)).rejects.toEqual(coded('OVERLOADED'));
  accept.mockRestore();
  await run('a', bump);
  done.open();
  expect([await slow, await run('a', read)]).toEqual([coded('OVERLOADED'), 1]);
});

test.each(['cutIn', 'peek'])('calls of %s that never leave a gap do not starve what waits', async (method) => {
  let served = false;
  const deactivate = () => {
    served = true;
  };
  const { run, send } = await scripted({}, OVERLAPPING, { deactivate });
  // Each call ends only once the next has been sent, and has had its chance to start.
  let last = gate();
  const calls = [];
  const relay = async () => {
    const [previous, own] = [last, gate()];
    last = own;
    calls.push(run('a', () => own.opened, { method }));
    await yieldNow();
    previous.open();
  };
  await run('a', read);
  await relay();
  if (method === 'cutIn') await send('a', deactivate);
  else await run('a', (grain) => grain.runtime.deactivateOnIdle(), { method });
  for (let rounds = 0; !served && rounds < 5000; rounds++) await relay();
  const servedInTime = served;
  last.open();
  await Promise.all(calls);
  expect(servedInTime).toBe(true);
});

test('an interleaving call that a running one needs is not held back for ever by a waiting event', async () => {
  const { silo, run, send } = await scripted({}, OVERLAPPING);
  const notified = gate();
  await run('a', read);
  const poll = run('a', () => notified.opened, { method: 'cutIn' });
  await send('a', bump);
  await expect.poll(async () => (await silo.diagnostics.inspect(silo.grain('scripted', 'a'))).waiting).toBe(1);
  await run('a', () => notified.open('news'), { method: 'cutIn' });
  expect([await poll, await run('a', read)]).toEqual(['news', 1]);
});

test('events that are too large only together cost each other no attempt', async () => {
  const { silo, name } = await scripted(ONCE);
  const publish = (count) => (grain) => grain.stream(Notes, 'k').nextBatch(range(count).map(() => 'x'.repeat(200_000)));
  await silo.stream(Jobs, 'a').nextBatch([name(publish(1)), name(publish(26))]);
  await silo.drain();
  expect(await silo.deadLetters.list()).toEqual([]);
});

test('a change through value in a handler fails its own event only', async () => {
  const { silo, run, name } = await scripted({ ...ONCE, checkState: true });
  await run('a', (grain) => grain.count.set([]));
  const scripts = [() => {}, ({ count }) => void count.value.push('lost'), ({ count }) => count.set(['kept'])].map(
    name,
  );
  await silo.stream(Jobs, 'a').nextBatch(scripts);
  await silo.drain();
  expect(await silo.deadLetters.list()).toMatchObject([{ item: scripts[1], error: { code: 'INVALID_STATE' } }]);
  expect(await run('a', read)).toEqual(['kept']);
});
